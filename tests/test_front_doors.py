"""Every front door under JAX's strict settings, with symbolic sizes, and at its limits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcomp as jc
from tests.common import least_squares, reference_lasso, regression

A, b = regression()
X0, L1 = np.zeros(A.shape[1]), jc.prox.l1(0.1)
LOSS = jc.losses.least_squares


def by_glm(door, b, *scales):
    return door(LOSS, A, b, jc.prox.l1(0.1 / len(b)), *scales, intercept=False).x


def by_minimize(b, penalty, **options):
    return jc.minimize(least_squares, X0, penalty, args=(A, b), **options).x


DOORS = {
    "lasso": lambda b: jc.lasso(A, b, 0.1).x,
    "lasso_path": lambda b: jc.lasso_path(A, b, [0.2, 0.1]).x[1],
    "glm": lambda b: by_glm(jc.glm, b),
    "glm_path": lambda b: by_glm(jc.glm_path, b, [2.0, 1.0])[1],
    "minimize": lambda b: by_minimize(b, L1),
    "interior_point": lambda b: by_minimize(b, L1, method=jc.InteriorPoint()),
    "sum": lambda b: by_minimize(b, [L1, jc.prox.composed(jc.prox.l2_ball(1e3), A)]),
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[] if name == "minimize" else pytest.mark.slow) for name in DOORS],
)
def test_strict_promotion(name):
    """Rules for derivatives and batches are traced after the call has returned."""
    solve = jax.vmap(jax.value_and_grad(jax.jit(lambda b: jnp.sum(DOORS[name](b)))))
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        traced = jax.jit(solve).trace(np.stack([b, b]))
        assert [part.shape for part in traced.lower().out_info] == [(2,), (2, len(b))]
        if name == "minimize":
            assert_allclose(DOORS[name](b), reference_lasso(A, b, 0.1), atol=1e-6)


@pytest.mark.parametrize("batching", [None, pytest.param("wide", marks=pytest.mark.slow)])
def test_a_batch_of_lassos_exports_with_a_symbolic_size(batching, rng):
    solve = jax.jit(jax.vmap(lambda b: jc.lasso(A, b, 0.1, batching=batching).x))
    shape = jax.export.symbolic_shape(f"members, {len(b)}")
    program = jax.export.export(solve)(jax.ShapeDtypeStruct(shape, b.dtype))
    signals = b + rng.normal(size=(3, len(b)))
    expected = [reference_lasso(A, signal, 0.1) for signal in signals]
    assert_allclose(program.call(signals), expected, atol=1e-7)


@pytest.mark.slow
def test_so_does_its_gradient():
    shape = jax.export.symbolic_shape(f"members, {len(b)}")
    gradients = jax.jit(jax.vmap(jax.grad(lambda b: jnp.sum(jc.lasso(A, b, 0.1).x))))
    program = jax.export.export(gradients)(jax.ShapeDtypeStruct(shape, b.dtype))
    used = A[:, reference_lasso(A, b, 0.1) != 0]
    assert_allclose(program.call(np.stack([b, b]))[1], np.linalg.pinv(used).sum(0), atol=1e-8)


@pytest.mark.parametrize(
    ("name", "solve"),
    [
        ("A", lambda A: jc.lasso(A, b, 0.1)),
        ("X", lambda A: jc.glm(LOSS, A, b, L1)),
        ("x0", lambda A: jc.minimize(least_squares, A[0], L1, args=(A, b))),
    ],
)
def test_other_symbolic_sizes_are_named(name, solve):
    shape = jax.export.symbolic_shape(f"{len(b)}, columns")
    with pytest.raises(ValueError, match=rf"^{name}\b.* fixed shape"):
        jax.export.export(jax.jit(solve))(jax.ShapeDtypeStruct(shape, b.dtype))


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("max_steps", lambda: by_minimize(b, L1, max_steps=10**9, history=True)),
        ("max_steps", lambda: jc.lasso(A, b, 0.1, max_steps=10**9, history=True)),
        ("max_steps", lambda: jc.glm_path(LOSS, A, b, L1, num=10**4, history=True)),
        ("num", lambda: jc.glm_path(LOSS, A, b, L1, num=10**8)),
        ("num", lambda: jc.lasso_path(A, b, num=10**8)),
        ("lams", lambda: jc.lasso_path(A, b, np.ones(10**6))),
        ("scales", lambda: jc.glm_path(LOSS, A, b, L1, np.ones(10**6))),
    ],
)
def test_sizes_beyond_any_use_are_refused_at_once(name, call):
    with pytest.raises(ValueError, match=rf"^{name}\b.* at most"):
        call()
