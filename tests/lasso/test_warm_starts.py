"""The accelerators' engine from a given x0, and on the points of a path together."""

import functools

import jax
import numpy as np
import pytest

import jaxcomp as jc
from benchmarks import lasso_problems
from tests.common import assert_certified, by_precision, regression


@jax.jit
def solve(A, signals, lam, x0):
    one = functools.partial(jc.lasso, A, lam=lam, batching="wide")
    return jax.vmap(lambda b, x0: one(b, x0=x0))(signals, x0)


def test_a_nearby_start_saves_most_steps_and_a_bad_one_does_no_harm(dtype, rng):
    work = lasso_problems.after_a_step(lasso_problems.patches(16), warm=True).astype(dtype)
    near, data = dtype(work.x0), (work.A, work.b, dtype(work.lam))
    cold, warm = solve(*data, 0 * near), solve(*data, near)
    assert 3 * warm.num_steps.sum() < 2 * cold.num_steps.sum()
    # Another member's code, the wrong signs, and more columns than can be independent.
    blurred = near + dtype(1e-4 * rng.normal(size=near.shape))
    for found in (warm, *(solve(*data, x0) for x0 in (near[::-1], -near, blurred))):
        assert found.converged.all() and work.relative_gap(found.x) <= by_precision(
            dtype, 1e-5, 1e-8
        )
        np.testing.assert_allclose(found.x, cold.x, atol=by_precision(dtype, 2e-3, 1e-8))


@pytest.mark.slow
def test_a_start_on_repeated_columns(dtype):
    A, b = (dtype(each) for each in regression(30, 12))
    A = np.c_[A, A]
    x0 = np.tile(np.asarray(jc.lasso(A[:, :12], b, 0.01).x) / 2, 2)
    found = solve(A, b[None], dtype(0.011), x0[None])
    assert_certified(jax.tree.map(lambda leaf: leaf[0], found), A, b, dtype(0.011))


@pytest.mark.slow
def test_the_points_of_a_path_together_are_those_in_turn():
    A, b = regression(20, 50)
    for path in (
        functools.partial(jc.lasso_path, A, b, num=12),
        functools.partial(jc.glm_path, jc.losses.logistic, A, b > 0, jc.prox.l1(), num=12),
    ):
        together, in_turn = path(batching="wide"), path(batching="sequential")
        assert together.converged.all()
        np.testing.assert_allclose(together.value, in_turn.value, 1e-7)
