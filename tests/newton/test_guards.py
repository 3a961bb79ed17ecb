"""Inputs for the guards of the verdict and the Newton step that no other test needs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxcomp as jc
from tests.common import by_precision, status_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxcomp.ConvergenceWarning")]


def squares(x, A, b, centre, constant):
    return jnp.sum((A @ (x - centre) - b) ** 2) / 2 + constant


@jax.jit
def _solve(x0, args, lower, upper, tol):
    box = jc.prox.box(lower, upper)
    return jc.minimize(squares, x0, box, args=args, method=jc.Panoc(), tol=tol, max_steps=5000)


def solve(dtype, A, b, x0=0, centre=0, constant=0, lower=-np.inf, upper=np.inf, tol=None):
    x0, centre, lower, upper = (
        np.full(A.shape[1], each, dtype) for each in (x0, centre, lower, upper)
    )
    args = dtype(A), dtype(b), centre, dtype(constant)
    return _solve(x0, args, lower, upper, dtype(tol or by_precision(dtype, 4e-6, 1e-8)))


def matrix(rng, n, condition):
    U, _, V = np.linalg.svd(rng.normal(size=(2 * n, n)), full_matrices=False)
    return np.float32(U * np.geomspace(1, 1 / condition, n) @ V).astype(float)


def misfit(A, b, x):
    return np.sum((A @ np.float64(x) - b) ** 2) / 2


sizes = pytest.mark.parametrize("n", [8, 80])


@sizes
def test_a_loose_tolerance_does_not_take_a_small_minimum_for_zero(n, dtype, rng):
    for noise in np.geomspace(1e-4, 1e-2, 8):
        A = matrix(rng, n, 100)
        b = A @ rng.normal(size=n) + noise * rng.normal(size=2 * n)
        least = misfit(A, b, np.linalg.lstsq(A, b)[0])
        found = solve(dtype, A, b, tol=1e-2)
        assert found.converged and misfit(A, b, found.x) <= 1.02 * least


@sizes
def test_a_distant_origin_does_not_take_a_minimum_for_zero(n, dtype, rng):
    for centre in np.geomspace(0.01, 1, 8) / by_precision(dtype, 4e-6, 1e-8):
        A, b = matrix(rng, n, 10), rng.normal(size=2 * n) / n**0.5
        centre, least = dtype(centre), misfit(A, b, np.linalg.lstsq(A, b)[0])
        found = solve(dtype, A, b, centre, centre)
        assert (
            not found.converged
            or misfit(A, b, found.x - centre)
            <= least + 64 * n * (np.finfo(dtype).eps * centre) ** 2 + 1e-5
        )


@sizes
def test_an_enormous_start_does_not_either(n, dtype, rng):
    for start in np.geomspace(1e8, by_precision(dtype, 1e16, 1e60), 8):
        A, b = matrix(rng, n, 10), rng.normal(size=2 * n)
        found = solve(dtype, A, b, start * rng.normal(size=n))
        assert not found.converged or misfit(A, b, found.x) <= 1.001 * misfit(
            A, b, np.linalg.lstsq(A, b)[0]
        )


@sizes
def test_ill_conditioned_fits_in_a_box(n, dtype, rng):
    for _ in range(40):
        A = matrix(rng, n, 10 ** rng.uniform(1, by_precision(dtype, 2.5, 4))) * 2.0 ** rng.integers(
            -8, 8, n
        )
        x = rng.normal(size=n) / np.linalg.norm(A, axis=0)
        b = np.float32(A @ x + 10 ** rng.uniform(-3, 0) * rng.normal(size=2 * n)).astype(float)
        lower = np.where(rng.random(n) < rng.random(), 0, -np.inf)
        best = optimize.lsq_linear(A, b, (lower, np.inf), "bvls", tol=1e-15, max_iter=10**4).x
        tol = rng.choice([1e-3, by_precision(dtype, 4e-6, 1e-8)])
        found = solve(dtype, A, b, lower=lower, tol=tol)
        assert found.converged and misfit(A, b, found.x) <= (
            1 + 4 * tol + by_precision(dtype, 1e-4, 0)
        ) * misfit(A, b, best)


@sizes
def test_a_minimum_at_the_origin_beside_a_constant_is_one(n, dtype, rng):
    for _ in range(16):
        A = matrix(rng, n, 10 ** rng.uniform(0, 2))
        found = solve(
            dtype,
            A,
            np.zeros(2 * n),
            10 ** rng.uniform(-6, 2) * rng.normal(size=n),
            constant=10 ** rng.uniform(-2, 4),
        )
        assert found.converged


def test_a_slight_penalty_gives_separable_classes_a_minimum(dtype, rng):
    X = rng.normal(size=(40, 4)).astype(dtype)
    for weight in np.geomspace(1e-12, 1e-4, 17, dtype=dtype):
        for tol in (1e-3, by_precision(dtype, 4e-6, 1e-8)):
            found = jc.minimize(
                jc.losses.logistic,
                0 * X[0],
                jc.prox.l1(weight),
                args=(X, X[:, 0] > 0),
                method=jc.Panoc(),
                tol=tol,
            )
            assert status_of(found) != jc.Status.NO_MINIMUM


def test_a_flat_minimum_beside_a_constant_is_one(dtype, rng):
    def f(x, centre, constant):
        return jnp.sum((x - centre) ** 4) + constant

    for _ in range(30):
        centre = dtype(rng.normal(size=4) * (rng.random(4) < 0.6) * 10 ** rng.uniform(-3, 1))
        assert jc.minimize(
            f, dtype(rng.normal(size=4)), args=(centre, dtype(10 ** rng.uniform(-2, 3)))
        ).converged
