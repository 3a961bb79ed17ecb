"""The introduction's examples and the nonconvex case, end to end."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import lsq_linear, nnls

import jaxcomp as jc
from tests.paper.instances import SEEDS, N, assert_at_most, instance, smooth


def square(x, A, b):
    return ((A @ x - b) ** 2).sum() / 2


def solve(p, **options):
    problem = p.problem
    return jc.minimize(smooth, p.x0, problem.penalty, args=problem.args, metric=p.d, **options)


@pytest.mark.parametrize("seed", SEEDS)
def test_nonconvex_f_descends_to_a_point_with_no_descent_direction(seed):
    p = instance(seed, ripple=1.0)
    assert p.f(np.zeros(N)) > (p.f(0.1 * p.A[0]) + p.f(-0.1 * p.A[0])) / 2
    sol = solve(p, method=jc.PrimalGradient(), history=True, max_steps=1000)
    assert sol.converged
    assert_at_most(np.diff(np.r_[p.phi(p.x0), sol.history.value[: sol.num_steps]]), 0)
    assert p.steepest_slope(np.asarray(sol.x)) <= sol.residual + 1e-13 < 1e-6


def test_hills_far_from_the_origin_are_not_climbed_in_float32(rng):
    def hills(x, shift):
        return jnp.sum(jnp.cos(3 * (x - shift)) + (x - shift) ** 2 / 20)

    def values(x0, shift):
        options = {"method": jc.PrimalGradient(), "history": True, "max_steps": 100}
        return jc.minimize(hills, x0, args=(shift,), **options).history.value

    shifts = np.repeat(np.float32([0, 1e3, 1e4]), 50)
    history = jax.vmap(values)(np.float32(shifts[:, None] + 5 * rng.normal(size=(150, 2))), shifts)
    assert np.nanmax(np.diff(history)) < 1e-4


@pytest.mark.parametrize("seed", SEEDS)
def test_a_constraint_together_with_a_penalty(seed):
    p = instance(seed)
    sol = solve(p, method=jc.PrimalGradient(), history=True, max_steps=1000, tol=1e-4)
    assert sol.converged
    np.testing.assert_array_equal(abs(sol.x) == p.bound, abs(p.solution) == p.bound)
    np.testing.assert_allclose(sol.value, p.minimum, atol=1e-4)


def test_constrained_minimisation_on_a_curved_set_by_the_dual_method():
    """On a ball, the printed (4.7) would still be far from this accuracy."""
    p = instance(0)
    hessian, target = p.A.T @ p.A, p.A.T @ p.b
    expected = np.linalg.solve(hessian + 5 * np.eye(N), target)
    ball = jc.prox.l2_ball(np.linalg.norm(expected))
    sol = jc.minimize(square, p.x0, ball, args=(p.A, p.b), method=jc.DualGradient())
    assert sol.converged and sol.num_steps < 1000
    np.testing.assert_allclose(sol.x, expected, atol=1e-7)


@pytest.mark.parametrize("upper", [np.inf, 0.8], ids=["orthant", "box"])
@pytest.mark.parametrize("epsilon", [1e-1, 1e-3, 1e-6])
def test_a_barrier_solves_the_constrained_problem_to_epsilon(upper, epsilon):
    p = instance(0)
    if upper == np.inf:
        best, nu = nnls(p.A, p.b)[0], N
    else:
        best, nu = lsq_linear(p.A, p.b, (0, upper), method="bvls").x, 2 * N
    barrier = jc.prox.log_barrier(epsilon / nu, 0.0, upper)
    sol = jc.minimize(square, p.x0, barrier, args=(p.A, p.b), method=jc.Accelerated())
    x = np.asarray(sol.x)
    assert sol.converged and np.all((x > 0) & (x < upper))
    excess = square(x, p.A, p.b) - square(best, p.A, p.b)
    assert epsilon / 100 < excess <= sol.residual * np.linalg.norm(x - best) + epsilon
