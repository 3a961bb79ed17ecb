"""Above 64 variables the Hessian is not formed. Statuses and derivatives must hold all the same."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg
from sklearn.datasets import load_sample_image

import jaxcomp as jc
from jaxcomp.newton.verdict import default_tolerance
from tests.common import by_precision, status_of
from tests.newton import fits

CONVERGED, STALLED = jc.Status.CONVERGED, jc.Status.STALLED
KINDS = [
    pytest.param(kind, marks=[] if kind == "simplex" else pytest.mark.slow)
    for kind in fits.PENALTIES
]


@functools.partial(jax.jit, static_argnums=0)
def solve(kind, parameter, A, b, db, tol):
    """The solution, and its derivative as b moves by `db`."""

    def run(b):
        x0, penalty = jnp.zeros(fits.SHAPE, b.dtype), fits.PENALTIES[kind](parameter)
        solution = jc.minimize(fits.loss, x0, penalty, args=(A, b), tol=tol)
        return solution.x, solution

    return jax.jvp(run, (b,), (db,), has_aux=True)[:0:-1]


def draws(kind, dtype):
    """A prox that takes no metric has to cope with the units as if they were a condition number."""
    spread = 1e3 if kind in ("none", "box", "simplex") else 3
    for seed, matrix in enumerate(2 * fits.MATRICES):
        condition = by_precision(dtype, 30, 1e3) ** (0.5 if matrix == "all_three" else 1)
        yield matrix, fits.draw(seed, matrix, kind, condition, spread)


@pytest.mark.parametrize("kind", KINDS)
def test_random_fits_are_solved_and_differentiated(kind, dtype):
    tol = default_tolerance(dtype(0))
    for matrix, fit in draws(kind, dtype):
        solution, dx = solve(kind, *fit.data(dtype), fit.db.astype(dtype), dtype(tol))
        assert status_of(solution) == CONVERGED, matrix
        assert fit.excess(solution.x, dtype) <= tol, matrix
        error, size = (np.linalg.norm(fit.A @ d.ravel()) for d in (dx - fit.dx, fit.dx))
        assert error <= by_precision(dtype, 2e-2, 1e-5) * size, matrix


@pytest.mark.parametrize("kind", KINDS)
def test_a_loose_tolerance_is_still_met(kind, dtype):
    for matrix, fit in draws(kind, dtype):
        solution, _ = solve(kind, *fit.data(dtype), 0 * fit.db.astype(dtype), dtype(1e-3))
        assert solution.converged and fit.excess(solution.x, dtype) <= 1e-3, matrix


@pytest.mark.parametrize("kind", fits.PENALTIES)
def test_cvxpy_agrees_with_the_known_answers(kind):
    fit, x = fits.draw(0, "all_three", kind, 5, 2), cp.Variable(fits.SHAPE)
    psi = fit.parameter * cp.normNuc(x) if kind == "nuclear" else 0
    constraints = {
        "box": lambda: [x >= fit.parameter[0], x <= fit.parameter[1]],
        "simplex": lambda: [x >= 0, cp.sum(x) == fit.parameter],
        "ball": lambda: [cp.norm(x, "fro") <= fit.parameter],
    }.get(kind, list)()
    for step in (0, 1e-3):
        f = cp.sum_squares(fit.A @ cp.vec(x, "C") - fit.b - step * fit.db) / 2
        cp.Problem(cp.Minimize(f + psi), constraints).solve(
            cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12
        )
        np.testing.assert_allclose(x.value, fit.x + step * fit.dx, atol=2e-4)


def graded(rng):
    left, _, right = np.linalg.svd(rng.normal(size=(130, 96)), full_matrices=False)
    return left * np.logspace(0, -3, 96) @ right


def test_a_far_start_on_a_simplex_in_mixed_units_loosens_nothing():
    """φ falls by a factor of 10¹³ from the simplex's centre."""
    rng = np.random.default_rng(7)
    A, units = graded(rng), 10 ** rng.uniform(-3, 3, 96)
    A, x = A * units, rng.random(96) / units
    b = A @ x + 1e-3 * rng.normal(size=130)
    solution, _ = solve("simplex", x.sum() / 2, A, b, 0 * b, np.float64(1e-8))
    assert status_of(solution) == CONVERGED
    assert abs(solution.value - 3.007709e-5) < 1e-11


@pytest.mark.slow
def test_a_derivative_at_a_condition_number_of_a_thousand(rng):
    A = graded(rng)
    rng.uniform(size=96)
    solution, dx = solve("none", None, A, rng.normal(size=130), np.eye(130)[0], np.float64(1e-8))
    assert solution.converged
    np.testing.assert_allclose(dx.ravel(), np.linalg.pinv(A)[:, 0], rtol=1e-6, atol=1e-6)
    assert abs(dx[0, 0] - 10.310007) < 1e-5


def factorised(X, M):
    return jnp.sum((X @ X.T - M) ** 2)


@pytest.mark.parametrize("rows", [pytest.param(10, marks=pytest.mark.slow), 40])
def test_symmetric_starts_leave_their_saddles(rows, dtype):
    """Equal columns stay equal under any gradient step, and a zero column stays zero."""
    for seed in range(1, 7):
        rng = np.random.default_rng(seed)
        B = rng.normal(size=(rows, 8))
        least = np.sum(linalg.svdvals(B)[3:] ** 4)
        for start in (np.ones((rows, 3)), rng.normal(size=(rows, 3)) * [1, 1, 0], 0 * B[:, :3]):
            solution = jc.minimize(factorised, start.astype(dtype), args=((B @ B.T).astype(dtype),))
            assert status_of(solution) == CONVERGED
            assert abs(solution.value / least - 1) < by_precision(dtype, 8e-6, 1e-8), seed


def haar(size):
    """The orthonormal matrix, for a power of two."""
    if size == 1:
        return np.ones((1, 1))
    return np.r_[np.kron(haar(size // 2), [1, 1]), np.kron(np.eye(size // 2), [1, -1])] / 2**0.5


@pytest.mark.slow
def test_a_looser_tolerance_costs_less_on_an_image(rng):
    image = np.float32(load_sample_image("china.jpg")[::4, ::4][20:84, 40:104].mean(-1) / 255)
    rows = np.abs(np.fft.fftfreq(64)) * rng.uniform(0.2, 1, 64) < 0.08
    seen = np.fft.fft2(image, norm="ortho").astype(np.complex64)

    def f(x):
        return jnp.sum(rows[:, None] * abs(jnp.fft.fft2(x, norm="ortho") - seen) ** 2) / 2

    W = np.float32(haar(64))
    penalty = jc.prox.orthogonal(jc.prox.l1(0.003), lambda x: W @ x @ W.T)
    tight, loose = (jc.minimize(f, 0 * image, penalty, tol=tol) for tol in (4e-6, 1e-3))
    assert tight.converged and loose.converged and loose.value < 1.001 * tight.value
    work = [found.counts.grad + found.counts.hessian for found in (loose, tight)]
    assert 2 * work[0] < work[1]


@pytest.mark.slow
def test_a_batch_over_random_keys():
    def target(key):
        return jax.random.normal(key, (100,))

    def nearest(key):
        return jc.minimize(lambda x: jnp.sum((x - target(key)) ** 2), jnp.zeros(100)).x

    keys = jax.random.split(jax.random.key(0), 3)
    np.testing.assert_allclose(jax.vmap(nearest)(keys), jax.vmap(target)(keys), atol=1e-8)
