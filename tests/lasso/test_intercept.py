"""Intercepts and free columns. Nearly all cases have one shape, and so share compiled programs."""

import copy
import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from sklearn.linear_model import ElasticNet

import jaxcomp as jc
from jaxcomp.linear_model.fit import arrays
from jaxcomp.operators.centred import centre
from tests.common import assert_certified, by_precision, objective, reference_lasso, status_of

M, N, LAM = 40, 12, 2.0
_rng = np.random.default_rng(0)
# Two full columns, eight with gaps, and two that are constant.
X = np.c_[
    _rng.normal(size=(M, 2)),
    (_rng.normal(size=(M, 8)) + 1) * (_rng.random((M, 8)) < 0.5),
    np.full((M, 2), [0.1, 2020.7]),
]
Y = X[:, :4] @ [1.0, -2.0, 1.5, 0.5] + 0.3 * _rng.normal(size=M)
FREE = {
    "ones": np.ones((M, 1)),
    "trend": np.c_[np.ones(M), np.linspace(0, 1, M)],
    "dummies": np.c_[np.ones(M), np.eye(3)[np.arange(M) % 3]],  # which are dependent
}

pytestmark = pytest.mark.filterwarnings("error::jaxcomp.ConvergenceWarning")
slow = pytest.mark.slow


def data(dtype, of_A=0.0, of_b=0.0):
    """With these means added to the full columns and to b."""
    return (X + of_A * (np.arange(N) < 2)).astype(dtype), (Y + of_b).astype(dtype)


def centred(array):
    array = np.asarray(array, np.result_type(array, float))
    return (array - array[0]) - (array - array[0]).mean(0)


def reference(A, b, lam=LAM, l2=0.0, positive=False):
    """scikit-learn's coefficients, with an intercept of its own."""
    model = ElasticNet((lam + l2) / len(b), l1_ratio=lam / (lam + l2), positive=positive, tol=1e-15)
    return model.fit(A.astype(float), b.astype(float)).coef_


def solve(A, b, lam=LAM, x0=0.0, **options):
    """Dense in float32 and sparse in float64, which compiles in half the time."""
    if b.dtype == np.float64:
        A = BCOO((A.ravel(), np.argwhere(np.ones(A.shape))), shape=A.shape)
    lam, x0 = (np.broadcast_to(a, N).astype(b.dtype) for a in (lam, x0))
    return jc.lasso(A, b, lam, x0=x0, **options)


def assert_close(x, expected, dtype):
    np.testing.assert_allclose(x, expected, rtol=0, atol=by_precision(dtype, 2e-4, 1e-7))


def check(solution, A, b, lam=LAM, **options):
    """It is certified, with a dual point that sums to zero and the best intercept for its x."""
    assert solution.x.dtype == solution.intercept.dtype == solution.dual.dtype == b.dtype
    assert_certified(solution, centred(A), centred(b), lam, **options)
    eps, wide = np.finfo(b.dtype).eps, np.result_type(b, float)
    u, x = np.asarray(solution.dual, wide), np.asarray(solution.x, wide)
    assert abs(u.sum()) <= 2 * eps * abs(u).sum()
    size = abs(b).mean() + abs(A).mean(0) @ abs(x)
    assert abs(complex(solution.intercept) - np.mean(b - A @ x)) <= 4 * eps * size


def member(solution, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], solution)


def multiply(x, A):
    return A @ x


def split_in_two(A):
    """A BCOO matrix that has every entry as two halves, out of order, and some padding."""
    places = np.random.default_rng(0).permutation(np.tile(np.argwhere(A), (2, 1)))
    halves = np.pad(A[tuple(places.T)] / 2, (0, 3), constant_values=7)
    return BCOO((halves, np.r_[places, [A.shape] * 3]), shape=A.shape)


FORMS = {
    "dense": lambda A: A,
    "scipy": scipy.sparse.csr_array,
    "bcoo": split_in_two,
    "operator": lambda A: jc.LinearOperator(multiply, A.shape[1], (A,)),
}


# The intercept


@pytest.mark.parametrize(("of_A", "of_b"), [(0, 0), (0, 1e3), (2e3, 1e6), (1e6, -1e3)])
@pytest.mark.parametrize("l2", [0.0, 3.0])
def test_matches_scikit_learn(of_A, of_b, l2, dtype):
    A, b = data(dtype, of_A, of_b)
    solution = solve(A, b, l2=l2, x0=1.0, intercept=True)
    check(solution, A, b, l2=l2)
    assert_close(solution.x, reference(A, b, l2=l2), dtype)


def test_weights_and_constant_columns(dtype):
    A, b = data(dtype, 2e3, 1e3)
    weights = np.r_[np.linspace(0.5, 4, N - 3), np.inf, 0, 0]
    solution = solve(A, b, weights, intercept=True)
    check(solution, A, b, weights)
    assert_close(solution.x[:-3], reference(A[:, :-3] / weights[:-3], b, 1.0) / weights[:-3], dtype)
    unpenalised = solve(A, b, 0.0, x0=1.0, intercept=True)
    assert_close(unpenalised.x, np.linalg.lstsq(centred(A), centred(b))[0], dtype)
    assert not solution.x[-3:].any() and not unpenalised.x[-2:].any()


@pytest.mark.parametrize("lam", [0.0, LAM])
def test_a_constant_b_is_all_intercept(lam, dtype):
    solution = solve(X.astype(dtype), np.full(M, 1234.567, dtype), lam, intercept=True)
    assert solution.intercept == dtype(1234.567) and solution.value == 0 and not solution.x.any()


def centred_in_full(form, A):
    """The centred matrix by both products, its squared column norms, and the means."""

    @jax.jit
    def formed(operator):
        C, means = centre(operator, A.dtype)
        rows, columns = (jnp.eye(size, dtype=A.dtype) for size in A.shape)
        return jax.vmap(C.forward)(columns).T, jax.vmap(C.adjoint)(rows), C.squared_norms(), means

    return formed(arrays.as_operator("A", FORMS[form](A), A[:, 0], None)[0])


@pytest.mark.parametrize("form", ["scipy", "bcoo", "operator"])
def test_centring_keeps_the_digits_of_the_spread(form):
    A, _ = data(np.float32, 0 if form == "operator" else 1e6)
    forward, adjoint, squares, means = centred_in_full(form, A)
    np.testing.assert_allclose([forward, adjoint], [centred(A)] * 2, rtol=0, atol=1e-6)
    np.testing.assert_allclose(means, A.astype(float).mean(0), rtol=3e-7, atol=1e-7)
    assert not (forward[:, -2:].any() or adjoint[:, -2:].any() or squares[-2:].any())
    if form == "scipy":  # The others have estimates.
        np.testing.assert_allclose(squares, np.sum(centred(A) ** 2, 0), rtol=1e-6)


@pytest.mark.parametrize("form", ["dense", "scipy", "operator"])
def test_one_row_leaves_nothing(form):
    *zeros, means = centred_in_full(form, X[:1])
    assert not any(map(np.any, zeros)) and np.array_equal(means, X[0])


@slow
def test_a_sparse_matrix_with_full_columns():
    A, b = data(np.float32, 1e5, 1e6)
    solution = jc.lasso(scipy.sparse.csc_array(A), b, LAM, intercept=True)
    check(solution, A, b)
    assert_close(solution.x, reference(A, b), np.float32)
    solution = jc.lasso(scipy.sparse.csc_array(A), b, 0.0, intercept=True)
    assert_close(solution.x, np.linalg.lstsq(centred(A), centred(b))[0], np.float32)
    assert not solution.x[-2:].any()


@slow
def test_an_operator_says_when_its_means_cost_too_many_digits():
    A, b = data(np.float32, 3, 1e6)
    solution = jc.lasso(FORMS["operator"](A), b, LAM, intercept=True)
    check(solution, A, b)
    assert_close(solution.x, reference(A, b), np.float32)
    A, b = data(np.float32, 1e5)
    with pytest.warns(jc.ConvergenceWarning, match="STALLED"):
        solution = jc.lasso(FORMS["operator"](A), b, LAM, intercept=True)
    found, best = (objective(centred(A), centred(b), LAM, x) for x in (solution.x, reference(A, b)))
    assert found - best <= solution.gap


@slow
def test_complex_data_and_its_derivative(rng):
    Q = np.linalg.qr(centred(rng.normal(size=(8, 3)) + 1j * rng.normal(size=(8, 3))))[0]
    means = np.array([5j, 2, 1 - 1j])
    A, b = Q + means, Q @ [3 + 4j, 0.5j, -2] + (7 - 9j)
    fit = functools.partial(jc.lasso, scipy.sparse.csc_array(A), b, intercept=True)
    solution, slope = jax.jvp(fit, (1.0,), (1.0,))
    check(solution, A, b, 1.0)
    assert_close(solution.x, [2.4 + 3.2j, 0, -1], float)
    assert_close(slope.intercept, means @ [0.6 + 0.8j, 0, -1], float)


@slow
def test_a_path_starts_at_the_centred_lam_max():
    A, b = data(np.float32, 2e3, 1e5)
    path = jc.lasso_path(scipy.sparse.csc_array(A), b, num=4, intercept=True)
    np.testing.assert_allclose(path.lams[0], abs(centred(b) @ centred(A)).max(), rtol=1e-6)
    assert not path.x[0].any()
    for index, lam in enumerate(path.lams.tolist()):
        check(member(path, index), A, b, lam)
        assert_close(path.x[index], reference(A, b, lam), np.float32)


@pytest.mark.parametrize(
    ("form", "dtype"), [("dense", np.float64), pytest.param("bcoo", np.float32, marks=slow)]
)
def test_derivatives_match_finite_differences(form, dtype, rng):
    A, b = data(dtype, 100, 1e3)
    point = A, b, dtype(LAM), dtype(0.5)
    direction = [np.asarray(rng.normal(size=np.shape(p)) * (p != 0), dtype) for p in point]
    places, positive = np.nonzero(A), form == "dense"
    method = jc.Fista() if positive else None

    def fit(A, b, lam, l2):
        A = A if form == "dense" else BCOO((A[places], np.transpose(places)), shape=A.shape)
        solution = jc.lasso(
            A,
            b,
            lam,
            l2=l2,
            intercept=True,
            positive=positive,
            method=method,
            tol=1e-15 if positive else None,
        )
        return jnp.r_[solution.x, solution.intercept / 100, solution.value, solution.dual]

    def expected(t):
        A, b, lam, l2 = (p + t * d.astype(float) for p, d in zip(point, direction, strict=True))
        x = reference(A, b, lam, l2, positive)
        c = np.mean(b - A @ x)
        return np.r_[x, c / 100, objective(A, b - c, lam, x, l2), b - A @ x - c]

    @jax.jit
    def both_modes(point, direction, weights):
        _, linear = jax.linearize(fit, *point)
        return linear(*direction), jax.linear_transpose(linear, *point)(weights)

    weights = rng.normal(size=N + 2 + M).astype(dtype)
    slope, gradients = both_modes(point, direction, weights)
    differences = (expected(1e-5) - expected(-1e-5)) / 2e-5
    close = functools.partial(np.testing.assert_allclose, rtol=by_precision(dtype, 1e-3, 1e-6))
    close(slope, differences, atol=by_precision(dtype, 1e-4, 1e-6))
    close(sum(map(np.vdot, gradients, direction)), weights @ differences)


def test_a_batch_shares_its_matrix():
    """The program has the side of each platform, and so both kinds of batching."""
    fit = functools.partial(jc.lasso, X, intercept=True)
    program = str(jax.make_jaxpr(jax.vmap(fit))(np.ones((7, M)), np.ones((7, N))))
    assert f"[7,{M}]" in program and f"7,{M},{N}]" not in program and f"{M},{N},7]" not in program


@slow
def test_sharded_rows():
    A, b = data(np.float32, 2e3, 1e5)
    rows = NamedSharding(jax.make_mesh((4,), ("d",), axis_types=(AxisType.Explicit,)), P("d"))
    solution = solve(*jax.device_put((A, b), rows), intercept=True)
    assert solution.dual.sharding.spec == P("d")
    check(jax.device_get(solution), A, b)


def test_intercept_must_be_a_boolean():
    with pytest.raises(TypeError, match="intercept"):
        jc.lasso(X, Y, LAM, intercept=1.5)


def test_a_non_finite_entry_is_named():
    with pytest.raises(ValueError, match=r"\bA\b"):
        solve(np.where(np.eye(M, N), np.inf, X).astype(np.float32), np.float32(Y), intercept=True)


# Free columns


def with_free(name, size, dtype, lam=LAM, signal=1.0):
    """A, whose last columns are free and explain about `size` of b; b; lam; the other columns."""
    F = FREE[name]
    k = N - F.shape[1]
    A = np.c_[np.c_[X[:, :-2], np.zeros((M, 2))][:, :k], F].astype(dtype)
    b = signal * Y + size * A[:, k:] @ np.linspace(1, 2, N - k)
    return A, b.astype(dtype), np.where(np.arange(N) < k, lam, 0).astype(dtype), k


def beside(F, A, b, lam=LAM, **options):
    """The coefficients of A when the columns F are projected out."""
    P = np.eye(M) - F @ np.linalg.pinv(F.astype(float))
    return (
        reference_lasso(P @ A, P @ b, lam, **options) if lam else np.linalg.lstsq(P @ A, P @ b)[0]
    )


@pytest.mark.parametrize("name", FREE)
@pytest.mark.parametrize("lam", [LAM, 0.0])
@pytest.mark.parametrize("x0", [0.0, 1.0])
def test_free_columns_do_not_loosen_the_tolerance(name, lam, x0, dtype):
    A, b, weights, k = with_free(name, by_precision(dtype, 1e3, 1e7), dtype, lam)
    solution = solve(A, b, weights, x0)
    assert_certified(solution, A, b, weights)
    assert_close(solution.x[:k], beside(A[:, k:], A[:, :k], b, lam), dtype)
    assert solution.intercept == 0 and solution.intercept.dtype == dtype
    if lam:
        assert solution.gap <= by_precision(dtype, 1e-5, 1e-8) * Y @ Y / 2


def test_a_mean_beyond_the_dtype_stalls_with_the_right_coefficients():
    A, b, weights, k = with_free("ones", 1e6, np.float32)
    with pytest.warns(jc.ConvergenceWarning, match="STALLED"):
        solution = solve(A, b, weights)
    x = reference(A[:, :k], b)
    assert_close(solution.x[:k], x, np.float32)
    best = objective(centred(A[:, :k]), centred(b), LAM, x)
    assert objective(A, b, weights, solution.x) - best <= solution.gap


@pytest.mark.parametrize("name", FREE)
@pytest.mark.parametrize(("lam", "l2"), [(LAM, 0), (0, 0), (LAM, 1e-3), (LAM, 1)])
def test_free_columns_may_explain_all_of_b(name, lam, l2, dtype):
    A, b, weights, _ = with_free(name, 1e3, dtype, lam, signal=0)
    assert_certified(solve(A, b, weights, l2=l2), A, b, weights, l2)


@slow
def test_a_scalar_weight_of_zero():
    for signal in (1, 0):
        A, b, _, k = with_free("ones", 1e3, np.float32, signal=signal)
        solution = jc.lasso(A, b, 0.0, method=jc.Fista())
        assert_close(solution.x[:k], beside(A[:, k:], A[:, :k], b, 0), np.float32)


@slow
def test_a_method_with_free_columns_that_must_be_positive():
    """The trend falls, so its column explains nothing. The mean is still not counted."""
    A, b, weights, k = with_free("trend", 0, np.float64)
    b += 1e3 - 3 * A[:, -1]
    solution = jc.lasso(A, b, weights, positive=True, method=jc.Fista())
    assert solution.x[-1] == 0 and solution.gap <= 1e-8 * np.sum(centred(b) ** 2) / 2
    assert_close(solution.x[:k], reference(A[:, :k], b, positive=True), np.float64)


@slow
def test_a_path_whose_free_columns_change():
    A, b, weights, k = with_free("ones", 1e3, np.float32)
    lams = np.stack([4 * weights, weights, np.where(weights, 1e6, np.inf), weights / 2])
    path = jc.lasso_path(scipy.sparse.csc_array(A), b, lams)
    assert status_of(member(path, 2)) == jc.Status.CONVERGED and not path.x[2].any()
    for index in (0, 1, 3):
        assert_close(path.x[index, :k], reference(A[:, :k], b, float(lams[index, 0])), np.float32)


# Solutions from before there was an intercept


@pytest.mark.parametrize(("kind", "shape"), [(jc.LassoSolution, ()), (jc.LassoPath, (3,))])
def test_older_solutions_open(kind, shape):
    fields = [np.ones((*shape, 2), np.float32), *range(11 + len(shape))]
    built = kind(*fields)
    assert built.infeasibility == 10 and built.intercept is None
    assert kind is jc.LassoSolution or built.lams == 11
    stored = copy.copy(built)
    del vars(stored)["intercept"]
    opened = jax.tree.map(lambda leaf: leaf, pickle.loads(pickle.dumps(stored)))
    np.testing.assert_array_equal(opened.intercept, np.zeros(shape, np.float32), strict=True)


# Last, because the platform lasts to the end of the module, and clears compiled programs.


@slow
@pytest.mark.parametrize(
    ("platform", "batching"),
    [("cpu", "sequential"), ("accelerator", "wide")],
    indirect=["platform"],
)
def test_a_batch_with_a_failed_member(platform, batching):
    """Members differ in b and in which columns are free."""
    A, b = data(np.float32, 2e3)
    signals = np.float32([b + 1e6, 1e3 * X[:, 2] - b, b * np.nan])
    lams = np.full((3, N), LAM, np.float32)
    lams[1, 2] = 0

    def total(A):
        fit = functools.partial(jc.lasso, A, intercept=True, batching=batching)
        solutions = jax.vmap(fit)(signals, lams)
        return solutions.intercept[:2].sum(), solutions

    gradient, solutions = jax.jit(jax.grad(total, has_aux=True))(A)
    assert solutions.status.tolist() == [0, 0, jc.Status.NON_FINITE]
    check(member(solutions, 0), A, signals[0])
    assert_close(solutions.x[0], reference(A, signals[0]), np.float32)
    others = np.arange(N) != 2
    expected = beside(np.c_[np.ones(M), A[:, 2]], centred(A[:, others]), signals[1])
    assert_close(solutions.x[1, others], expected, np.float32)
    # Adding t to a column takes t times its coefficient from the intercept.
    np.testing.assert_allclose(gradient.sum(0), -solutions.x[:2].sum(0), rtol=1e-3, atol=1e-2)
