"""Solutions of sums against cvxpy, and their derivatives against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcomp as jc
from tests.common import by_precision, status_of
from tests.sums.problems import PROBLEMS, in_precision, solved, solver, trend

QUICK = ("portfolio", "isotropic")


def each(names, quick):
    marked = [pytest.param(n, marks=[] if n in quick else pytest.mark.slow) for n in names]
    return pytest.mark.parametrize("name", marked)


@each(PROBLEMS, QUICK)
def test_the_minimum(name, dtype):
    solve = jax.jit(solver(solved(name, 0)[0], dtype))
    for seed in range(6):
        case, least = solved(name, seed)
        solution = solve(*in_precision((case.args, case.parameters), dtype))
        assert status_of(solution) == jc.Status.CONVERGED, seed
        assert solution.x.dtype == solution.value.dtype == dtype
        case.x.value = np.asarray(solution.x, float)
        # Each of a trend's zero differences costs a rounding of x.
        rtol = by_precision(dtype, 6e-4 if "trend" in name else 3e-5, 3e-8)
        assert_allclose([case.objective.value, solution.value], least, rtol, err_msg=str(seed))
        for constraint in case.constraints:
            assert np.max(constraint.violation()) <= by_precision(dtype, 1e-4, 2e-7) * max(
                1, np.max(abs(constraint.args[1].value))
            )


@pytest.mark.slow
def test_a_long_trend_with_few_knots():
    """The system's condition number is about 1e12."""
    case = trend(np.random.default_rng(0), 7, n=5000)
    solution = solver(case, np.float64)(case.args, case.parameters)
    (b,), (lam,), x, y = case.args, case.parameters, solution.x, np.asarray(solution.multipliers)
    pull = np.convolve(np.clip(y, -lam, lam), [1, -2, 1])
    case.x.value = np.asarray(x)
    assert solution.converged and solution.num_steps < 150
    assert case.objective.value - (pull @ b - pull @ pull / 2) < 2e-8 * solution.value


@pytest.mark.slow
def test_float32_says_when_it_cannot_show_the_minimum():
    case = trend(np.random.default_rng(0), 8)
    exact = solver(case, np.float64)(case.args, case.parameters)
    with pytest.warns(jc.ConvergenceWarning, match="float64"):
        rough = solver(case, np.float32)(*in_precision((case.args, case.parameters), np.float32))
    assert status_of(rough) == jc.Status.STALLED
    assert_allclose(rough.x, exact.x, atol=0.02)


@each([name for name in PROBLEMS if name not in ("basis pursuit", "hankel")], [])
def test_derivatives(name, dtype, rng):
    case = solved(name, 3)[0]
    given = case.args, case.parameters
    moves = jax.tree.map(
        lambda v: v * rng.normal(size=np.shape(v)) * (np.asarray(v).dtype != int), given
    )
    weights = rng.normal(size=case.x.shape)

    def outputs(t, dtype, **options):
        def move(value, change):
            return value if np.asarray(value).dtype == int else dtype(value) + t * dtype(change)

        args, parameters = jax.tree.map(move, given, moves)
        x0 = jnp.full(case.x.shape, case.start, dtype)
        solution = jc.minimize(case.f, x0, case.penalty(*parameters), args=args, **options)
        return jnp.stack([jnp.sum(dtype(weights) * solution.x), solution.value])

    exact, h = jax.jit(lambda t: outputs(t, np.float64, tol=1e-13)), 1e-6
    expected = (exact(h) - exact(-h)) / (2 * h)
    found = jax.jit(jax.jacrev(lambda t: outputs(t, dtype)))(dtype(0))
    assert_allclose(found, expected, by_precision(dtype, 1e-2, 1e-3))
