"""`glm` beside a conic solver and scikit-learn. Tests share shapes, since each costs seconds."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy import special
from sklearn import linear_model

import jaxcomp as jc
from jaxcomp import losses
from tests.common import by_precision, counting_compilations, status_of
from tests.glm.reference import PENALTIES, M, N, conic, mean_loss, objective, sample

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
slow = functools.partial(pytest.param, marks=pytest.mark.slow)
F32, F64 = np.float32, np.float64
ONES, ZEROS = np.ones(M), np.zeros(M)


def logistic(X, y, lam, weights=ONES, offset=ZEROS):
    penalty = jc.prox.l1(lam + np.zeros(N))
    return jc.glm(losses.logistic, F32(X), y, penalty, sample_weight=weights, offset=offset)


def assert_optimal(fit, loss, name, weight, data, intercept=True):
    """The gap is small and true, and `value` is φ at the answer."""
    dtype, penalty = fit.x.dtype, PENALTIES[name][0](weight)
    best = conic(loss, name, weight, *data, intercept)[1]
    value, eps = objective(loss, penalty, fit, *data), np.finfo(dtype).eps
    X, y, weights, offset = data
    null = mean_loss(loss, offset + 0 * y, y, weights) - best
    rounding = 1e-9 + 32 * eps * abs(best)
    assert status_of(fit) == jc.Status.CONVERGED and fit.intercept.dtype == dtype
    # Rounding the intercept of uncentred columns moves every score.
    blur = (eps * (abs(X) @ abs(fit.x) + abs(fit.intercept))).max() ** 2 * np.max(abs(y) + 1)
    assert (
        value - best <= min(fit.gap, by_precision(dtype, 1e-5, 1e-8) * abs(null)) + rounding + blur
    )
    assert abs(fit.value - value) <= rounding + blur


@pytest.mark.parametrize(
    ("loss", "name", "outputs", "dtype"),
    [
        ("logistic", "l1", (), F32),
        ("multinomial", "rows", (3,), F32),
        slow("poisson", "sparse_groups", (), F64),
        slow("huber", "elastic_net", (), F32),
        slow("poisson", "l1", (), F32),
        slow("gamma", "groups", (), F32),
        slow("gamma", "l1", (), F64),
        slow("squared_hinge", "non_negative", (), F32),
        slow("least_squares", "rows", (3,), F64),
        slow("multinomial", "elastic_net", (3,), F64),
        slow("negative_binomial", "ridge_weights", (), F32),
        slow("tweedie", "l1", (), F32),
        slow("least_squares", "box", (), F64),
        slow("least_squares", "ridge_weights", (), F32),
        slow("poisson", "boxed_net", (), F32),
    ],
)
def test_losses_and_penalties_on_plain_and_raw_columns(loss, name, outputs, dtype):
    for seed in range(8):
        X, y, weights, offset = data = sample(loss, seed, outputs, raw=seed % 2 == 1)
        weight = [0.05, 0.01, 0.002][seed % 3] + (np.zeros(N) if name == "l1" else 0)
        penalty, given = PENALTIES[name][0](weight), {"sample_weight": weights, "offset": offset}
        fit = jc.glm(getattr(losses, loss), X.astype(dtype), y, penalty, **given)
        assert_optimal(fit, loss, name, weight, data)


@pytest.mark.parametrize("dtype", [slow(F32), slow(F64)])
def test_a_lone_coefficient_is_as_accurate_as_the_tolerance(dtype):
    # The gap is then the square of the error. By symmetry, 1 − σ(x) = lam.
    X, y, tol = np.array([[-1], [1]], dtype), np.array([0, 1]), by_precision(dtype, 1e-5, 1e-11)
    solve = jax.jit(lambda lam: jc.glm(losses.logistic, X, y, jc.prox.l1(lam), tol=tol))
    for lam in np.linspace(0.1, 0.4, 13, dtype=dtype):
        assert abs(solve(lam).x[0] + special.logit(lam)) <= 10 * tol


@pytest.mark.parametrize("loss", ["gamma", "squared_hinge"])
def test_a_loss_is_its_definition(loss, rng):
    (X, y, weights, _), x = sample(loss), rng.normal(size=N)
    expected = mean_loss(loss, X @ x + 0.5, y, weights)
    labels = 2 * y - 1 if loss == "squared_hinge" else y
    np.testing.assert_allclose(getattr(losses, loss)((x, 0.5), X, labels, weights), expected)


def test_the_dual_point_is_feasible_and_proves_the_gap():
    X, y, weights, offset = sample("logistic")
    fit, shares = logistic(X, y, 0.01, weights, offset), weights / weights.sum()
    u = np.asarray(fit.dual, float)
    assert (
        abs(u.sum()) < 1e-7 and abs(u @ X).max() <= 0.01 * (1 + 1e-5) and not u[shares == 0].any()
    )
    p = y - u / np.where(shares > 0, shares, 1)
    bound = shares @ (special.entr(p) + special.entr(1 - p)) - u @ offset
    assert -1e-7 <= fit.value - bound <= fit.gap + 1e-7


def test_free_barred_constant_and_duplicate_columns():
    X, y, weights, offset = sample("logistic", 1)
    X, lam = X.copy(), np.full(N, 0.02)
    X[:, 2], X[:, 3], X[:, 4] = 7.7, X[:, 5], np.where(weights > 0, 0.3, X[:, 4])
    lam[[0, 2, 4]], lam[1] = 0, np.inf
    fit, kept = logistic(X, y, lam, weights, offset), [0, *range(5, N)]
    best = conic("logistic", "l1", lam[kept], X[:, kept], y, weights, offset)[1]
    assert fit.converged and abs(fit.value - best) < 1e-6 and not fit.x[np.array([1, 2, 4])].any()


def test_a_strong_penalty_leaves_the_log_odds():
    X, y, *_ = sample("logistic")
    fit = logistic(X, y, 1.0)
    assert fit.converged and fit.num_steps == 0 and not fit.x.any()
    np.testing.assert_allclose(fit.intercept, special.logit(y.mean()), rtol=1e-5)


def test_no_penalty_is_scikit_learns_fit():
    for seed in range(4):
        X, y, *_ = sample("logistic", seed, raw=True)
        X = X * (np.arange(N) < 4)
        fit, Z = logistic(X, y, 0.0), (X[:, :4] - X[:, :4].mean(0)) / X[:, :4].std(0)
        model = linear_model.LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12)
        z = model.fit(Z, y).decision_function(Z)
        assert fit.converged and abs(fit.value - mean_loss("logistic", z, y, ONES)) < 1e-6


@pytest.mark.parametrize("kind", ["all rows", "some rows", "one class"])
def test_separable_classes_have_no_minimum(kind):
    X, y, *_ = sample("logistic")
    X, lam = X.copy(), np.where(np.arange(N) < 2, 0, 0.01)
    if kind == "some rows":
        X[:, 0] = (y == 1) & (np.arange(M) < 10)
    y = {"all rows": 1.0 * (X[:, 0] > X[:, 1]), "one class": ONES}.get(kind, y)
    with pytest.warns(jc.ConvergenceWarning, match="no minimum.*separable"):
        fit = logistic(X, y, lam)
    assert status_of(fit) == jc.Status.NO_MINIMUM
    assert kind == "some rows" or np.all((X @ fit.x + fit.intercept > 0) == y)
    assert kind == "one class" or logistic(X, y, 1e-4).converged


def test_new_data_compiles_nothing_and_a_solution_pickles():
    logistic(*sample("logistic")[:2], 0.01)
    with counting_compilations() as compilations:
        fit = logistic(*sample("logistic", 3)[:2], 0.03)
    assert not compilations
    jax.tree.map(np.testing.assert_array_equal, pickle.loads(pickle.dumps(fit)), fit)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"y": 2 * ONES}, ValueError, "y must be between 0 and 1"),
        ({"y": -ONES, "loss": losses.poisson}, ValueError, "y must be finite and non-negative"),
        ({"y": ZEROS, "loss": losses.gamma}, ValueError, "y must be finite and positive"),
        ({"sample_weight": 1e-50 * ONES}, ValueError, "sample_weight must be .* in float32"),
        ({"offset": 1e50 * ONES}, ValueError, "offset must be finite in float32"),
        ({"y": ONES / 2, "loss": losses.multinomial}, ValueError, "y must be a whole number"),
        ({"y": np.arange(M) % 2 + 1, "loss": losses.multinomial}, ValueError, "every label from 0"),
        ({"y": ONES[1:]}, ValueError, "y must have a row for each"),
        ({"sample_weight": -ONES}, ValueError, "sample_weight must be finite, non-negative"),
        ({"sample_weight": ZEROS}, ValueError, "sample_weight must be"),
        ({"offset": ONES[1:]}, ValueError, "offset must have shape"),
        ({"offset": ONES * np.nan}, ValueError, "offset must be finite"),
        ({"x0": ONES}, ValueError, "x0 must have shape"),
        ({"X": np.full((M, N), np.nan, F32)}, ValueError, "X must be finite"),
        ({"X": np.ones((M, N), complex)}, TypeError, "X must be real"),
        ({"loss": np.square}, TypeError, "loss must be one of"),
        ({"penalty": 0.1}, TypeError, "penalty"),
        ({"penalty": jc.prox.l1}, TypeError, r"as `prox.l1\(0.1\)` returns"),
        ({"penalty": jc.prox.l1(np.ones(3))}, ValueError, "weight has shape"),
        ({"tol": -1.0}, ValueError, "tol must be"),
    ],
)
def test_bad_input_is_named(changes, error, message):
    X, y, *_ = sample("logistic")
    given = {"loss": losses.logistic, "X": F32(X), "y": y, "penalty": jc.prox.l1(np.ones(N))}
    with pytest.raises(error, match=message):
        jc.glm(**given | {"sample_weight": ONES, "offset": ZEROS} | changes)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:overflow encountered")
@pytest.mark.parametrize("x64", [False, True])
def test_a_target_beyond_the_range_of_float32_is_named(x64):
    X = F32([[0], [1], [2]])
    for extreme in (1e-50, 1e-40, 1e50):
        with jax.enable_x64(x64), pytest.raises(ValueError, match=r"^y must be .* in float32"):
            jc.glm(losses.gamma, X, np.array([1, extreme, 2]))


@pytest.mark.parametrize("kind", ["dense", slow("sparse"), slow("operator")])
def test_working_sets_agree_with_liblinear(kind, rng):
    X = rng.normal(size=(300, 2000)) * (rng.random((300, 2000)) < 0.2) + (np.arange(2000) < 3)
    y = 1.0 * (X[:, :20] @ rng.normal(size=20) + rng.logistic(size=300) > 0)
    model = linear_model.LogisticRegression(C=0.3, l1_ratio=1, solver="liblinear", tol=1e-10)
    model.set_params(fit_intercept=False, max_iter=10_000, random_state=0)
    expected = model.fit(X, y).coef_[0]
    A = {"sparse": scipy.sparse.csr_array(X), "operator": jc.LinearOperator(_times, 2000, (X,))}
    options = {"intercept": False, "history": True, "max_steps": 5000}
    fit = jc.glm(losses.logistic, A.get(kind, X), y, jc.prox.l1(1 / 90), **options)
    assert fit.converged and fit.intercept == 0
    np.testing.assert_allclose(fit.x, expected, atol=1e-5)
    values = fit.history.value[: fit.num_steps]
    assert np.all(np.diff(values) <= 1e-14) and values[-1] == fit.value


def _times(x, X):
    return X @ x


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rows", "labels"])
def test_working_sets_of_groups_meet_the_optimality_conditions(name, rng):
    X = rng.normal(size=(300, 1200)) * (rng.random((300, 1200)) < 0.3) + 5 * (np.arange(1200) < 3)
    Y = rng.poisson(np.exp((X - X.mean(0))[:, :8] @ rng.normal(size=(8, 2)) / 3))
    by_rows = name == "rows"
    labels = np.arange(2400).reshape(1200, 2) // (2 if by_rows else 6)
    penalty = jc.prox.group_lasso(0.15, axis=1) if by_rows else jc.prox.group_lasso(0.25, labels)
    fit = jc.glm(losses.poisson, scipy.sparse.csc_array(X) if by_rows else X, Y, penalty)
    r = (Y - np.exp(X @ fit.x + fit.intercept)) / 300
    assert fit.converged and abs(r.sum(axis=0)).max() < 1e-12 and 4 < np.count_nonzero(fit.x) < 600
    np.testing.assert_allclose(penalty.prox(fit.x + X.T @ r, 1.0), fit.x, atol=1e-7)


@pytest.mark.slow
def test_any_other_penalty_is_solved_without_a_gap():
    for seed in range(3):
        X, y, weights, offset = data = sample("gamma", seed, raw=seed == 1)
        ball = PENALTIES["ball"][0](0.02)
        fit = jc.glm(losses.gamma, X, y, ball, sample_weight=weights, offset=offset)
        assert fit.gap == np.inf
        assert_optimal(fit, "gamma", "ball", 0.02, data)


@pytest.mark.slow
def test_a_users_loss_has_a_path():
    X, y, *_ = sample("logistic")
    own = losses.pointwise(lambda z, y: jnp.logaddexp(0, z) - y * z)
    path = jc.glm_path(own, X, y, jc.prox.l1(), num=4, ratio=0.1)
    np.testing.assert_allclose(path.scales[0], abs((y - y.mean()) @ X).max() / M, rtol=1e-7)
    assert path.converged.all() and np.all(path.gap == np.inf)
    for scale, value in zip(np.asarray(path.scales), path.value, strict=True):
        assert abs(value - conic("logistic", "l1", scale, X, y, ONES, ZEROS)[1]) < 1e-8


@pytest.mark.parametrize("name", ["l1", slow("sparse_groups")])
def test_a_path_starts_where_the_first_coefficient_enters(name):
    X, y, weights, offset = data = sample("poisson", 2)
    options = {"sample_weight": weights, "offset": offset, "num": 5, "ratio": 0.99**4}
    penalty = PENALTIES[name][0](1.0)
    close = jc.glm_path(losses.poisson, X, y, penalty, **options)
    assert not close.x[0].any() and close.x[1].any()
    path = jc.glm_path(losses.poisson, X, y, penalty, **options | {"ratio": 0.01})
    for index, scale in enumerate(np.asarray(path.scales)):
        fit = jax.tree.map(lambda leaf, index=index: leaf[index], path)
        assert_optimal(fit, "poisson", name, scale, data)


@pytest.mark.slow
def test_huber_with_groups_proves_its_gap_when_few_samples_are_curved(dtype):
    # Nearly all residuals are in the tails, where the loss is straight.
    for seed in range(12):
        X, y, *_ = sample("least_squares", seed)
        y, weight = F32(1000 * (y - 1000)).astype(float), [0.05, 0.002][seed % 2]
        fit = jc.glm(losses.huber, X.astype(dtype), y, PENALTIES["groups"][0](weight))
        assert_optimal(fit, "huber", "groups", weight, (X, y, ONES, ZEROS))
