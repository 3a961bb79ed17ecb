"""`vmap` of the lasso, under both batching strategies."""

import functools
import re

import jax
import numpy as np
import pytest

import jaxcomp as jc
from jaxcomp.linear_model.engine import policy
from jaxcomp.staging import native
from tests.common import assert_certified, by_precision, on_platforms, reference_lasso, regression

pytestmark = on_platforms("cpu", "accelerator")

A, _ = regression(20, 50)
SIGNALS = np.random.default_rng(1).normal(size=(12, 20))
LAMS = np.geomspace(3, 0.02, 12)


def member(batch, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], batch)


@pytest.mark.parametrize("strategy", ["sequential", "wide"])
def test_a_shared_matrix_with_bad_members(strategy, dtype):
    signals, lams = SIGNALS.astype(dtype), LAMS.astype(dtype)
    signals[2, 0], signals[3], lams[4], lams[5] = np.nan, 0, -1, np.nan
    solve = jax.vmap(functools.partial(jc.lasso, batching=strategy), (None, 0, 0))
    batch = solve(A.astype(dtype), signals, lams)
    failures = {2: jc.Status.NON_FINITE, 4: jc.Status.INVALID_INPUT, 5: jc.Status.INVALID_INPUT}
    assert batch.status.tolist() == [failures.get(i, jc.Status.CONVERGED) for i in range(12)]
    for i in set(range(12)) - set(failures):
        assert_certified(member(batch, i), A.astype(dtype), signals[i], lams[i])
    expected = reference_lasso(A, signals[6], float(lams[6]))
    np.testing.assert_allclose(batch.x[6], expected, atol=by_precision(dtype, 1e-3, 1e-6))


@pytest.mark.slow
def test_different_matrices_with_warm_starts(rng):
    matrices, starts = (
        rng.normal(size=(12, 20, 50)),
        rng.normal(size=(12, 50)) * (LAMS < 1)[:, None],
    )
    matrices[1, 0, 0] = np.nan
    batch = jax.vmap(lambda A, x0: jc.lasso(A, SIGNALS[0], 0.5, l2=0.1, x0=x0))(matrices, starts)
    assert batch.status[1] == jc.Status.NON_FINITE
    for i in set(range(12)) - {1}:
        assert_certified(member(batch, i), matrices[i], SIGNALS[0], 0.5, l2=0.1)


def test_chunks_give_the_same_answers(monkeypatch):
    signals = SIGNALS[:11].copy()
    signals[1] = np.nan
    monkeypatch.setattr(policy, "WORKING_BYTES", 400_000)
    solve = functools.partial(jc.lasso, batching="wide", history=True, max_steps=75)
    lowered = jax.jit(jax.vmap(solve, (None, 0, 0))).lower(A, signals, LAMS[:11])
    assert re.search(r"dot_general.*tensor<[1-6]x50xf64>", lowered.as_text())
    batch = lowered.compile()(A, signals, LAMS[:11])
    assert {jc.Status.NON_FINITE, jc.Status.MAX_STEPS} <= set(batch.status.tolist())
    assert batch.converged.sum() > 3 and batch.num_steps.max() == 75
    for i in np.flatnonzero(batch.converged):
        assert_certified(member(batch, i), A, signals[i], LAMS[i])
    np.testing.assert_array_equal(np.isfinite(batch.history.value).sum(1), batch.num_steps)


@pytest.mark.parametrize("outer_matrices", [False, True], ids=["merged", "in turn"])
@pytest.mark.slow
def test_nested_batches(outer_matrices):
    inner = jax.vmap(jc.lasso, (None, 0, None))
    matrices = np.stack([A, -2 * A]) if outer_matrices else A
    axes = (0 if outer_matrices else None, None, 0)
    batch = jax.jit(jax.vmap(inner, axes))(matrices, SIGNALS[:4], LAMS[6:8])
    for i, j in np.ndindex(2, 4):
        matrix = matrices[i] if outer_matrices else A
        assert_certified(member(batch, (i, j)), matrix, SIGNALS[j], LAMS[6 + i])


def test_an_empty_batch():
    batch = jax.vmap(jc.lasso, (None, 0, None))(A, SIGNALS[:0], 0.1)
    assert batch.x.shape == (0, 50) and batch.status.shape == (0,)


@pytest.mark.parametrize(
    "shape", [(native.LONGEST, 512), (512, native.LONGEST), (8, native.LONGEST + 1)]
)
@pytest.mark.slow
def test_sizes_at_the_limit_of_a_native_routine(shape, rng):
    """Random signals also outgrow the active set's room, so FISTA has to take over."""
    matrix, signals = (
        rng.normal(size=shape).astype("float32"),
        rng.normal(size=(2, shape[0])).astype("float32"),
    )
    lam = np.max(abs(signals @ matrix)) / 10
    batch = jax.vmap(jc.lasso, (None, 0, None))(matrix, signals, lam)
    for i in range(2):
        assert_certified(member(batch, i), matrix, signals[i], lam)


@pytest.mark.slow
def test_the_answer_does_not_depend_on_fusing(monkeypatch):
    monkeypatch.setenv("JAXCOMP_FUSE", "0")
    solve = jax.jit(jax.vmap(jc.lasso, (None, 0, None))).lower(A[:, :49], SIGNALS, 0.1)
    assert "xla_cpu_small_call" not in solve.as_text()
    batch = solve.compile()(A[:, :49], SIGNALS, 0.1)
    np.testing.assert_allclose(batch.x[0], reference_lasso(A[:, :49], SIGNALS[0], 0.1), atol=1e-9)


def test_progress_under_vmap(capfd):
    batch = jax.vmap(lambda b: jc.lasso(A, b, 0.5, progress=True))(SIGNALS)
    jax.effects_barrier()
    assert batch.converged.all() and "12 CONVERGED" in capfd.readouterr().err


@pytest.mark.slow
def test_constant_and_repeated_arguments_of_a_native_routine():
    """XLA aborts the process if it can fold either away."""
    square = A[:, :20]
    codes = jax.jit(lambda: jax.vmap(jc.lasso, (None, 0, None))(square, square, 0.1).x)()
    np.testing.assert_allclose(codes[0], reference_lasso(square, square[0], 0.1), atol=1e-9)


@pytest.mark.slow
def test_a_matrix_that_jit_closes_over_is_not_multiplied_by_the_compiler(rng, platform):
    """XLA's constant folding takes minutes over a large Gram matrix."""
    matrix = rng.normal(size=(6, 11))
    batch = jax.jit(lambda signals: jax.vmap(jc.lasso, (None, 0, None))(matrix, signals, 0.1).x)
    text = batch.lower(np.ones((4, 6))).compile().as_text()
    assert bool(re.search(r"f64\[11,11\]\S* (dot|fusion)\(", text)) == (platform == "cpu")
    assert not re.search(r"f64\[(11,11|121)\]\S* constant\(", text)


@pytest.mark.slow
def test_a_large_shared_matrix(rng):
    A, _ = regression(520, 2100)
    signals = rng.normal(size=(8, 20)) @ A[:, :20].T
    batch = jax.vmap(jc.lasso, (None, 0, None))(A, signals, 0.1)
    for i, signal in enumerate(signals):
        assert_certified(member(batch, i), A, signal, 0.1)
