"""`glm` with MCP and SCAD, and with sums of penalties."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxcomp as jc
from jaxcomp import losses, prox
from tests.common import by_precision, status_of

slow = pytest.mark.slow
RATES = {
    "mcp": lambda r, w: np.maximum(w - r / 3, 0),
    "scad": lambda r, w: np.clip((3.7 * w - r) / 2.7, 0, w),
}


def data(rng, m, n, loss="least_squares", correlation=0.0):
    X = rng.normal(size=(m, n)) * (1 - correlation) ** 0.5
    X += correlation**0.5 * rng.normal(size=(m, 1))
    z = X[:, :5] @ [1.0, -0.8, 0.6, -0.4, 0.3]
    draws = {
        "least_squares": lambda: 3 + z + rng.normal(size=m) / 2,
        "logistic": lambda: 1.0 * (z > rng.logistic(size=m)),
        "poisson": lambda: 1.0 * rng.poisson(np.exp(z / 2)),
    }
    return X, draws[loss]()


def assert_stationary(fit, X, y, loss, name, weights, tol):
    x, intercept = np.asarray(fit.x, float), np.asarray(fit.intercept, float)
    slope, level = jax.vmap(jax.grad(getattr(losses, loss)), (0, None, None))((x, intercept), X, y)
    rates = RATES[name](abs(x), weights)
    off = np.where(x == 0, abs(slope) - rates, abs(slope + np.sign(x) * rates))
    assert fit.converged.all() and np.isinf(fit.gap).all()
    assert np.max(off / X.std(axis=0)) < tol and abs(level).max() < tol


@pytest.mark.usefixtures("platform")
@pytest.mark.parametrize(
    ("loss", "name", "platform"),
    [
        ("least_squares", "mcp", "cpu"),
        pytest.param("logistic", "scad", "cpu", marks=slow),
        pytest.param("poisson", "mcp", "cpu", marks=slow),
        pytest.param("least_squares", "scad", "accelerator", marks=slow),
        pytest.param("logistic", "mcp", "accelerator", marks=slow),
    ],
    indirect=["platform"],
)
def test_a_path_is_stationary(loss, name, dtype, rng):
    ratio = 0.45 if loss == "logistic" else 0.2  # Further on, the classes can be separated.
    for correlation, scales in [(0, 1), (0.9, 1), (0.5, 10 ** rng.uniform(-0.5, 0.5, 700))]:
        X, y = data(rng, 400, 700, loss, correlation)
        X = dtype((X + 2) * scales).astype(float)
        penalty = getattr(prox, name)()
        path = jc.glm_path(getattr(losses, loss), dtype(X), dtype(y), penalty, num=8, ratio=ratio)
        assert not path.x[0].any() and path.x[1].any() and path.x.dtype == dtype
        weights = np.asarray(path.scales, float)[:, None]
        assert_stationary(path, X, y, loss, name, weights, by_precision(dtype, 1e-4, 1e-7))


@slow
@pytest.mark.parametrize("name", RATES)
def test_against_skglm_where_the_minimum_is_unique(name, dtype, rng):
    skglm = pytest.importorskip("skglm")
    X, y = data(rng, 500, 20)
    theirs = (
        skglm.penalties.MCPenalty(0.2, 3.0) if name == "mcp" else skglm.penalties.SCAD(0.2, 3.7)
    )
    solver = skglm.solvers.AndersonCD(tol=1e-12)
    expected = solver.solve(np.asfortranarray(X), y, skglm.datafits.Quadratic(), theirs)[0]
    fit = jc.glm(losses.least_squares, dtype(X), dtype(y), getattr(prox, name)(0.2))
    assert_allclose([*fit.x, fit.intercept], expected, atol=by_precision(dtype, 1e-4, 1e-7))
    assert_allclose(
        fit.value,
        losses.least_squares((fit.x, fit.intercept), X, y) + theirs.value(expected[:-1]),
        1e-4,
    )


@slow
def test_batches_sparse_data_and_derivatives(dtype, rng):
    X, y = data(rng, 200, 30, "logistic")
    weights, sparse = np.append([0, np.inf], np.ones(28)), scipy.sparse.csr_array(dtype(X))

    def fit(w, X):
        return jc.glm(
            losses.logistic,
            X,
            y,
            prox.mcp(jnp.where(weights == np.inf, np.inf, w * (weights > 0)), 3.0),
        )

    ws, h = np.array([0.08, 0.12]), 1e-5
    batch = jax.vmap(fit, (0, None))(dtype(ws), sparse)
    assert_stationary(batch, X, y, "logistic", "mcp", ws[:, None] * weights, 1e-4)

    def total(w, dtype):
        return jc.glm(losses.least_squares, dtype(X), y, prox.mcp(w, 3.0)).x.sum()

    expected = (total(0.06 + h, np.float64) - total(0.06 - h, np.float64)) / (2 * h)
    assert abs(expected) > 0.1
    assert_allclose(jax.grad(total)(dtype(0.06), dtype), expected, 1e-2)


@slow
@pytest.mark.parametrize("name", RATES)
def test_coefficients_that_may_not_be_negative(name, dtype, rng):
    X, y = data(rng, 200, 30)
    penalties = [getattr(prox, name)(0.1), prox.non_negative()]
    fit = jc.glm(losses.least_squares, dtype(X), y, penalties)
    x = np.float64(fit.x)
    slope = (X @ x + fit.intercept - y) @ X / 200 + RATES[name](x, 0.1)
    assert fit.converged and x.min() == 0 and x[[0, 2, 4]].all()
    assert abs(np.minimum(x, slope)).max() < by_precision(dtype, 1e-4, 1e-7)


@slow
def test_a_bounded_penalty_cannot_hold_separable_classes(dtype, rng):
    X = dtype(rng.normal(size=(40, 5)))
    with pytest.warns(jc.ConvergenceWarning):
        fit = jc.glm(losses.logistic, X, X[:, 0] > 0, prox.mcp(0.05))
    assert status_of(fit) == jc.Status.NO_MINIMUM


@slow
def test_a_sum_of_penalties_along_a_path(dtype, rng):
    X, y = data(rng, 80, 12, "logistic")
    penalties = [prox.l1(0.5), prox.composed(prox.l1(), jnp.diff)]
    path = jc.glm_path(losses.logistic, dtype(X + 50), y, penalties, [0.05, 0.01])
    assert path.converged.all()
    for scale, found, level in zip([0.05, 0.01], path.x, path.intercept, strict=True):
        x, c = cp.Variable(12), cp.Variable()
        loss = cp.sum(cp.logistic(X @ x + c) - cp.multiply(y, X @ x + c)) / 80
        cp.Problem(cp.Minimize(loss + scale * (cp.norm1(x) / 2 + cp.tv(x)))).solve("CLARABEL")
        assert_allclose([*found, level + 50 * found.sum()], [*x.value, c.value], atol=1e-3)


@slow
def test_a_list_with_an_exact_prox_keeps_its_gap(rng):
    X, y = data(rng, 30, 5)
    fit = jc.glm(losses.least_squares, X, y, [prox.l1(0.1), prox.squared_l2(0.2)])
    assert fit.gap < 1e-7
    assert_allclose(fit.x, jc.glm(losses.least_squares, X, y, prox.elastic_net(0.1, 0.2)).x)
