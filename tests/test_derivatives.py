"""Derivatives of `minimize`, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcomp as jc
from tests.common import (
    METHOD_NAMES,
    by_precision,
    least_squares,
    make_method,
    reference_lasso,
    regression,
)

A, b = regression()
N = A.shape[1]
LAM = 0.1
X = reference_lasso(A, b, LAM)
WEIGHTS = np.linspace(-1.0, 2.0, N)


def lasso_jacobians(A, x):
    """dx/dlam and dx/db from the equations on the support."""
    S = np.flatnonzero(x)
    inverse = np.zeros((x.size, x.size))
    inverse[np.ix_(S, S)] = np.linalg.pinv(A[:, S].T @ A[:, S])
    return -inverse @ np.sign(x), inverse @ A.T


def solve(lam, b=b, A=A, x0=None, **options):
    x0 = jnp.zeros(A.shape[1], A.dtype) if x0 is None else x0
    return jc.minimize(least_squares, x0, jc.prox.l1(lam), args=(A, b), **options)


def assert_close(found, expected, dtype=np.float64):
    tolerance = by_precision(dtype, 1e-3, 1e-8) * np.max(np.abs(expected))
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


def central_difference(function, step=1e-5):
    return (function(step) - function(-step)) / (2 * step)


@pytest.mark.slow
@pytest.mark.parametrize("name", METHOD_NAMES)
def test_every_method_has_the_same_derivative(name):
    @jax.jit
    @jax.value_and_grad
    def loss(lam):
        return WEIGHTS @ solve(lam, method=make_method(name), tol=1e-12).x

    slope = loss(LAM)[1]
    assert_close(slope, WEIGHTS @ lasso_jacobians(A, X)[0])
    np.testing.assert_allclose(slope, central_difference(lambda h: loss(LAM + h)[0]), rtol=1e-5)


@pytest.mark.slow
def test_scale_start_and_cotangent_do_not_matter(dtype):
    @jax.jit
    def pull_back(cotangent, factor, x0):
        def x(lam, b):
            return solve(lam * factor**2, b * factor, A.astype(dtype) * factor, x0).x

        return jax.vjp(x, dtype(LAM), b.astype(dtype))[1](cotangent)

    expected = [WEIGHTS @ jacobian for jacobian in lasso_jacobians(A, X)]
    for size, factor, x0 in [
        (1, 1, 0 * X),
        (1, 1, X),
        (1, 1e3, X + 9),
        (1, 1e-3, X),
        (1e-13, 1, X),
    ]:
        found = pull_back((size * WEIGHTS).astype(dtype), dtype(factor), x0.astype(dtype))
        for one, other in zip(found, expected, strict=True):
            assert one.dtype == dtype
            assert_close(one, size * other, dtype)
    assert not np.any(pull_back(np.zeros(N, dtype), dtype(1), X.astype(dtype))[1])


@pytest.mark.slow
def test_ridge_to_second_order(dtype):
    """In forward and reverse mode, with a metric, of x, value and aux together."""
    matrix, target = A.astype(dtype), b.astype(dtype)

    def solved(weight):
        def f(x):
            return least_squares(x, matrix, target), {"fit": weight * matrix @ x, "n": jnp.int32(3)}

        options = {"has_aux": True, "metric": 2 + WEIGHTS, "tol": by_precision(dtype, None, 1e-12)}
        s = jc.minimize(f, jnp.zeros(N, dtype), jc.prox.squared_l2(weight), **options)
        return s.x[0] + s.value + s.aux["fit"][1]

    def exact(weight):
        x = jnp.linalg.solve(A.T @ A + weight * jnp.eye(N), A.T @ b)
        return x[0] + least_squares(x, A, b) + weight * (x @ x / 2 + A[1] @ x)

    def orders(function):
        modes = [jax.jacfwd, jax.hessian] if dtype == np.float32 else [jax.grad, twice_reverse]
        return jax.jit(lambda weight: [mode(function)(weight) for mode in modes])

    def twice_reverse(function):
        return jax.grad(jax.grad(function))

    for found, expected in zip(orders(solved)(dtype(0.5)), orders(exact)(0.5), strict=True):
        assert_close(found, expected, dtype)


def test_closures_integers_and_keys():
    rows = np.arange(0, 30, 2)

    def x(scale, weight):
        def f(x, rows, key):
            noise = 0.01 * jax.random.normal(key, rows.shape)
            return least_squares(x, jnp.asarray(A)[rows], scale * jnp.asarray(b)[rows] + noise)

        ridge = jc.prox.custom(
            lambda x: weight * x @ x / 2, lambda v, step: v / (1 + step * weight)
        )
        return jc.minimize(f, np.zeros(N), ridge, args=(rows, jax.random.key(0)), tol=1e-12).x

    by_scale, by_weight = jax.jacrev(x, (0, 1))(2.0, 0.5)
    inverse = np.linalg.inv(A[rows].T @ A[rows] + 0.5 * np.eye(N))
    target = 2 * b[rows] + 0.01 * jax.random.normal(jax.random.key(0), rows.shape)
    assert_close(by_scale, inverse @ A[rows].T @ b[rows])
    assert_close(by_weight, -inverse @ inverse @ A[rows].T @ target)


def test_value_sees_penalties_and_constraints():
    def value(lam, upper):
        penalty = jc.prox.constrained(jc.prox.l1(lam), jc.prox.box(-np.inf, upper))
        target = jnp.array([5.0, -2.0, 0.1])
        return jc.minimize(lambda x: jnp.sum((x - target) ** 2) / 2, np.zeros(3), penalty).value

    # x = (1, -1.5, 0), and the bound's multiplier is 5 - 1 - 0.5.
    np.testing.assert_allclose(jax.grad(value, (0, 1))(0.5, 1.0), [2.5, -3.5], rtol=1e-7)


@pytest.mark.slow
def test_singular_systems(dtype):
    """Duplicate columns share the derivative of one; an empty support has none."""
    j = np.flatnonzero(X)[0]
    doubled = np.c_[A, A[:, j]].astype(dtype)
    jacobian = jax.jit(jax.jacrev(lambda lam: solve(lam, b.astype(dtype), doubled).x))
    expected = np.r_[lasso_jacobians(A, X)[0], 0]
    expected[[j, -1]] = expected[j] / 2
    tolerance = by_precision(dtype, 1e-3, 1e-7) * np.max(abs(expected))
    np.testing.assert_allclose(jacobian(dtype(LAM)), expected, atol=tolerance)
    np.testing.assert_array_equal(jacobian(dtype(100)), 0)


def test_more_unknowns_than_data():
    wide, target = regression(10, 40)
    fit = jax.jacrev(lambda b: wide @ jc.minimize(least_squares, np.zeros(40), args=(wide, b)).x)
    assert_close(fit(target), np.eye(10))


def test_the_condition_number_is_not_squared():
    """At 1e4, normal equations would have no correct digit in float32."""
    curvature = np.geomspace(1e-4, 1, N).astype(np.float32)

    def x(pull):
        return jc.minimize(lambda x: curvature @ x**2 / 2 - pull @ x, np.ones(N, np.float32)).x

    np.testing.assert_allclose(jax.grad(lambda p: x(p).sum())(curvature), 1 / curvature, rtol=1e-3)


def test_little_curvature_is_not_taken_for_none(rng):
    design = (rng.normal(size=(200, 3)) * [1e4, 1, 1]).astype(np.float32)
    target = (design @ [1e-4, 1, -2]).astype(np.float32)

    def total(target):
        return jc.minimize(least_squares, np.float32([1e-4, 1, -2]), args=(design, target)).x.sum()

    assert_close(jax.grad(total)(target), np.linalg.pinv(design.astype(float)).sum(0), np.float32)


def test_a_bound_with_a_small_multiplier_is_active():
    def last(parameters):
        centre, upper = parameters

        def f(x):
            return 5e3 * (x[0] - 0.5) ** 2 + (x[1] - centre) ** 2 / 2

        return jc.minimize(f, np.float32([0.5, 100]), jc.prox.box(-np.inf, upper)).x[1]

    np.testing.assert_array_equal(jax.grad(last)(np.float32([100.01, 100])), [0, 1])


def test_complex_variables():
    def modulus_and_phase(target):
        x = jc.minimize(lambda x: abs(x - target) ** 2 / 2, 0j, jc.prox.l1(1.0), tol=1e-12).x
        return x.real + 2 * x.imag

    def exact(target):
        x = target - target / abs(target)
        return x.real + 2 * x.imag

    assert_close(jax.grad(modulus_and_phase)(3 + 4j), jax.grad(exact)(3 + 4j))


@pytest.mark.slow
def test_a_prox_that_is_itself_a_solve():
    def prox(v, step, weight):
        nearest = lambda x: jnp.sum((x - v) ** 2) / 2  # noqa: E731
        return jc.minimize(nearest, v, jc.prox.l1(step * weight), method=jc.Fista(), tol=1e-13).x

    def loss(lam):
        penalty = jc.prox.custom(lambda x, weight: weight * jnp.sum(abs(x)), prox, lam)
        method = jc.PrimalGradient()
        return WEIGHTS @ jc.minimize(least_squares, 0 * X, penalty, args=(A, b), method=method).x

    assert_close(jax.grad(loss)(LAM), WEIGHTS @ lasso_jacobians(A, X)[0])


def test_a_failed_solve_has_nan_derivatives_unless_it_is_masked():
    signals, limits = np.stack([b, b * np.nan, b]), np.array([1000, 1000, 1])

    def losses(lam, A):
        return jax.vmap(lambda b, limit: WEIGHTS @ solve(lam, b, A, max_steps=limit).x)(
            signals, limits
        )

    @jax.jit
    def both_modes(mask):
        forward = jax.jvp(lambda lam: losses(lam, A), (LAM,), (1.0,))[1]
        return forward, jax.vjp(losses, LAM, A)[1](mask)

    expected = WEIGHTS @ lasso_jacobians(A, X)[0]
    forward, (by_lam, by_matrix) = both_modes(np.array([1.0, 0, 0]))
    np.testing.assert_allclose(forward, [expected, np.nan, np.nan], rtol=1e-7)
    assert_close(by_lam, expected)
    assert np.isfinite(by_matrix).all()
    for mask in np.eye(3)[1:]:
        assert np.isnan(both_modes(mask)[1][0])


@pytest.mark.parametrize(
    ("solver", "works"),
    [
        (jc.ConjugateGradient(max_steps=1), False),
        (lambda matvec, rhs: rhs, False),
        (lambda matvec, rhs: jax.scipy.sparse.linalg.cg(matvec, rhs, tol=1e-12)[0], True),
    ],
    ids=["too few steps", "wrong", "jax's"],
)
@pytest.mark.slow
def test_a_users_linear_solver(solver, works):
    slope = jax.grad(lambda lam: WEIGHTS @ solve(lam, linear_solver=solver).x)(LAM)
    expected = WEIGHTS @ lasso_jacobians(A, X)[0] if works else np.nan
    np.testing.assert_allclose(slope, expected, rtol=1e-8)


@pytest.mark.slow
def test_under_scan_with_history_and_memory_free_of_the_step_limit():
    def total(lam, max_steps):
        def body(x, factor):
            solution = solve(lam * factor, x0=x, max_steps=max_steps)
            return solution.x, solution.value + 0 * solution.residual

        return jax.lax.scan(body, jnp.zeros(N), jnp.array([2.0, 1.0]))[1].sum()

    slope = jax.jit(jax.grad(total))(LAM, 1000)  # A traced limit cannot size any buffer.
    np.testing.assert_allclose(
        slope, 2 * abs(reference_lasso(A, b, 0.2)).sum() + abs(X).sum(), 1e-6
    )
    shapes = jax.eval_shape(jax.jacfwd(lambda lam: solve(lam, history=True).history.value), LAM)
    assert shapes.shape == (10_000,)


def test_unrolled_steps_are_ista():
    def unrolled(lam, L):
        problem = jc.Problem(least_squares, jc.prox.l1(lam), args=(A, b))
        method = jc.PrimalGradient(L0=L, gamma_d=1.0)
        step = lambda state, _: (method.step(problem, state), None)  # noqa: E731
        return WEIGHTS @ jax.lax.scan(step, method.init(problem, jnp.zeros(N)), length=6)[0].x

    def ista(lam, L):
        x = jnp.zeros(N)
        for _ in range(6):
            v = x - A.T @ (A @ x - b) / L
            x = jnp.sign(v) * jnp.maximum(abs(v) - lam / L, 0)
        return WEIGHTS @ x

    found, expected = (jax.jit(jax.grad(f, (0, 1)))(LAM, 4.0) for f in (unrolled, ista))
    np.testing.assert_allclose(found, expected, rtol=1e-10)
