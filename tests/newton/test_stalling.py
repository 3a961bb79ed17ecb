"""Only a point as near as the dtype allows may be `STALLED`, and so have a derivative."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcomp as jc

pytestmark = pytest.mark.slow
MEMBERS = 12


def assert_near_or_without_derivative(solve, data, reference, share):
    """`solve` runs in float32, and `reference` holds each member's true x."""

    def with_slope(y):
        def run(y):
            solution = solve(y)
            return solution.x, solution.status

        return jax.jvp(run, (y,), (y,), has_aux=True)

    x, dx, status = jax.jit(lambda data: jax.lax.map(with_slope, data))(np.float32(data))
    claims = np.isin(status, [jc.Status.CONVERGED, jc.Status.STALLED])
    errors = np.linalg.norm(x - reference, axis=1) / np.linalg.norm(reference, axis=1)
    assert claims.sum() >= MEMBERS // 2 and np.all(errors[claims] < share)
    assert np.isnan(np.asarray(dx)[~claims]).all()


def test_trends_with_long_pieces(rng):
    t = np.linspace(0, 1, 600)
    series = np.stack([np.interp(t, [0, 0.4, 1], rng.normal(size=3)) for _ in range(MEMBERS)])
    series = (series + 0.2 * rng.normal(size=series.shape)) * np.logspace(0, -2, MEMBERS)[:, None]

    def solve(y):
        return jc.minimize(lambda x: jnp.sum((x - y) ** 2) / 2, y, jc.prox.trend_filter(30.0))

    expected = []
    for y in series:
        x = cp.Variable(t.size)
        objective = cp.sum_squares(x - y) / 2 + 30 * cp.norm1(cp.diff(x, 2))
        cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
        expected.append(x.value)
    assert_near_or_without_derivative(solve, series, np.array(expected), 1e-2)


def test_huber_fits_with_groups_and_large_responses(rng):
    """Nearly every residual is in the loss's straight tails."""
    X = np.float32(rng.normal(size=(80, 12)))
    Y = rng.normal(size=(MEMBERS, 12)) @ X.T + rng.standard_t(2, (MEMBERS, 80))
    Y *= np.logspace(1, 5, MEMBERS)[:, None]

    def solve(y):
        def f(w):
            return jnp.sum(optax.huber_loss(X @ w, y))

        return jc.minimize(f, jnp.zeros(12, y.dtype), jc.prox.group_lasso(5.0, np.arange(12) // 3))

    expected = []
    for y in Y:  # In units of the responses, which Clarabel needs.
        w, unit = cp.Variable(12), y.std()
        groups = sum(cp.norm(w[start : start + 3]) for start in range(0, 12, 3))
        loss = unit * cp.sum(cp.huber(X @ w - y / unit, 1 / unit)) / 2
        cp.Problem(cp.Minimize(loss + 5 * groups)).solve(cp.CLARABEL)
        expected.append(unit * w.value)
    assert_near_or_without_derivative(solve, Y, np.array(expected), 1e-2)
