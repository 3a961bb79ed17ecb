"""The penalties that are not convex: their proxes against brute force, and solves with them."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcomp as jc
from jaxcomp import prox
from tests.common import METHOD_NAMES, by_precision, least_squares, make_method, regression


def mcp(r, w, gamma):
    return np.where(r <= gamma * w, w * r - r**2 / (2 * gamma), gamma * w**2 / 2)


def scad(r, w, gamma):
    middle = (2 * gamma * w * r - r**2 - w**2) / (2 * (gamma - 1))
    return np.where(r <= w, w * r, np.where(r <= gamma * w, middle, w**2 * (gamma + 1) / 2))


def log_sum(r, w, scale):
    return w * np.log1p(r / scale)


each_formula = pytest.mark.parametrize("formula", [mcp, scad, log_sum])


@each_formula
def test_the_prox_is_the_global_minimum_for_every_step(formula, dtype, rng):
    v, w, step, shape = 10 ** rng.uniform([-1, -1, -2, -2], [1.5, 0.5, 2, 1], (2000, 4)).T
    shape, v = shape + (formula is scad), v * rng.choice([-1, 1], v.size)
    step[:100] = shape[:100] - (formula is scad)  # where the prox begins to jump
    v, w, step, shape = (dtype(each).astype(float) for each in (v, w, step, shape))
    penalty = getattr(prox, formula.__name__)(w, shape)
    x = penalty.prox(dtype(v), step)
    assert x.dtype == dtype
    assert_allclose(penalty.value(x), np.sum(formula(abs(np.asarray(x, float)), w, shape)), 1e-5)

    def objective(x):
        return step * formula(abs(x), w, shape) + (x - v) ** 2 / 2

    least = objective(np.linspace(0, 1, 2001)[:, None] * v).min(axis=0)
    assert np.all(objective(np.asarray(x, float)) <= least * (1 + by_precision(dtype, 1e-5, 1e-12)))


@each_formula
def test_phases_extreme_weights_and_derivatives(formula, dtype):
    make, v = getattr(prox, formula.__name__), dtype([0.0, 0.1, -1.4, 2.5, -9.0])
    assert_allclose(make(1.0, 3.0).prox(1j * v, 0.7), 1j * make(1.0, 3.0).prox(v, 0.7), 1e-6)
    assert_allclose(make([0, 0, 0, np.inf, np.inf], 3.0).prox(v, 0.7), [*v[:3], 0, 0])
    assert make(np.inf, 3.0).value(0 * v) == 0 and make(np.inf, 3.0).value(v) == np.inf

    def shrunk(p):
        return make(p[0], p[1]).prox(p[3] * v.astype(p.dtype), p[2])

    p, h = np.array([1.0, 3.0, 0.7, 1.0]), 1e-6
    expected = np.stack([(shrunk(p + e) - shrunk(p - e)) / (2 * h) for e in h * np.eye(4)], axis=1)
    assert_allclose(jax.jit(jax.jacrev(shrunk))(dtype(p)), expected, atol=1e-5)


def test_the_nearest_sparse_vector_in_a_metric(rng):
    v, step = rng.normal(size=7), 10 ** rng.uniform(-2, 2, 7)
    supports = [np.isin(range(7), kept) for kept in itertools.combinations(range(7), 3)]
    best = min(supports, key=lambda kept: np.sum((v**2 / step)[~kept]))
    x = prox.l0_ball(3).prox((v[:2], v[2:]), (step[:2], step[2:]))
    assert_allclose(np.concatenate(x), v * best)
    assert prox.l0_ball(3).value(x) == 0 and prox.l0_ball(2).value(x) == np.inf
    assert prox.l0_ball(1).prox(np.ones(3), 1.0).tolist() == [1, 0, 0]
    assert not prox.l0_ball(0).prox(v, 1.0).any() and (prox.l0_ball(9).prox(v, 1.0) == v).all()


PENALTIES = {
    "mcp": lambda w: prox.mcp(w, 3.0),
    "scad": lambda w: prox.by_path({"*": prox.scad(w)}),
    "log_sum": lambda w: prox.log_sum(w / 10, 0.1),
    "l0_ball": lambda w: prox.add_quadratic(prox.l0_ball(3), w),
}


@pytest.mark.parametrize(
    "name", ["mcp", *(pytest.param(name, marks=pytest.mark.slow) for name in list(PENALTIES)[1:])]
)
def test_a_solve_ends_at_a_local_minimum_and_has_its_derivative(name, dtype):
    """Some columns are so short that a step fitted to them would jump."""
    A, b = regression()
    A = A * np.geomspace(0.1, 10, 12)

    @jax.jit
    def solve(w, x0):
        data = jnp.asarray(A, x0.dtype), (1 + w) * jnp.asarray(b, x0.dtype)
        return jc.minimize(least_squares, x0, PENALTIES[name](w), args=data)

    for w in (0.02, 0.2, 0.6):
        solution, dx = jax.jvp(lambda w: solve(w, jnp.zeros(12, dtype)).x, (dtype(w),), (dtype(1),))
        x, h = np.asarray(solution, float), 1e-5
        assert solve(dtype(w), jnp.zeros(12, dtype)).converged and np.count_nonzero(x) > 0
        slope = (A @ x - (1 + w) * b) @ A
        moved = PENALTIES[name](w).prox(x - 1e-4 * slope, 1e-4) - x
        assert abs(moved).max() < 1e-4 * by_precision(dtype, 1e-3, 1e-7)
        expected = (solve(w + h, x).x - solve(w - h, x).x) / (2 * h)
        assert_allclose(dx, expected, atol=2e-3 * abs(expected).max())


@pytest.mark.parametrize("name", METHOD_NAMES)
def test_methods_that_need_convexity_refuse(name):
    A, b = regression()
    problem = jc.Problem(least_squares, prox.scale(prox.mcp(0.1), 2.0), args=(A, b))
    if name in ("PrimalGradient", "Panoc", "ProxNewton"):
        jax.eval_shape(lambda x: make_method(name).init(problem, x), np.zeros(12))
        return
    with pytest.raises(ValueError, match=f"{name} needs a convex penalty, which prox.mcp is not"):
        jc.minimize(
            least_squares, np.zeros(12), problem.penalty, args=(A, b), method=make_method(name)
        )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: prox.mcp(1.0, 0.0), "gamma"),
        (lambda: prox.scad(1.0, 1.0), "gamma"),
        (lambda: prox.mcp(-1.0), "weight"),
        (lambda: prox.log_sum(1.0, 0.0), "scale"),
        (lambda: prox.l0_ball(1.5), "k must"),
        (lambda: prox.conjugate(prox.scad(), jnp.sum), "prox.scad is not"),
        (lambda: prox.constrained(prox.log_sum(), prox.box(1, 2)), "prox.log_sum is not"),
        (lambda: prox.composed(prox.l0_ball(1), jnp.diff), "prox.l0_ball is not"),
        (lambda: jc.minimize(jnp.sum, np.ones(3), [prox.mcp(), prox.box(0, 1)]), "prox.mcp is not"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
