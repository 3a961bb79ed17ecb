"""One problem at a time. Cases share a few shapes, so that they share compiled programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from sklearn.datasets import load_diabetes

import jaxcomp as jc
from tests.common import (
    assert_certified,
    by_precision,
    counting_compilations,
    objective,
    on_platforms,
    reference_lasso,
    regression,
    status_of,
)

pytestmark = on_platforms("cpu", "accelerator", "wide")

WIDE, TALL = regression(20, 50), regression(50, 20)


def solve(A, b, lam, dtype=np.float64, x0=0.0, **options):
    """Always with weights and a start, for the sake of one program for each shape."""
    n = A.shape[1]
    lam, x0 = (np.broadcast_to(a, n).astype(dtype) for a in (lam, x0))
    return jc.lasso(A.astype(dtype), b.astype(dtype), lam, x0=x0, **options)


def solve_and_certify(A, b, lam, dtype=np.float64, x0=0.0, **options):
    solution = solve(A, b, lam, dtype, x0, **options)
    assert solution.x.dtype == solution.gap.dtype == solution.dual.dtype == dtype
    assert_certified(solution, A.astype(dtype), b.astype(dtype), np.asarray(lam, dtype), **options)
    return solution


def assert_close(x, expected, dtype):
    atol = by_precision(dtype, 2e-4, 1e-8) * np.max(abs(expected))
    np.testing.assert_allclose(x, expected, rtol=0, atol=atol)


@pytest.mark.parametrize("problem", [WIDE, TALL], ids=["wide", "tall"])
@pytest.mark.parametrize(("lam", "l2"), [(0.3, 0.0), (0.01, 0.0), (0.1, 0.5), (0.1, 1e-9)])
def test_matches_scikit_learn(problem, lam, l2, dtype):
    solution = solve_and_certify(*problem, lam, dtype, l2=l2)
    assert_close(solution.x, reference_lasso(*problem, lam, l2), dtype)


def test_positive(dtype):
    solution = solve_and_certify(*TALL, 0.05, dtype, x0=-1.0, positive=True)
    assert_close(solution.x, reference_lasso(*TALL, 0.05, positive=True), dtype)
    solution = solve_and_certify(*TALL, 0.0, dtype, positive=True)
    assert_close(solution.x, scipy.optimize.nnls(*TALL)[0], dtype)


@pytest.mark.parametrize("seed", range(25))
def test_random_problems_are_certified(seed, dtype):
    """Correlated, duplicate, zero and badly scaled columns; free and barred ones; any start."""
    rng = np.random.default_rng(seed)
    m, n = [(20, 50), (50, 20)][seed % 2]
    A = rng.normal(size=(m, n)) + rng.choice([0, 3]) * rng.normal(size=(m, 1))
    A[:, 1], A[:, 2], A[:, 3] = A[:, 0], 0, 1
    scales = 10.0 ** (rng.choice([0, 6]) * rng.uniform(-1, 1, n))
    A, b = A * scales, rng.normal(size=m)
    lam = (
        10 ** rng.uniform(-1.5, 0.5)
        * scales
        * rng.choice([1, 2, 0, np.inf], n, p=[0.7, 0.1, 0.1, 0.1])
    )
    x0 = rng.normal(size=n) / scales * (rng.random(n) < rng.choice([0, 0.3, 1]))
    solution = solve_and_certify(A, b, lam, dtype, x0)
    assert np.all(solution.x[np.isinf(lam)] == 0) and solution.x[2] == 0


@pytest.mark.parametrize("case", ["lam_max", "above", "infinite", "b=0", "A=0", "all zero"])
def test_zero_solutions_are_exact(case, dtype):
    A, b = (a.astype(dtype) for a in WIDE)
    lam_max = np.max(abs(b @ A))
    A, b, lam = {
        "lam_max": (A, b, lam_max),
        "above": (A, b, 2 * lam_max),
        "infinite": (A, b, np.inf),
        "b=0": (A, 0 * b, 0.1),
        "A=0": (0 * A, b, 0.1),
        "all zero": (0 * A, 0 * b, 0.0),
    }[case]
    for x0 in (0.0, 1.0) if case != "lam_max" else (0.0,):
        np.testing.assert_array_equal(solve_and_certify(A, b, lam, dtype, x0).x, 0)


def test_without_l1_it_is_least_squares_or_ridge(dtype):
    A, b = TALL
    assert_close(solve_and_certify(A, b, 0.0, dtype).x, np.linalg.lstsq(A, b)[0], dtype)
    A, b = WIDE
    assert_close(A @ np.asarray(solve_and_certify(A, b, 0.0, dtype).x), b, dtype)
    ridge = np.linalg.solve(A.T @ A + 0.3 * np.eye(50), A.T @ b)
    assert_close(solve_and_certify(A, b, 0.0, dtype, l2=0.3).x, ridge, dtype)


def test_a_free_column_is_an_intercept(dtype):
    A, b = TALL[0].copy(), TALL[1] + 3
    A[:, 0] = 1
    expected = reference_lasso(A[:, 1:] - A[:, 1:].mean(0), b - b.mean(), 0.1)
    assert_close(solve_and_certify(A, b, np.r_[0, np.full(19, 0.1)], dtype).x[1:], expected, dtype)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_scaling(factor, dtype):
    (A, b), x = WIDE, reference_lasso(*WIDE, 0.1)
    assert_close(solve_and_certify(A, b * factor, 0.1 * factor, dtype).x, x * factor, dtype)
    assert_close(solve_and_certify(A * factor, b, 0.1 * factor, dtype).x, x / factor, dtype)
    assert_close(solve_and_certify(A * factor, b * factor, 0.1 * factor**2, dtype).x, x, dtype)


@pytest.mark.filterwarnings("ignore::jaxcomp.ConvergenceWarning")
@pytest.mark.parametrize(("of_A", "of_b"), [(1e20, 1), (1, 1e-20), (1, 1e20), (1e-25, 1)])
def test_data_whose_squares_leave_the_range_is_flagged(of_A, of_b):
    A, b = WIDE
    assert not solve(A * of_A, b * of_b, 0.1 * of_A * of_b, np.float32).converged


def test_a_tiny_signal_below_the_threshold_is_exactly_zero():
    solution = solve(WIDE[0], WIDE[1] * 1e-20, 0.1, np.float32)
    assert solution.converged and not solution.x.any()


def test_tiny_lam_on_noiseless_data_and_a_full_support(rng):
    A, x = WIDE[0], np.r_[1.0, -2.0, 3.0, np.zeros(47)]
    np.testing.assert_allclose(solve_and_certify(A, A @ x, 1e-7).x, x, atol=1e-5)
    assert np.count_nonzero(solve_and_certify(A, rng.normal(size=20), 1e-5).x) == 20


@pytest.mark.parametrize("shape", [(1, 5), (5, 1)])
def test_one_row_or_one_column(shape):
    A, b = regression(*shape)
    solution = jc.lasso(A, b, 0.01)
    assert_certified(solution, A, b, 0.01)
    assert_close(solution.x, reference_lasso(A, b, 0.01), np.float64)


def test_a_warm_start_at_the_solution_takes_no_step(dtype):
    assert solve(*WIDE, 0.1, dtype, solve(*WIDE, 0.1, dtype).x).num_steps == 0


def test_a_tolerance_beyond_the_dtype_stalls_early(dtype):
    with pytest.warns(jc.ConvergenceWarning, match="STALLED"):
        solution = solve(*WIDE, 0.1, dtype, tol=0.0)
    assert solution.num_steps < 2000
    assert_close(solution.x, reference_lasso(*WIDE, 0.1), dtype)


def test_the_gap_is_true_at_every_step(platform):
    A, b = WIDE
    optimum = objective(A, b, 0.02, reference_lasso(A, b, 0.02))
    full = solve(A, b, 0.02, history=True, max_steps=100)
    k, history = int(full.num_steps), full.history
    assert k > 5 and all(
        np.isnan(c[k:]).all() and np.isfinite(c[:k]).all() for c in jax.tree.leaves(history)
    )
    assert np.all(history.value[:k] - optimum <= history.residual[:k] + 1e-14)
    # The last steps may only polish and check an exact answer.
    for steps in range(1, k - (1 if platform == "cpu" else 3)):
        with pytest.warns(jc.ConvergenceWarning, match="MAX_STEPS"):
            early = solve(A, b, 0.02, max_steps=steps)
        assert early.num_steps == steps and early.value - optimum <= early.gap
        np.testing.assert_allclose(early.value, history.value[steps - 1], rtol=1e-12)


@pytest.mark.parametrize("support", [20, 150, 280])
def test_working_sets_grow_to_the_generators_optimum(support, dtype):
    problem = jc.problems.sparse_least_squares(jax.random.key(0), n=1500, m=400, support=support)
    A, b = problem.A.astype(dtype), problem.b.astype(dtype)
    solution = jc.lasso(A, b, 1.0)
    assert_certified(solution, A, b, 1.0)
    assert objective(problem.A, problem.b, 1.0, solution.x) - problem.value <= solution.gap + 1e-12


@pytest.mark.slow
def test_correlated_columns_cost_few_steps(rng):
    """FISTA alone needs tens of thousands here, and on some draws it keeps more columns than there
    are rows. With 2100 rows the Gram matrix is used."""
    for m, n in [(400, 1500)] * 5 + [(2100, 40)]:
        A = np.cumsum(np.cumsum(rng.normal(size=(m, n)), axis=1), axis=1)
        b = A[:, ::7] @ rng.normal(size=-(-n // 7)) + rng.normal(size=m)
        lam = np.max(abs(b @ A)) / 1e4
        solution = jc.lasso(A, b, lam)
        assert_certified(solution, A, b, lam)
        assert solution.num_steps < 2000


def test_complex_data(rng):
    Q = np.linalg.qr(rng.normal(size=(8, 3)) + 1j * rng.normal(size=(8, 3)))[0].astype("complex64")
    b = Q @ np.array([3 + 4j, 0.5j, -2], "complex64")
    solution = jc.lasso(Q, b, 1.0)
    assert_certified(solution, Q, b, 1.0)
    np.testing.assert_allclose(solution.x, np.array([2.4 + 3.2j, 0, -1]), atol=1e-3)


@pytest.mark.parametrize("method", [jc.Accelerated(), jc.Panoc()], ids=["accelerated", "panoc"])
def test_a_method_runs_on_the_whole_problem(method):
    solution = jc.lasso(*WIDE, 0.1, l2=0.01, positive=True, method=method)
    assert_certified(solution, *WIDE, 0.1, l2=0.01, positive=True)


def test_tables_lists_and_integers():
    data = load_diabetes(as_frame=True, scaled=False)
    X = data.data.astype({"age": int}).assign(sex=data.data.sex > 1)
    solution = jc.lasso(X, data.target.astype(int).tolist(), pd.Series([1000] * 10))
    assert_certified(solution, X.to_numpy(float), data.target.to_numpy(), 1000.0)


@pytest.mark.parametrize(
    ("given", "computed"),
    [
        (np.float16, np.float32),
        (jnp.bfloat16, np.float32),
        (np.int8, np.float64),
        (bool, np.float64),
    ],
)
def test_narrow_types_are_widened(given, computed):
    solution = jax.eval_shape(jc.lasso, np.eye(3).astype(given), np.ones(3, given), np.float64(1))
    assert solution.x.dtype == solution.gap.dtype == computed


def test_new_values_do_not_recompile():
    solve(*WIDE, 0.1)
    with counting_compilations() as compilations:
        solve(2 * WIDE[0], -WIDE[1], 1, l2=1, tol=1e-4, max_steps=777)
    assert not compilations


@pytest.mark.parametrize(
    ("name", "error", "change"),
    [
        ("lam", ValueError, {"lam": -1.0}),
        ("lam", ValueError, {"lam": np.nan}),
        ("lam", ValueError, {"lam": np.ones(3)}),
        ("lam", TypeError, {"lam": 1j}),
        ("lam", TypeError, {"lam": None}),
        ("l2", ValueError, {"l2": -1.0}),
        ("A", ValueError, {"A": WIDE[0] * np.r_[np.nan, np.ones(49)]}),
        ("A", ValueError, {"A": WIDE[0] * np.r_[np.inf, np.ones(49)], "b": np.zeros(20)}),
        ("A", ValueError, {"A": np.ones(20)}),
        ("A", ValueError, {"A": np.ones((20, 0))}),
        ("A", TypeError, {"A": np.full((20, 50), "a")}),
        ("b", ValueError, {"b": WIDE[1] * np.nan}),
        ("b", ValueError, {"b": WIDE[1][:, None]}),
        ("b", ValueError, {"b": np.ones(19)}),
        ("x0", ValueError, {"x0": np.ones(3)}),
        ("tol", ValueError, {"tol": -1.0}),
        ("positive", TypeError, {"positive": "yes"}),
        ("method", TypeError, {"method": "fista"}),
        ("method", ValueError, {"stop": "infeasibility"}),
        ("batching", ValueError, {"batching": "fast"}),
    ],
)
def test_bad_arguments_are_named(name, error, change):
    arguments = {"A": WIDE[0], "b": WIDE[1], "lam": np.ones(50), "x0": np.zeros(50)}
    with pytest.raises(error, match=rf"\b{name}\b"):
        jc.lasso(**arguments | change)


def test_a_non_finite_start_ends_at_once():
    with pytest.warns(jc.ConvergenceWarning):
        solution = solve(*WIDE, 0.1, x0=np.nan)
    assert (status_of(solution), solution.num_steps) == (jc.Status.NON_FINITE, 0)
