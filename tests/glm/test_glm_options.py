"""Standardised columns, weighted least squares, and the losses that have a parameter."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn import linear_model

import jaxcomp as jc
from jaxcomp import losses
from tests.common import by_precision
from tests.glm.reference import LABELS, M, N, conic, sample

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("loss", "form", "intercept", "dtype"),
    [
        ("least_squares", np.asarray, True, np.float32),
        slow("poisson", scipy.sparse.csr_array, True, np.float32),
        slow("logistic", np.asarray, False, np.float64),
    ],
)
def test_standardising_is_a_penalty_on_columns_of_unit_spread(loss, form, intercept, dtype, rng):
    for seed in range(4):
        X, y, weights, offset = sample(loss, seed)
        X = np.float32((X + 3) * (rng.random((M, N)) < 0.6)) * 2.0 ** rng.integers(-20, 20, N)
        spreads = np.diag(np.cov(X.T, aweights=weights, ddof=0)) ** 0.5
        x, best = conic(loss, "elastic_net", 0.05, X / spreads, y, weights, offset, intercept)
        # The last column is constant where it has weight.
        X = np.c_[X, np.where(weights > 0, 0.3 * intercept, 5)]
        options = {"sample_weight": weights, "offset": offset, "intercept": intercept}
        given = getattr(losses, loss), form(dtype(X)), y, jc.prox.elastic_net(0.05, 0.025)
        fit = jc.glm(*given, standardize=True, **options)
        assert fit.converged and fit.x[-1] == 0 and fit.gap < 1e-4
        assert_allclose(fit.value, best, by_precision(dtype, 1e-4, 1e-8))
        assert_allclose(fit.x[:-1] * spreads, x, atol=by_precision(dtype, 3e-3, 1e-4))


@pytest.mark.slow
def test_a_standardised_fit_follows_a_change_of_units():
    X, y, weights, _ = sample("least_squares")

    def x(units):
        options = {"sample_weight": weights, "standardize": True}
        return jc.glm(losses.least_squares, X * units, y, jc.prox.l1(0.05), **options).x

    move = np.arange(1.0, N + 1)
    found, change = jax.jvp(x, (np.ones(N),), (move,))
    assert found.any()
    assert_allclose(change, -found * move, atol=1e-9)


@pytest.mark.slow
def test_weights_that_are_known_and_weights_that_are_traced_give_one_fit():
    def fit(X, y, weights):
        found = jc.glm(losses.least_squares, X, y, jc.prox.l1(0.02), sample_weight=weights)
        return found.x, found.intercept, found.value, found.dual

    for seed in range(4):
        X, y, weights, _ = sample("least_squares", seed, raw=seed % 2 == 1)
        known = jax.jvp(functools.partial(fit, X, weights=weights), (y,), (X[:, 0] ** 2,))
        traced = jax.jit(jax.jvp, static_argnums=0)(
            fit, (X, y, weights), (0 * X, X[:, 0] ** 2, 0 * weights)
        )
        for ours, theirs in zip(*map(jax.tree.leaves, (known, traced)), strict=True):
            assert_allclose(ours, theirs, atol=1e-5 * abs(theirs).max())


@pytest.mark.slow
def test_the_negative_binomial_fit_is_statsmodels(dtype):
    for seed, dispersion in enumerate([1e-4, 0.1, 0.5, 20.0]):
        X, y, weights, offset = sample("negative_binomial", seed, n=4)
        family = sm.families.NegativeBinomial(alpha=dispersion)
        model = sm.GLM(y, np.c_[X, np.ones(M)], family, offset=offset, freq_weights=weights)
        loss = functools.partial(losses.negative_binomial, dispersion=dispersion)
        fit = jc.glm(loss, dtype(X), y, sample_weight=weights, offset=offset)
        assert fit.converged
        expected = model.fit(tol=1e-12, maxiter=1000).params
        assert_allclose([*fit.x, fit.intercept], expected, atol=by_precision(dtype, 2e-3, 1e-5))


@pytest.mark.slow
def test_the_tweedie_fit_and_its_slope_in_the_power_are_scikit_learns(dtype):
    @jax.jit
    def ours(power, X, y, weights):
        def fit(power):
            loss = functools.partial(losses.tweedie, power=power)
            return jc.glm(loss, X, y, jc.prox.squared_l2(0.1), sample_weight=weights).x

        return jax.jvp(fit, (power,), (power / power,))

    def theirs(power, X, y, weights):
        options = {"alpha": 0.1, "link": "log", "solver": "newton-cholesky", "tol": 1e-12}
        return linear_model.TweedieRegressor(power=power, **options).fit(X, y, weights).coef_

    for seed, power in enumerate([1.0, 1.01, 1.5, 1.9, 2.0]):
        data = sample("gamma" if power == 2 else "tweedie", seed)[:3]
        x, change = ours(*map(dtype, (power, *data)))
        expected = theirs(power, *data)
        assert_allclose(x, expected, atol=by_precision(dtype, 2e-3, 1e-5))
        assert_allclose(change, (theirs(power + 1e-6, *data) - expected) / 1e-6, atol=3e-3)


@pytest.mark.slow
def test_groups_may_have_names():
    X, y, *_ = sample("least_squares")
    named = jc.prox.group_lasso(0.1, np.array(["age", "sex", "dose", "site"])[LABELS])
    best = conic("least_squares", "groups", 0.1, X, y, np.ones(M), np.zeros(M))[1]
    assert_allclose(jc.glm(losses.least_squares, X, y, named).value, best, 1e-7)


@pytest.mark.parametrize(
    ("loss", "parameters", "error", "message"),
    [
        (losses.tweedie, {"power": 0.5}, ValueError, "power must be from 1 to 2"),
        (losses.tweedie, {"power": 2.0}, ValueError, "y must be finite and positive"),
        (losses.negative_binomial, {"dispersion": 0.0}, ValueError, "dispersion must be"),
        (losses.poisson, {"sample_weight": None}, TypeError, "loss may not set sample_weight"),
    ],
)
def test_a_bad_parameter_is_named(loss, parameters, error, message):
    with pytest.raises(error, match=message):
        jc.glm(functools.partial(loss, **parameters), np.eye(2), np.array([0.0, 1.0]))


@pytest.mark.parametrize(
    ("dose", "error", "message"),
    [
        (pd.array([1, pd.NA], "Int64"), ValueError, "has a missing value"),
        (pd.array([True, pd.NA], "boolean"), ValueError, "has a missing value"),
        (["low", "high"], TypeError, "must be an array of numbers"),
    ],
)
def test_a_bad_column_of_a_frame_is_named(dose, error, message):
    frame = pd.DataFrame({"age": [1.0, 2.0], "dose": dose})
    with pytest.raises(error, match=rf"X\['dose'\] {message}"):
        jc.glm(losses.least_squares, frame, np.ones(2))
