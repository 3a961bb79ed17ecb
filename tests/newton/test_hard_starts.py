"""Starts from which a solve meets plateaus, curved valleys and the edge of f's domain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxcomp as jc
from benchmarks.classic_problems import CLASSICS
from tests.common import status_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxcomp.ConvergenceWarning")]
BY_NAME = {problem.name: problem for problem in CLASSICS}


def test_meyers_curve_from_a_far_start_is_not_converged_on_its_asymptote():
    """It is NIST's MGH10, from its first start."""
    solution = jc.minimize(BY_NAME["meyer"].f, np.array([2, 4e5, 2.5e4]))
    is_solved = solution.converged and abs(solution.value - 87.945855) < 1e-5
    assert is_solved or status_of(solution) == jc.Status.NO_MINIMUM


def test_osbornes_exponentials_from_a_far_start(dtype):
    """It is NIST's MGH17, from its first start."""
    solution = jc.minimize(BY_NAME["osborne_1"].f, np.array([50, 150, -100, 1, 2], dtype))
    assert solution.converged
    np.testing.assert_allclose(solution.value, 5.46489e-5, rtol=1e-4)


def test_entropy_with_a_weight_far_below_rounding(dtype):
    def weights(v):
        f = lambda x: jnp.sum(x * jnp.log(x)) - v @ x  # noqa: E731
        solution = jc.minimize(f, np.full(3, 1 / 3, dtype), jc.prox.simplex())
        return solution.x, solution

    v = np.array([0, -1, -70], dtype)
    solve = jax.jit(jax.jacfwd(weights, has_aux=True))
    for second in np.linspace(0.5, 2, 16):  # Some of these outrun the metric.
        assert solve(np.array([0, -second, -50], dtype))[1].converged
    jacobian, solution = solve(v)
    p, atol = special.softmax(v), 1e-5 if dtype == np.float32 else 1e-9
    assert status_of(solution) == jc.Status.CONVERGED
    np.testing.assert_allclose(solution.x, p, atol=atol)
    np.testing.assert_allclose(jacobian, np.diag(p) - np.outer(p, p), atol=atol)


def test_a_flat_minimum_beside_a_saddle_at_zero_is_no_asymptote(dtype):
    for start in (0, 1e-10):
        solution = jc.minimize(lambda x: x.sum() ** 4 - x.sum() ** 2, np.full(2, start, dtype))
        assert solution.converged and abs(solution.value + 0.25) < 1e-6


def test_a_start_is_judged_before_any_step():
    def solve(x0, **options):
        return jc.minimize(lambda x: jnp.sum((x - 1) ** 2), np.full(2, x0), **options)

    assert solve(1.0, max_steps=0).converged
    assert status_of(far := solve(4.0, max_steps=0)) == jc.Status.MAX_STEPS and 1 < far.residual < 9
    assert (near := solve(1.01, atol=0.1)).converged and near.num_steps == 0
