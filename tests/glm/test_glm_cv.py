"""`glm_cv` beside scikit-learn's fits to each fold, and the deviance beside its metrics."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special
from sklearn import linear_model, metrics, model_selection
from statsmodels.genmod import families

import jaxcomp as jc
from jaxcomp import losses
from tests.common import by_precision
from tests.glm.reference import M, N, sample
from tests.glm.test_cox import efron, patients

SCALES = np.geomspace(1, 0.003, 8)
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def _tweedie(power):
    return lambda y, z, w: metrics.mean_tweedie_deviance(y, np.exp(z), sample_weight=w, power=power)


def _negative_binomial(y, z, w):
    return families.NegativeBinomial(alpha=1.0).deviance(y, np.exp(z), freq_weights=w) / w.sum()


DEVIANCES = {
    "least_squares": lambda y, z, w: metrics.mean_squared_error(y, z, sample_weight=w),
    "logistic": lambda y, z, w: 2 * metrics.log_loss(y, special.expit(z), sample_weight=w),
    "multinomial": lambda y, z, w: 2 * metrics.log_loss(y, special.softmax(z, 1), sample_weight=w),
    "poisson": _tweedie(1),
    "tweedie": _tweedie(1.5),
    "gamma": _tweedie(2),
    "negative_binomial": _negative_binomial,
}


@pytest.mark.parametrize("loss", DEVIANCES)
def test_a_deviance_is_that_of_the_statistics_packages(loss, dtype, rng):
    outputs = (3,) if loss == "multinomial" else ()
    (X, y, weights, offset), x = sample(loss, 0, outputs), rng.normal(size=(N, *outputs)) / 4
    deviance = jax.jit(functools.partial(losses.deviance, getattr(losses, loss)))
    found = deviance(*jax.tree.map(dtype, ((x, 0.5), X, y, weights, offset)))
    assert found.dtype == dtype
    expected = DEVIANCES[loss](y, X @ x + 0.5 + offset, weights)
    assert_allclose(found, expected, by_precision(dtype, 1e-5, 1e-12))


def lasso_errors(X, y, weights, folds, scales, standardize=False):
    """For each fold, the held-out squared error at each scale."""
    errors = []
    for label in np.unique(folds):
        test, train = folds == label, folds != label
        spreads = np.diag(np.cov(X[train].T, aweights=weights[train], ddof=0)) ** 0.5
        Z, row = X / spreads if standardize else X, []
        for scale in scales:
            model = linear_model.Lasso(scale, tol=1e-14, max_iter=100_000)
            z = model.fit(Z[train], y[train], weights[train]).predict(Z[test])
            row.append(DEVIANCES["least_squares"](y[test], z, weights[test]))
        errors.append(row)
    return np.array(errors)


def assert_summarises(cv, deviances, weights, rtol):
    """glmnet's mean and standard error, and the two choices."""
    shares = np.bincount(cv.folds, weights) / weights.sum()
    mean = shares @ deviances
    error = np.sqrt(shares @ (deviances - mean) ** 2 / (len(shares) - 1))
    assert cv.converged
    assert_allclose(cv.deviance, mean, rtol)
    assert_allclose(cv.standard_error, error, 10 * rtol)
    assert cv.best == mean.argmin()
    assert cv.simplest == np.argmax(mean <= (mean + error)[mean.argmin()])


@pytest.mark.parametrize(
    ("form", "dtype", "options"),
    [
        (np.asarray, np.float32, {"standardize": True}),
        slow(np.asarray, np.float64, {"batching": "wide"}),
        slow(scipy.sparse.csr_array, np.float64, {"standardize": True}),
    ],
)
def test_least_squares_is_scikit_learns_on_each_fold(form, dtype, options):
    for seed in range(3):
        X, y, weights, _ = sample("least_squares", seed)
        X, y, folds = X * 2.0 ** (np.arange(N) % 3), y - 1000, 7 * (np.arange(M) ** 2 % 5) - 3
        given = options | {"folds": folds, "sample_weight": weights}
        cv = jc.glm_cv(losses.least_squares, form(dtype(X)), y, jc.prox.l1(), SCALES, **given)
        assert_array_equal(cv.folds, np.unique(folds, return_inverse=True)[1])
        errors = lasso_errors(X, y, weights, folds, SCALES, "standardize" in options)
        assert_summarises(cv, errors, weights, by_precision(dtype, 1e-3, 1e-6))
        assert cv.deviance.dtype == dtype and cv.path.x.shape == (len(SCALES), N)
    jax.tree.map(assert_array_equal, pickle.loads(pickle.dumps(cv)), cv)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["logistic", "multinomial", "poisson"])
def test_any_loss_is_scored_as_its_own_paths_are(loss):
    X, y, weights, offset = sample(loss, 1, (3,) if loss == "multinomial" else ())
    given = getattr(losses, loss), X, y, jc.prox.l1()
    key, options = jax.random.key(0), {"sample_weight": weights, "offset": offset}
    cv = jc.glm_cv(*given, folds=3, key=key, num=6, ratio=0.05, **options)

    def path(weights):
        return jc.glm_path(*given, cv.scales, sample_weight=weights, offset=offset)

    assert not cv.path.x[0].any() and cv.path.x[1].any()
    assert_allclose(cv.path.value, path(weights).value, 1e-7)
    deviances = []
    for test in np.asarray(cv.folds) == np.arange(3)[:, None]:
        fits = path(weights * ~test)
        scores = [X @ x + c + offset for x, c in zip(fits.x, fits.intercept, strict=True)]
        deviances.append([DEVIANCES[loss](y[test], z[test], weights[test]) for z in scores])
    assert_summarises(cv, np.array(deviances), weights, 1e-4)
    classes = y > 0 if y.ndim == 1 else y.argmax(axis=1)
    for label in np.unique(classes):
        assert np.ptp(np.bincount(cv.folds[(classes == label) & (weights > 0)])) <= 1


@pytest.mark.slow
def test_cox_is_scored_by_what_a_fold_adds_to_the_partial_likelihood():
    X, y = patients(3)
    cv, ones = jc.glm_cv(losses.cox, X, y, jc.prox.l1(), num=5, folds=4), np.ones(len(y))
    added = 0
    for test in np.asarray(cv.folds) == np.arange(4)[:, None]:
        fits = jc.glm_path(losses.cox, X, y, jc.prox.l1(), cv.scales, sample_weight=~test)
        rest = ones * ~test
        totals = [(efron(z, y, ones), efron(z, y, rest)) for z in np.asarray(fits.x @ X.T)]
        added += 2 * np.array(totals) @ [1, -rest.mean()]
    assert cv.converged and np.ptp(np.bincount(cv.folds, y[:, 1])) <= 1
    assert_allclose(np.diff(cv.deviance), np.diff(added), atol=1e-5)


@pytest.mark.slow
def test_a_batch_under_jit_has_derivatives_in_the_weights_of_the_penalty(dtype, rng):
    def deviance(weights, X, y, key):
        penalty = jc.prox.l1(weights)
        cv = jc.glm_cv(losses.least_squares, X, y, penalty, SCALES[2:5], folds=3, key=key)
        return cv.deviance.sum(), cv

    X, y, *_ = sample("least_squares")
    y, keys = y - 1000, jax.random.split(jax.random.key(0), 2)
    gradient = jax.jit(jax.vmap(jax.grad(deviance, has_aux=True), (None, None, None, 0)))
    found, cv = gradient(np.ones(N, dtype), dtype(X), dtype(y), keys)
    assert cv.converged.tolist() == [True, True] and np.any(cv.folds[0] != cv.folds[1])
    move = rng.normal(size=N)
    for slopes, folds in zip(found, np.asarray(cv.folds), strict=True):
        up, down = (
            lasso_errors(X / (1 + step * move), y, np.ones(M), folds, SCALES[2:5]).sum() / 3
            for step in (1e-5, -1e-5)
        )
        assert_allclose(slopes @ move, (up - down) / 2e-5, by_precision(dtype, 1e-2, 1e-5))


@pytest.mark.slow
def test_a_loss_of_the_users_and_an_exported_program():
    X, y, *_ = sample("least_squares")
    own = losses.pointwise(lambda z, y: (z - y) ** 2 / 2)
    solve = jax.jit(lambda X, y: jc.glm_cv(own, X, y, jc.prox.l1(), num=4, folds=3))
    stored = jax.export.export(solve)(X, y - 1000).serialize()
    cv = jax.export.deserialize(stored).call(X, y - 1000)
    errors = lasso_errors(X, y, np.ones(M), np.asarray(cv.folds), np.asarray(cv.scales))
    assert_summarises(cv, errors, np.ones(M), 1e-5)


@pytest.mark.slow
def test_a_fold_without_some_class_is_named():
    X, y = sample("logistic")[0], np.arange(M) < 2
    with pytest.raises(ValueError, match="fold 0 holds out every row of class 1"):
        jc.glm_cv(losses.logistic, X, y, jc.prox.l1(), num=3, folds=np.arange(M) // 20)


@pytest.mark.slow
def test_rare_counts_are_spread_over_the_folds():
    X, y = sample("poisson")[0], 2.0 * np.isin(np.arange(M), [7, 12, 42])
    solve = functools.partial(jc.glm_cv, losses.poisson, X, y, jc.prox.l1(), num=3, ratio=0.5)
    assert repr(solve()).startswith("CrossValidation(\n    status=<3 CONVERGED>,")
    with pytest.raises(ValueError, match="fold 2 holds out every positive y"):
        solve(folds=np.arange(M) % 5)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"folds": model_selection.KFold()}, TypeError, "a count or a label for each row"),
        ({"folds": 1}, ValueError, "folds must be"),
        ({"folds": M + 1}, ValueError, "folds must be at most the number of rows"),
        ({"folds": np.arange(M) / 2}, ValueError, "an integer label for each of 60 rows"),
        ({"folds": np.zeros(M, int)}, ValueError, "folds must have 2 labels"),
        ({"folds": np.arange(M) % 2, "key": 0}, ValueError, "key has nothing to shuffle"),
        ({"key": 0}, TypeError, "key must come from jax.random.key"),
        ({"standardize": "yes"}, TypeError, "standardize"),
    ],
)
def test_bad_input_is_named(options, error, message):
    X, y, *_ = sample("logistic")
    with pytest.raises(error, match=message):
        jc.glm_cv(losses.logistic, jnp.asarray(X), y, jc.prox.l1(), **options)
