"""Inputs that break solvers, for every method in both precisions.

One family of problems covers the cases through its arguments, so each method compiles once.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcomp as jc
from tests.common import (
    METHOD_NAMES,
    by_precision,
    make_method,
    on_platforms,
    reference_lasso,
    regression,
)

A, b = regression()
N = A.shape[1]
LAM = 0.1
X = reference_lasso(A, b, LAM)
MU = np.linalg.eigvalsh(A.T @ A)[0]
RAMP = np.linspace(1.0, 2.0, N)

DEFAULTS = {
    "x0": np.zeros(N),
    "b": b,
    "quadratic": 1.0,
    "linear": np.zeros(N),
    "exponential": 0.0,
    "logarithmic": 0.0,
    "constant": 0.0,
    "lam": LAM,
    "lower": np.full(N, -np.inf),
    "upper": np.inf,
    "L0": 1.0,
    "mu": MU,
}

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxcomp.ConvergenceWarning"),
    *on_platforms("cpu", "accelerator"),
]
QUICK = ("Accelerated", "Fista", "Panoc")
every_method = pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow) for name in METHOD_NAMES],
)


def f(x, A, p):
    def term(weight, function):
        return weight * jnp.sum(function(jnp.where(weight != 0, x, 1)))

    squares = p["quadratic"] * jnp.sum((A @ x - p["b"]) ** 2) / 2
    curved = term(p["exponential"], jnp.exp) - term(p["logarithmic"], jnp.log)
    return squares + jnp.sum(p["linear"] * x) + curved + p["constant"]


def penalty_of(p):
    return jc.prox.constrained(jc.prox.l1(p["lam"]), jc.prox.box(p["lower"], p["upper"]))


@functools.partial(jax.jit, static_argnums=0)
def _solve(name, A, p, tol):
    method = make_method(name, p["mu"], L0=p["L0"])
    return jc.minimize(
        f, p["x0"], penalty_of(p), args=(A, p), method=method, tol=tol, max_steps=20_000
    )


def parameters(dtype, **changes):
    return {
        key: np.broadcast_to(value, np.shape(DEFAULTS[key])).astype(dtype)
        for key, value in (DEFAULTS | changes).items()
    }


def solve(name, dtype, tol=None, **changes):
    tol = by_precision(dtype, 4e-6, 1e-8) if tol is None else tol
    return _solve(name, A.astype(dtype), parameters(dtype, **changes), dtype(tol))


def assert_solved(solution, x, dtype, size=1.0):
    assert jc.Status(int(solution.status)) == jc.Status.CONVERGED
    assert solution.x.dtype == solution.value.dtype == solution.residual.dtype == dtype
    np.testing.assert_allclose(solution.x, x, rtol=0, atol=size * by_precision(dtype, 3e-4, 1e-6))


def needs_strong_convexity(name):
    if name == "StronglyConvex":
        pytest.skip("this f is not strongly convex")


@every_method
class TestEveryMethod:
    @pytest.mark.parametrize("factor", [1e-8, 1e-6, 1.0, 1e6, 1e8])
    def test_scaling_the_objective_changes_nothing(self, name, dtype, factor):
        scaled = {"quadratic": factor, "lam": LAM * factor, "L0": factor, "mu": MU * factor}
        assert_solved(solve(name, dtype, **scaled), X, dtype)

    @pytest.mark.parametrize("factor", [1e-6, 1e6])
    def test_scaling_the_data_scales_the_answer(self, name, dtype, factor):
        assert_solved(solve(name, dtype, b=b * factor, lam=LAM * factor), X * factor, dtype, factor)

    def test_a_large_constant_changes_nothing(self, name, dtype):
        assert_solved(solve(name, dtype, constant=1e8), X, dtype)

    @pytest.mark.parametrize("L0", [1e-6, 1e6])
    def test_a_wrong_first_estimate(self, name, dtype, L0):
        assert_solved(solve(name, dtype, L0=L0), X, dtype)

    def test_a_huge_first_estimate_does_not_hide_the_penalty(self, name, dtype):
        unpenalised = np.linalg.lstsq(A, b)[0]
        assert_solved(solve(name, dtype, x0=unpenalised, L0=1e12), X, dtype)

    def test_a_start_at_the_solution_takes_no_step(self, name, dtype):
        for start in (X, solve(name, dtype).x):
            solution = solve(name, dtype, x0=start)
            assert_solved(solution, X, dtype)
            assert solution.num_steps <= (start is not X)

    def test_a_far_start_does_not_loosen_the_answer(self, name, dtype):
        assert_solved(solve(name, dtype, x0=1e5 * RAMP), X, dtype)

    def test_a_very_far_start_is_not_taken_for_a_minimum_at_the_origin(self, name, dtype):
        solution = solve(name, dtype, x0=by_precision(dtype, 1e12, 1e24) * RAMP)
        if solution.converged or name in ("Panoc", "Fista"):
            assert_solved(solution, X, dtype)

    @pytest.mark.parametrize("bound", [0.0, -1.0])
    def test_a_hard_push_on_a_bound_does_not_loosen_the_rest(self, name, dtype, bound):
        push = np.r_[by_precision(dtype, 1e5, 1e11), np.zeros(N - 1)]
        lower = np.r_[bound, np.full(N - 1, -np.inf)]
        rest = np.linalg.lstsq(A[:, 1:], b - bound * A[:, 0])[0]
        solution = solve(name, dtype, linear=push, lower=lower, lam=0.0)
        assert_solved(solution, np.r_[bound, rest], dtype, 10)

    def test_a_start_outside_the_constraint(self, name, dtype):
        solution = solve(name, dtype, x0=-5 * RAMP, lower=0.0)
        assert_solved(solution, reference_lasso(A, b, LAM, positive=True), dtype)
        assert np.all(solution.x >= 0)

    def test_a_smooth_minimum_at_the_origin(self, name, dtype):
        assert_solved(solve(name, dtype, x0=RAMP, b=0 * b, lam=0.0), 0 * X, dtype)

    @pytest.mark.parametrize("bad", [np.nan, np.inf])
    def test_a_non_finite_start_ends_at_once(self, name, dtype, bad):
        solution = solve(name, dtype, x0=np.r_[bad, np.zeros(N - 1)], lower=-1.0, upper=1.0)
        assert (solution.status, solution.num_steps) == (jc.Status.NON_FINITE, 0)

    def test_f_undefined_at_the_start_ends_at_once(self, name, dtype):
        solution = solve(name, dtype, x0=-RAMP, logarithmic=1.0)
        assert (solution.status, solution.num_steps) == (jc.Status.NON_FINITE, 0)

    def test_poisson_with_large_counts(self, name, dtype):
        needs_strong_convexity(name)
        counts = 1e5 * RAMP
        solution = solve(name, dtype, quadratic=0.0, exponential=1.0, linear=-counts, lam=0.0)
        assert_solved(solution, np.log(counts), dtype)

    def test_a_logarithm_keeps_its_domain(self, name, dtype):
        needs_strong_convexity(name)
        changes = {"quadratic": 0.0, "logarithmic": 1.0, "linear": 50 * RAMP, "lam": 0.0}
        assert_solved(solve(name, dtype, x0=RAMP, **changes), 1 / (50 * RAMP), dtype, 0.02)

    def test_linear_on_a_box(self, name, dtype):
        needs_strong_convexity(name)
        slopes = RAMP * (-1) ** np.arange(N)
        solution = solve(name, dtype, quadratic=0.0, linear=slopes, lam=0.0, lower=-1.0, upper=2.0)
        assert_solved(solution, np.where(slopes > 0, -1, 2), dtype)

    def test_unbounded_is_flagged(self, name, dtype):
        needs_strong_convexity(name)
        assert not solve(name, dtype, quadratic=0.0, linear=RAMP).converged

    @pytest.mark.parametrize("tol", [0.0, 1e-20])
    def test_a_tolerance_beyond_the_dtype_stalls_early(self, name, dtype, tol):
        solution = solve(name, dtype, tol=tol)
        assert jc.Status(int(solution.status)) == jc.Status.STALLED
        assert solution.num_steps < 5000
        np.testing.assert_allclose(solution.x, X, rtol=0, atol=by_precision(dtype, 3e-5, 1e-12))

    @pytest.mark.parametrize("change", [{"lam": -1.0}, {"lower": 1.0, "upper": 0.0}, {"L0": 0.0}])
    def test_traced_bad_parameters(self, name, dtype, change):
        assert solve(name, dtype, **change).status == jc.Status.INVALID_INPUT

    @pytest.mark.slow
    def test_thousands_of_steps_stay_at_the_optimum(self, name, dtype):
        @jax.jit
        def run(A, p):
            method, problem = make_method(name, MU), jc.Problem(f, penalty_of(p), args=(A, p))
            state = method.init(problem, p["x0"])
            return jax.lax.fori_loop(0, 8000, lambda _, s: method.step(problem, s), state)

        state = run(A.astype(dtype), parameters(dtype))
        assert np.isfinite([state.value, state.L, state.residual]).all()
        np.testing.assert_allclose(state.x, X, rtol=0, atol=by_precision(dtype, 3e-5, 1e-12))

    def test_bad_members_leave_a_batch_alone(self, name):
        members = [{}, {"b": b * np.nan}, {"quadratic": 0.0, "linear": RAMP}, {"lam": 3 * LAM}]
        stacked = jax.tree.map(lambda *a: np.stack(a), *(parameters(float, **m) for m in members))
        batch = jax.jit(jax.vmap(lambda p: _solve(name, A, p, np.float64(1e-8))))(stacked)
        assert batch.converged.tolist() == [True, False, False, True]
        assert batch.status[1] == jc.Status.NON_FINITE
        np.testing.assert_allclose(batch.x[0], X, atol=1e-6)
        np.testing.assert_allclose(batch.x[3], reference_lasso(A, b, 3 * LAM), atol=1e-6)

    def test_complex_pytree_with_a_metric(self, name):
        """Moduli shrink, phases stay, and None, scalar and empty leaves pass through."""
        target = np.array([3 + 4j, 0.3j, -2], np.complex64)
        curvature = np.array([1.0, 2.0, 400.0], np.float32)

        def loss(x):
            return jnp.sum(curvature * abs(x["z"] - target) ** 2) / 2 + (x["s"] - 4) ** 2 / 2

        x0 = {"z": np.zeros(3, np.complex64), "s": 0.0, "none": None, "e": np.zeros(0, "float32")}
        metric = {"z": curvature, "s": 1.0, "none": None, "e": 1.0}
        solution = jc.minimize(loss, x0, jc.prox.l1(1.0), method=make_method(name), metric=metric)
        assert solution.converged and solution.x["none"] is None
        assert (solution.x["z"].dtype, solution.x["s"].dtype) == (np.complex64, np.float32)
        np.testing.assert_allclose(solution.x["z"], [2.4 + 3.2j, 0, -2 + 1 / 400], atol=3e-4)
        np.testing.assert_allclose(solution.x["s"], 3, atol=3e-4)
