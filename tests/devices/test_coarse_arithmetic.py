"""Answers and certificates where products, exponentials, logarithms and SVDs are a TPU's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special

import jaxcomp as jc
from jaxcomp.core import elementary
from tests import coarse_arithmetic
from tests.common import on_platforms, reference_lasso, regression

pytestmark = on_platforms("accelerator", quick=("accelerator",))
EPS = float(np.finfo(np.float32).eps)


def relative_error(found, exact):
    return np.max(abs(np.asarray(found, float) / exact - 1))


def test_the_imitation_is_coarse(rng):
    x, A = rng.uniform(0.1, 0.9, 100).astype(np.float32), np.eye(100, dtype=np.float32)
    assert relative_error(jnp.matmul(A, x), x) > 1e-3
    assert relative_error(jnp.matmul(A, x, precision="highest"), x) == 0
    for name, least in {"exp": 100, "expm1": 1000, "log": 3000, "log1p": 3000}.items():
        exact = getattr(np, name)(x.astype(float))
        assert relative_error(getattr(jnp, name)(x), exact) > least * EPS


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [("exp", 1e-3, 80), ("expm1", 1e-20, 80), ("log", 2, 1e37), ("log", 1e-30, 0.5)]
    + [("log1p", 1e-20, 1e37)],
)
def test_the_losses_own_functions_are_not(name, low, high):
    x = np.geomspace(low, high, 1000).astype(np.float32)
    assert (
        relative_error(getattr(elementary, name)(x), getattr(np, name)(x.astype(float))) < 4 * EPS
    )


@jax.custom_vjp
def product_with_a_backward_rule(A, x):
    return A @ x


product_with_a_backward_rule.defvjp(
    lambda A, x: (A @ x, (A, x)), lambda kept, y: (jnp.outer(y, kept[1]), y @ kept[0])
)


@jax.custom_jvp
def product_with_a_forward_rule(A, x):
    return A @ x


product_with_a_forward_rule.defjvps(lambda dA, _, A, x: dA @ x, lambda dx, _, A, x: A @ dx)


@pytest.mark.parametrize("product", [product_with_a_backward_rule, product_with_a_forward_rule])
def test_products_in_custom_rules_have_full_precision(product):
    def first_entry(b, A):
        def f(x):
            return jnp.sum((product(A, x) - b) ** 2) / 2

        solution = jc.minimize(f, np.zeros(80, np.float32), jc.prox.l1(0.1))
        return jnp.sum(solution.x), solution

    solve = jax.jit(jax.grad(first_entry, has_aux=True))
    for seed in range(4):
        A, b = (array.astype(np.float32) for array in regression(120, 80, seed))
        gradient, solution = solve(b, A)
        x = reference_lasso(A, b, 0.1)
        assert solution.converged
        np.testing.assert_allclose(solution.x, x, atol=1e-4 * abs(x).max())
        exact = np.linalg.pinv(A[:, x != 0].astype(float)).sum(0)
        np.testing.assert_allclose(gradient, exact, atol=3e-4 * abs(exact).max())


def test_products_in_a_custom_penalty_have_full_precision(rng):
    Q = np.linalg.qr(rng.normal(size=(30, 30)))[0].astype(np.float32)
    v, l1 = rng.normal(size=30).astype(np.float32), jc.prox.l1(0.5)
    exact = Q.T @ (Q @ v - np.clip(Q @ v, -0.5, 0.5))
    custom = jc.prox.custom(
        lambda x: l1.value(jnp.matmul(Q, x)), lambda v, t: Q.T @ l1.prox(jnp.matmul(Q, v), t)
    )
    for penalty in (custom, jc.prox.orthogonal(l1, lambda x: jnp.matmul(Q, x))):
        np.testing.assert_allclose(penalty.prox(v, 1.0), exact, atol=1e-5)
        assert penalty.value(v) == pytest.approx(0.5 * abs(Q @ v).sum(), rel=1e-5)


def test_a_projection_by_an_iterated_svd_is_inside_the_ball(monkeypatch, rng):
    coarse_arithmetic.install_svd(monkeypatch)
    ball = jc.prox.spectral_ball(1.0)
    project, value = jax.jit(lambda v: ball.prox(v, 1.0)), jax.jit(ball.value)
    for v in rng.normal(size=(5, 100, 100)).astype(np.float32):
        x = project(v)
        assert value(x) == 0 and value(1.0001 * x) == np.inf
        assert np.linalg.norm(np.asarray(x, float), 2) == pytest.approx(1, abs=2e-6)


TERMS = {
    "logistic": (lambda z, y: np.logaddexp(0, z) - y * z, scipy.special.expit),
    "poisson": (lambda z, y: np.exp(z) - y * z, np.exp),
}


@pytest.mark.parametrize("name", TERMS)
def test_a_gap_bounds_the_error(name):
    terms, mean = TERMS[name]
    fit = jax.jit(lambda X, y: jc.glm(getattr(jc.losses, name), X, y, jc.prox.l1(0.01)))
    for seed in range(15):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(200, 20)).astype(np.float32)
        means = mean(X[:, :5] @ rng.normal(size=5) / 2)
        y = (rng.poisson(means) if name == "poisson" else rng.random(200) < means).astype(X.dtype)
        columns = np.c_[X, -X, np.ones(200), -np.ones(200)]
        weights = np.r_[np.full(40, 0.01), 0, 0]

        def split_objective(w, columns=columns, weights=weights, y=y):
            z = columns @ w
            return terms(z, y).mean() + weights @ w, (mean(z) - y) @ columns / 200 + weights

        solution = fit(X, y)
        x = np.r_[solution.x, -solution.x, solution.intercept, -solution.intercept]
        w = np.maximum(x.astype(float), 0)
        least = scipy.optimize.minimize(
            split_objective, w, jac=True, bounds=[(0, None)] * 42, options={"ftol": 0, "gtol": 0}
        ).fun
        assert solution.converged and solution.num_steps < 1000
        assert split_objective(w)[0] - least <= solution.gap
        assert solution.value == pytest.approx(split_objective(w)[0], rel=4 * EPS, abs=4 * EPS)
