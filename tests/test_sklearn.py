"""The estimators, against scikit-learn's own on real data. x64 is off, as it is for most users.

Compilation is nearly all of the time here, so the problems are chosen to share padded shapes.
"""

import tracemalloc
import warnings

import cvxpy as cp
import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import datasets, linear_model
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler, scale
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    check_estimator,
)

from jaxcomp.sklearn import (
    ElasticNet,
    ElasticNetCV,
    GroupLasso,
    Lasso,
    LassoCV,
    MultiTaskLasso,
    SparseLogisticRegression,
    SparseLogisticRegressionCV,
    SparsePoissonRegression,
)
from jaxcomp.sklearn.design import Design

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")

X, Y = (part[:200] for part in datasets.load_diabetes(return_X_y=True, scaled=False))
CANCER = tuple(part[:500] for part in datasets.load_breast_cancer(return_X_y=True))
WINE = datasets.load_wine(return_X_y=True)
COUNTS = np.random.default_rng(0).integers(0, 3, len(Y))
EXACT = {"tol": 1e-13, "max_iter": 10**6}
GRID = {"alphas": 12, "cv": 3}
ESTIMATORS = [Lasso(), ElasticNet(), LassoCV(**GRID), SparseLogisticRegression()]
FURTHER = [
    ElasticNetCV(**GRID),
    MultiTaskLasso(),
    GroupLasso(),
    SparsePoissonRegression(0.01),
    SparseLogisticRegressionCV(Cs=[0.1, 1.0, 10.0], cv=3),
]
each_estimator = pytest.mark.parametrize("model", ESTIMATORS, ids=lambda e: type(e).__name__)
each_format = pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])


@pytest.fixture(autouse=True)
def _without_x64():
    with jax.enable_x64(False):
        yield


def target_for(model):
    return Y > 140 if isinstance(model, SparseLogisticRegression) else Y


def assert_same_fit(ours, theirs, tolerance):
    assert np.shape(ours.intercept_) == np.shape(theirs.intercept_)
    assert_array_equal(ours.coef_ != 0, theirs.coef_ != 0, strict=True)
    assert_allclose(ours.coef_, theirs.coef_, rtol=0, atol=tolerance * abs(theirs.coef_).max())
    assert_allclose(ours.intercept_, theirs.intercept_, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("model", ESTIMATORS + FURTHER, ids=lambda e: type(e).__name__)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.slow
def test_scikit_learns_checks(model):
    check_estimator(model)
    check_dataframe_column_names_consistency(type(model).__name__, model)


@pytest.mark.parametrize("weights", [None, COUNTS / 7], ids=["plain", "weighted"])
@pytest.mark.parametrize(
    "options", [{}, {"l1_ratio": 1.0}, {"positive": True}, {"fit_intercept": False}], ids=str
)
def test_elastic_net_is_scikit_learns(options, weights):
    ours = ElasticNet(5.0, **options).fit(X, Y, weights)
    assert_same_fit(ours, linear_model.ElasticNet(5.0, **options, **EXACT).fit(X, Y, weights), 1e-9)


def test_precision_follows_x_and_not_the_configuration(dtype):
    theirs = linear_model.Lasso(5.0, **EXACT).fit(X, Y)
    ours = Lasso(5.0).fit(X.astype(dtype), Y)
    assert_same_fit(ours, theirs, 1e-10 if dtype == np.float64 else 1e-4)
    assert ours.coef_.dtype == ours.predict(X.astype(dtype)).dtype == dtype
    assert jax.numpy.zeros(1).dtype == np.float32


def test_gap_bounds_the_documented_objective():
    def objective(model):
        return np.mean((Y - model.predict(X)) ** 2) / 2 + 0.1 * abs(model.coef_).sum()

    matrix = scipy.sparse.csc_array(X)
    with pytest.warns(UserWarning, match="did not converge"):
        rough = Lasso(0.1, max_iter=3).fit(matrix, Y)
    excess = objective(rough) - objective(linear_model.Lasso(0.1, **EXACT).fit(X, Y))
    assert 1e-6 < excess <= rough.dual_gap_
    assert Lasso(0.1, tol=1e-2).fit(matrix, Y).dual_gap_ <= 1e-2 * Y.var()


@pytest.mark.parametrize("targets", [1, 5])
def test_several_targets(targets):
    features, columns = X[:, 5:], X[:, :targets]
    ours = Lasso(0.05).fit(features, columns)
    theirs = linear_model.Lasso(0.05, **EXACT).fit(features, columns)
    assert_same_fit(ours, theirs, 1e-8)
    assert ours.predict(features).shape == theirs.predict(features).shape
    assert np.shape(ours.n_iter_) == np.shape(ours.dual_gap_) == np.shape(theirs.n_iter_)


def test_penalty_weights_rescale_free_and_bar(rng):
    weights = rng.uniform(0.5, 2, 10)
    theirs = linear_model.Lasso(5.0, **EXACT).fit(X / weights, Y)
    assert_allclose(Lasso(5.0, penalty_weights=weights).fit(X, Y).coef_, theirs.coef_ / weights)

    plain = linear_model.LinearRegression().fit(X[:, :3], Y)
    for alpha in (0.0, 5.0):
        ours = Lasso(alpha, penalty_weights=[0] * 3 + [np.inf] * 7).fit(X, Y)
        assert_allclose(ours.coef_, np.pad(plain.coef_, (0, 7)), rtol=1e-9)


@pytest.mark.parametrize("options", [{}, {"positive": True}, {"fit_intercept": False}], ids=str)
def test_cross_validation_is_scikit_learns(options):
    ours = LassoCV(**GRID, **options).fit(X, Y, COUNTS)
    theirs = linear_model.LassoCV(**GRID, **options, **EXACT).fit(X, Y, COUNTS)
    assert_allclose(ours.alphas_, theirs.alphas_, rtol=1e-12)
    assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-8)
    assert_allclose(ours.alpha_, theirs.alpha_, rtol=1e-12)
    assert_same_fit(ours, theirs, 1e-8)


def test_cross_validation_with_groups_and_given_alphas(dtype):
    groups, alphas = np.arange(len(Y)) % 7, np.geomspace(0.5, 50, 12)
    ours = LassoCV(alphas=alphas, cv=GroupKFold(3)).fit(X.astype(dtype), Y, groups=groups)
    folds = list(GroupKFold(3).split(X, Y, groups))
    theirs = linear_model.LassoCV(alphas=alphas, cv=folds, **EXACT).fit(X, Y)
    assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-8 if dtype == np.float64 else 1e-4)
    assert ours.alpha_ == theirs.alpha_


def test_cross_validation_with_no_penalty_among_the_alphas():
    alphas = np.append(np.geomspace(50, 0.5, 11), 0)
    ours = LassoCV(alphas=alphas, cv=3).fit(X, Y)
    options = {"cv": 3, "scoring": "neg_mean_squared_error"}
    plain = cross_val_score(linear_model.LinearRegression(), X, Y, **options)
    assert_allclose(ours.mse_path_[-1], -plain, rtol=1e-8)


def test_grid_starts_where_the_first_penalised_feature_enters():
    weights = [0, 1, 0, 2, np.inf, 3, 1, 1, 1, 1]
    top = LassoCV(**GRID, penalty_weights=weights).fit(X, Y).alphas_[0]
    fits = [Lasso(top * factor, penalty_weights=weights).fit(X, Y) for factor in (1.001, 0.99)]
    assert [np.count_nonzero(fit.coef_) for fit in fits] == [2, 3]


@each_estimator
def test_integer_weights_are_repeated_rows(model):
    y, rows = target_for(model), np.repeat(np.arange(len(Y)), COUNTS)
    weighted, repeated = clone(model), clone(model)
    if isinstance(model, LassoCV):
        for each, index in ((weighted, np.arange(len(Y))), (repeated, rows)):
            each.set_params(cv=[(index % 3 != k, index % 3 == k) for k in range(3)])
    assert_same_fit(weighted.fit(X, y, COUNTS), repeated.fit(X[rows], y[rows]), 1e-5)
    if isinstance(model, LassoCV):
        assert_allclose(weighted.alphas_, repeated.alphas_, rtol=1e-12)


@each_format
@pytest.mark.parametrize("model", [Lasso(0.0), ElasticNet(), LassoCV(**GRID)], ids=str)
def test_constant_data(model, form):
    weights = COUNTS / 7
    fit = clone(model).fit(form(np.full((200, 3), 0.1)), Y, weights)
    assert not fit.coef_.any()
    assert_allclose(fit.intercept_, np.average(Y, weights=weights))
    fit = clone(model).fit(form(X), np.full(200, 0.1), weights)
    assert not fit.coef_.any() and fit.intercept_ == 0.1


@pytest.mark.parametrize("ones", [100, 150])
@pytest.mark.slow
def test_constant_features_leave_the_log_odds(ones, dtype):
    fit = SparseLogisticRegression(np.inf).fit(np.full((200, 3), 0.1, dtype), np.arange(200) < ones)
    assert not fit.coef_.any()
    assert_allclose(fit.intercept_, np.log(ones / (200 - ones)), atol=1e-6)


@each_estimator
@pytest.mark.slow
def test_uncentred_sparse_is_dense(model):
    features = np.where(np.median(X, axis=0) < X, X, 0)
    features[:, 2] = X[:, 2] + 1e9  # a mean that dwarfs the spread
    matrix, y = scipy.sparse.csc_matrix(features), target_for(model)
    model = clone(model).set_params(tol=1e-12)
    assert_same_fit(clone(model).fit(matrix, y, COUNTS), model.fit(features, y, COUNTS), 1e-7)
    assert_array_equal(matrix.toarray(), features)


@pytest.mark.slow
def test_large_sparse_in_float32_is_never_dense(rng):
    """Large enough for working sets. Dense, it would take 400 MB."""
    matrix = scipy.sparse.random_array((5001, 20000), density=1e-3, rng=rng, format="csc")
    y = matrix[:, :30] @ rng.normal(size=30) + 3 + 0.01 * rng.normal(size=5001)
    tracemalloc.start()
    design = Design.of(matrix, np.full(5001, 1 / 5001), np.ones(5001), centre=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6 and design.A.working_sizes()
    ours = Lasso(3e-5, tol=1e-6).fit(matrix.astype(np.float32), y)
    assert_same_fit(ours, linear_model.Lasso(3e-5, tol=1e-9).fit(matrix, y), 1e-3)


def test_centred_operator_is_the_centred_matrix(rng):
    dense = rng.poisson(0.3, (20, 6)) + np.array([0, 0, 0, 0, 0, 5.0])
    shares = rng.dirichlet(np.ones(20))
    expected = np.sqrt(shares)[:, None] * (dense - shares @ dense)
    whole = scipy.sparse.csc_array(dense)
    halves = np.repeat(whole.data / 2, 2), np.repeat(whole.indices, 2), 2 * whole.indptr
    design = Design.of(scipy.sparse.csc_array(halves, dense.shape), shares, np.sqrt(shares), True)
    assert_allclose(design.means, shares @ dense)
    assert_allclose(design.A.squared_norms()[:6], np.sum(expected**2, axis=0))

    @jax.jit
    def matrices(A):
        part, _ = A.columns(jax.numpy.array([4, 1]))
        return jax.vmap(part.forward)(np.eye(2)), jax.vmap(part.adjoint)(np.eye(A.shape[0]))

    forward, adjoint = map(np.asarray, matrices(design.A))
    assert_allclose(forward.T[:20], expected[:, [4, 1]], atol=1e-6)
    assert_allclose(adjoint[:20], expected[:, [4, 1]], atol=1e-6)


@pytest.mark.parametrize(
    "data, options",
    [
        (CANCER, {}),
        (CANCER, {"fit_intercept": False, "class_weight": {0: 3.0}}),
        (WINE, {}),
        (WINE, {"l1_ratio": 0.5, "class_weight": "balanced"}),
    ],
)
@pytest.mark.filterwarnings("ignore:'C' was deprecated:FutureWarning")
@pytest.mark.slow
def test_logistic_is_scikit_learns(data, options, dtype):
    features, y = scale(data[0]), data[1]
    options = {"C": 0.05, "l1_ratio": 1.0} | options
    ours = SparseLogisticRegression(**options).fit(features.astype(dtype), y)
    theirs = linear_model.LogisticRegression(
        solver="saga", tol=1e-9, max_iter=10**5, random_state=0, **options
    ).fit(features, y)
    tolerance = 1e-5 if dtype == np.float64 else 2e-3
    assert_same_fit(ours, theirs, tolerance)
    assert_allclose(ours.predict_proba(features), theirs.predict_proba(features), atol=tolerance)
    assert ours.coef_.dtype == dtype


def test_logistic_is_optimal_on_unscaled_features(dtype):
    features, y = CANCER
    weights = np.array([0, np.inf] + [1] * 28)
    fit = SparseLogisticRegression(penalty_weights=weights).fit(features.astype(dtype), y)
    miss, coef = y - fit.predict_proba(features)[:, 1], fit.coef_[0]
    pull = miss @ (features - features.mean(axis=0))
    excess = np.where(coef == 0, abs(pull) - weights, abs(pull - np.copysign(weights, coef)))
    limit = len(y) * (1e-7 if dtype == np.float64 else 1e-5)
    assert np.all(excess < limit * features.std(axis=0)) and abs(miss.sum()) < limit
    assert coef[0] != 0 == coef[1]


def test_a_class_without_weight_goes_with_its_rows():
    features, y = scale(WINE[0]), WINE[1]
    weighted = SparseLogisticRegression(class_weight="balanced").fit(features, y, y != 1)
    removed = clone(weighted).fit(features[y != 1], y[y != 1])
    assert weighted.classes_.tolist() == [0, 2]
    assert_same_fit(weighted, removed, 1e-5)


@pytest.mark.parametrize("model", [Lasso(), SparseLogisticRegression()], ids=str)
def test_warm_start(model):
    model, y = clone(model).set_params(warm_start=True), target_for(model)
    cold = np.max(model.fit(X, y).n_iter_)
    assert np.max(model.fit(X, y).n_iter_) < cold / 4
    assert_same_fit(model.fit(X[:, :3], y), clone(model).fit(X[:, :3], y), 1e-12)


def test_a_warm_start_with_fewer_classes_is_cold():
    features, y = scale(WINE[0]), WINE[1]
    model = SparseLogisticRegression(warm_start=True).fit(features, y)
    assert_same_fit(model.fit(features, y > 0), clone(model).fit(features, y > 0), 1e-12)


def test_raw_quadratic_features_give_no_warning(dtype):
    features, y = (part[:250] for part in datasets.load_diabetes(return_X_y=True, scaled=False))
    features = PolynomialFeatures(include_bias=False).fit_transform(features[:, :6])
    fit = Lasso(1.0).fit(features.astype(dtype), y)
    value = np.mean((y - fit.predict(features)) ** 2) / 2 + abs(fit.coef_).sum()
    assert_allclose(value, 1668.048388, rtol=1e-9 if dtype == np.float64 else 1e-5)


def test_nearly_separable_classes_reach_the_minimum(dtype):
    features, y = (part[:100] for part in datasets.load_iris(return_X_y=True))
    fit = SparseLogisticRegression(C=1e6).fit(features.astype(dtype), y)
    losses = np.logaddexp(0, (1 - 2 * y) * fit.decision_function(features))
    assert_allclose(
        1e6 * losses.sum() + abs(fit.coef_).sum(),
        27.753,
        rtol=3e-3 if dtype == np.float32 else 1e-4,
    )
    with pytest.warns(ConvergenceWarning, match="separable"):
        SparseLogisticRegression(C=np.inf).fit(features, y)


def test_raw_multinomial_with_a_weak_penalty_reaches_the_minimum(dtype):
    features, y = WINE
    fit = SparseLogisticRegression(C=1e4).fit(features.astype(dtype), y)
    value = abs(fit.coef_).sum() - 1e4 * fit.predict_log_proba(features)[np.arange(len(y)), y].sum()
    assert_allclose(value, 96.801534, rtol=3e-3 if dtype == np.float32 else 1e-7)


def test_elastic_net_cross_validation_is_scikit_learns():
    options = GRID | {"l1_ratio": [0.5, 0.99]}
    ours = ElasticNetCV(**options).fit(X, Y)
    theirs = linear_model.ElasticNetCV(**options, **EXACT).fit(X, Y)
    assert_allclose(ours.alphas_, theirs.alphas_, rtol=1e-12)
    assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-7)
    assert ours.l1_ratio_ == theirs.l1_ratio_
    assert_same_fit(ours, theirs, 1e-7)


def test_metadata_is_routed_to_the_splitter():
    groups, options = np.arange(len(Y)) % 7, GRID | {"cv": GroupKFold(3)}
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(StandardScaler(), LassoCV(**options)).fit(X, Y, groups=groups)
        theirs = linear_model.LassoCV(**options, **EXACT).fit(scale(X), Y, groups=groups)
    assert_allclose(pipeline[-1].mse_path_, theirs.mse_path_, rtol=1e-8)
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        LassoCV().fit(X, Y, other=groups)


def test_scikit_learns_other_options_change_nothing():
    options = {"precompute": True, "copy_X": False, "selection": "random", "random_state": 1}
    fit = Lasso(5.0, n_jobs=2, verbose=1, **options).fit(X, Y, check_input=False)
    assert_array_equal(fit.sparse_coef_.toarray()[0], Lasso(5.0).fit(X, Y).coef_)


def test_multi_task_is_scikit_learns():
    features, targets = X[:, 3:], X[:, :3]
    ours = MultiTaskLasso(2.0).fit(features, targets)
    assert_same_fit(ours, linear_model.MultiTaskLasso(2.0, **EXACT).fit(features, targets), 1e-5)
    assert 0 < np.count_nonzero(ours.coef_[0]) < 7


def test_groups_in_every_form_agree_with_cvxpy():
    sizes, weights = [2, 2, 6], [1.0, 0.0, 2.0]
    lists = [[0, 1], [2, 3], [4, 5, 6, 7, 8, 9]]
    w, c = cp.Variable(10), cp.Variable()
    penalty = sum(p * cp.norm(w[g]) for p, g in zip(weights, lists, strict=True))
    least = cp.Problem(cp.Minimize(cp.sum_squares(X @ w + c - Y) / 400 + 50 * penalty)).solve()
    for groups in (sizes, lists, list("aabbcccccc")):
        fit = GroupLasso(groups, 50.0, weights=weights).fit(X, Y)
        w.value = fit.coef_
        assert_allclose(np.mean((fit.predict(X) - Y) ** 2) / 2 + 50 * penalty.value, least, 1e-7)
        assert not fit.coef_[:2].any()


@pytest.mark.parametrize(
    "model",
    [SparseLogisticRegression(), *(pytest.param(m, marks=pytest.mark.slow) for m in FURTHER[-2:])],
)
def test_a_selector_keeps_every_feature_that_is_not_zero(model):
    selector = SelectFromModel(model).fit(scale(CANCER[0]), CANCER[1])
    sizes = abs(selector.estimator_.coef_.ravel())
    assert np.any((sizes > 0) & (sizes < sizes.mean()))  # Its rule for other models drops these.
    assert_array_equal(selector.get_support(), sizes > 0)


@pytest.mark.slow
def test_poisson_ridge_is_scikit_learns():
    ours = SparsePoissonRegression(0.5, l1_ratio=0).fit(X, Y, COUNTS)
    theirs = linear_model.PoissonRegressor(alpha=0.5, solver="newton-cholesky", tol=1e-12)
    assert_same_fit(ours, theirs.fit(X, Y, COUNTS), 1e-5)
    assert_allclose(ours.score(X, Y), theirs.score(X, Y), rtol=1e-6)


@pytest.mark.slow
def test_logistic_cross_validation_is_a_grid_search():
    # SAGA stops before its intercept is right if all coefficients are zero, so no C is that small.
    features, y, Cs = scale(X), Y > 140, [0.05, 0.3, 100.0]
    options = {"cv": 3, "scoring": "neg_log_loss"}
    ours = SparseLogisticRegressionCV(Cs=Cs, **options).fit(features, y)
    saga = linear_model.LogisticRegression(l1_ratio=1, solver="saga", tol=1e-9, max_iter=10**5)
    theirs = GridSearchCV(saga.set_params(random_state=0), {"C": Cs}, **options).fit(features, y)
    assert_allclose(ours.scores_.mean(axis=(0, 1)), theirs.cv_results_["mean_test_score"], 1e-5)
    assert theirs.best_params_ == {"C": ours.C_}
    assert_same_fit(ours, theirs.best_estimator_, 1e-4)


def test_search_over_a_pipeline_compiles_nothing_new(caplog):
    frame = pd.DataFrame(X, columns=list("abcdefghij")).astype({"a": int})

    def search(model):
        grid = {"lasso__alpha": [1, 0.1, np.float32(10)]}
        return GridSearchCV(make_pipeline(StandardScaler(), model), grid, cv=3).fit(frame, Y)

    Lasso().fit(X, Y)
    with jax.log_compiles():
        ours = search(Lasso())
        ElasticNet(2, tol=1e-3, max_iter=500, penalty_weights=range(10)).fit(
            X[:77], Y[:77], COUNTS[:77]
        )
        assert "Compiling" not in caplog.text
        jax.jit(lambda: 0)()
        assert "Compiling" in caplog.text
    theirs = search(linear_model.Lasso(**EXACT))
    assert_allclose(*(each.cv_results_["mean_test_score"] for each in (ours, theirs)), rtol=1e-8)


@each_estimator
def test_one_warning_and_it_is_scikit_learns(model):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        clone(model).set_params(max_iter=1).fit(X, target_for(model))
    assert [(w.category, w.filename) for w in caught] == [(ConvergenceWarning, __file__)]
    assert "max_iter" in str(caught[0].message)


@pytest.mark.parametrize(
    "kind, name, value",
    [
        (Lasso, "alpha", -1.0),
        (Lasso, "alpha", np.nan),
        (Lasso, "alpha", [1.0, 2.0]),
        (Lasso, "tol", -1),
        (Lasso, "max_iter", 0),
        (Lasso, "positive", "yes"),
        (Lasso, "penalty_weights", [1.0]),
        (Lasso, "penalty_weights", [np.nan] * 10),
        (Lasso, "penalty_weights", "auto"),
        (ElasticNet, "l1_ratio", 2),
        (LassoCV, "eps", 0),
        (LassoCV, "alphas", 0),
        (LassoCV, "alphas", []),
        (LassoCV, "alphas", [1, -1]),
        (LassoCV, "cv", []),
        (ElasticNetCV, "l1_ratio", [0.5, 2]),
        (Lasso, "selection", "greedy"),
        (GroupLasso, "groups", 3),
        (GroupLasso, "groups", [[0, 1], [1, 2]]),
        (GroupLasso, "weights", [1.0]),
        (SparseLogisticRegressionCV, "Cs", [1, -1]),
        (SparseLogisticRegression, "C", 0),
        (SparseLogisticRegression, "class_weight", "even"),
        (SparseLogisticRegression, "class_weight", {0: -1}),
    ],
)
def test_bad_parameters_are_named(kind, name, value):
    with pytest.raises((ValueError, TypeError), match=rf"\b{name}\b"):
        kind(**{name: value}).fit(X, Y > 140)


def test_bad_data_is_named():
    with pytest.raises(ValueError, match="sample_weight must be finite and non-negative"):
        Lasso().fit(X, Y, COUNTS - 1)
    with pytest.raises(ValueError, match="cv has a fold"):
        LassoCV(**GRID).fit(X, Y, np.arange(len(Y)) > 100)
    with pytest.raises(ValueError, match="overflowed"):
        Lasso().fit(X.astype(np.float32), 1e30 * Y)
