"""Derivatives of `glm` in every argument, in any units and where rows have no weight."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcomp as jc
from jaxcomp import losses
from tests.common import by_precision
from tests.glm.reference import M, N, sample

# ℓ' for complex arguments too, so that a complex step differentiates it exactly.
SLOPES = {
    "least_squares": lambda z, y: z - y,
    "logistic": lambda z, y: (1 + np.tanh(z / 2)) / 2 - y,
    "poisson": lambda z, y: np.exp(z) - y,
    "gamma": lambda z, y: 1 - y * np.exp(-z),
    "negative_binomial": lambda z, y: (1 + y) * (1 + np.tanh(z / 2)) / 2 - y,
}
STEP = 1e-40


def conditions(loss, theta, signs, p):
    """What vanishes at the minimum, where `theta` is x and the intercept, on its support."""
    A = np.c_[p["X"], np.ones(M)]
    slopes = SLOPES[loss](A @ theta + p["offset"], p["y"])
    pull = (p["weights"] * slopes) @ A / p["weights"].sum()
    return (pull + np.r_[p["lam"], 0] * signs)[signs != 0]


def expected_change(loss, theta, p, name, move):
    """That of `theta` when one argument moves, by the implicit function theorem in NumPy."""
    signs = np.r_[np.sign(theta[:-1]), 1]
    moves = np.eye(N + 1)[signs != 0]
    hessian = np.array([conditions(loss, theta + STEP * 1j * e, signs, p).imag for e in moves])
    forced = conditions(loss, theta, signs, p | {name: p[name] + STEP * 1j * move}).imag
    scale = np.diag(hessian) ** -0.5
    return -(scale * np.linalg.solve(scale[:, None] * hessian * scale, scale * forced)) @ moves


def problem(loss, seed, rng):
    """Columns in units of 10^±3. A quarter of the rows have no weight, and one of them is far."""
    X, y, weights, offset = (part.copy() for part in sample(loss, seed))
    units, size = 10 ** rng.uniform(-3, 3, N), 1.0
    if loss == "least_squares":
        size = 10.0 ** (4 * (seed % 3 - 1))
        y = y - 1000
    weights[0], offset[0] = 0, 400 if loss in ("least_squares", "gamma") else -400
    p = {"X": X * units, "y": y * size, "weights": weights, "offset": offset * size}
    return p | {"lam": 0.03 * units * size}, np.r_[units, 1] / size


@pytest.mark.slow
@pytest.mark.parametrize("loss", SLOPES)
def test_every_argument_on_random_problems(loss, dtype, rng):
    @jax.jit
    @functools.partial(jax.grad, has_aux=True)
    def gradient(p, cotangent):
        options = {"sample_weight": p["weights"], "offset": p["offset"]}
        fit = jc.glm(getattr(losses, loss), p["X"], p["y"], jc.prox.l1(p["lam"]), **options)
        theta = jnp.append(fit.x, fit.intercept)
        return theta @ cotangent, (theta, fit.converged)

    for seed in range(12):
        p, units = problem(loss, seed, rng)
        cotangent = units * rng.normal(size=N + 1)
        found, (theta, converged) = gradient(*jax.tree.map(dtype, (p, cotangent)))
        assert converged
        for name, value in p.items():
            move = rng.normal(size=value.shape) * abs(value).max(axis=0)
            move = move if name != "lam" else value * rng.normal(size=N)
            expected = cotangent @ expected_change(loss, np.float64(theta), p, name, move)
            terms = np.float64(found[name]) * move
            assert abs(terms.sum() - expected) <= by_precision(dtype, 1e-3, 1e-7) * abs(terms).sum()


@pytest.mark.slow
def test_a_jitted_batch_in_which_some_results_are_shared():
    # The centred problem's intercept is zero in every member, and so is the fit of no columns.
    X, y, *_ = sample("least_squares")

    def intercept(shift, ridge):
        penalty = jc.prox.elastic_net(1.0, ridge)
        return jc.glm_path(losses.least_squares, X, y + shift, penalty, num=2).intercept

    batch = jax.jit(jax.vmap(intercept, (None, 0)))
    assert_allclose(jax.grad(lambda shift: batch(shift, np.array([1.0, 2.0])).sum())(0.0), 4)


@pytest.mark.slow
def test_a_row_without_weight_pulls_however_large_its_score():
    def x(weights):
        X, y = np.float32([[1], [2], [3]]), np.float32([20, 40, 80])
        return jc.glm(losses.least_squares, X, y, intercept=False, sample_weight=weights).x[0]

    assert_allclose(jax.grad(x)(np.float32([1, 1, 0])), [0, 0, 12], atol=1e-4)
