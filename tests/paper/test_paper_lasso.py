"""Section 6: the averaged dual point, the stopping rules, the scaling, and the tables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcomp as jc
from benchmarks.paper import EXPERIMENTS, table, tables
from benchmarks.paper.__main__ import main
from tests.paper.instances import assert_at_most, first_run, iterations

pytestmark = pytest.mark.filterwarnings("ignore::jaxcomp.ConvergenceWarning")
primal_dual = pytest.mark.parametrize("kind", [jc.DualGradient, jc.Accelerated])


def generate(seed):
    p = jc.problems.sparse_least_squares(jax.random.key(seed), n=500, m=50, support=25)
    return jax.tree.map(np.asarray, p)


def rho(correlations, d=1.0):
    return np.sqrt(np.sum(np.maximum(abs(correlations) - 1, 0) ** 2 / d, -1))


def square(x, A, b):
    return jnp.sum((A @ x - b) ** 2) / 2


@primal_dual
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_the_averaged_dual_point(kind, seed):
    p = generate(seed)
    d = np.sum(p.A**2, 0)
    problem = jc.Problem(square, jc.prox.l1(1.0), args=(p.A, p.b), metric=d)
    states, _ = iterations(kind(), problem, np.zeros(500))
    own = slice(1, first_run(states) + 1)
    a, A = states.estimate.a[own], states.estimate.A[own]
    z = (states.v.x if kind is jc.DualGradient else states.x[1:])[: len(a)]
    u = np.cumsum(a[:, None] * (p.b - z @ p.A.T), 0) / A[:, None]  # (6.6)
    assert_at_most(np.sum(u**2, 1) / 2 - u @ p.b, -states.value[own])  # (6.7)
    v_norm = np.sqrt(states.estimate.v[own] ** 2 @ d)
    assert_at_most(rho(u @ p.A, d), v_norm / A)  # (6.8)
    assert_at_most(v_norm, 2 * np.sqrt(p.x**2 @ d))
    np.testing.assert_allclose(p.b - states.estimate.mean[own] @ p.A.T, u, atol=1e-12)
    if kind is jc.DualGradient:  # What follows reads only the estimate, whoever built it.
        return

    options = {"stop": "infeasibility", "column_scaling": True, "history": True, "max_steps": 40}
    sol = jc.lasso(p.A, p.b, 1.0, method=kind(), **options)
    np.testing.assert_allclose(sol.history.residual, rho(u @ p.A, d)[:40], rtol=1e-9)
    np.testing.assert_allclose(sol.averaged_dual, u[39], atol=1e-12)
    np.testing.assert_allclose(sol.infeasibility, rho(u[39] @ p.A, d), rtol=1e-9)


def test_stopping_on_infeasibility_in_a_float32_batch_of_hard_cases(rng):
    A = np.float32(np.linalg.qr(rng.normal(size=(8, 8)))[0] * np.geomspace(0.1, 10, 8))
    A[:, 0] = 0
    b = np.float32(rng.normal(size=8))
    c, d = b @ A, np.sum(A**2, 0)
    # The least-squares fit has ρ = 0, and is not the answer.
    zero, fit = np.zeros(8, np.float32), c / np.where(d > 0, d, 1)
    cases = [(0.3, 0, zero), (0.3, 0, fit), (0.3, 2, zero), (1e3, 0, fit), (0, 0, zero)]
    lam, l2, x0 = map(np.float32, zip(*cases, strict=True))

    def solve(lam, l2, x0):
        options = {"stop": "infeasibility", "column_scaling": True}
        return jc.lasso(A, b, lam, l2=l2, x0=x0, method=jc.Accelerated(), **options)

    sol = jax.jit(jax.vmap(solve))(lam, l2, x0)
    shrunk = np.sign(c) * np.maximum(abs(c) - lam[:, None], 0)
    expected = shrunk / np.where(d > 0, d + l2[:, None], 1)
    assert sol.converged.all() and sol.averaged_dual.dtype == np.float32
    np.testing.assert_allclose(sol.x @ A.T, expected @ A.T, atol=1e-3)
    np.testing.assert_allclose(sol.averaged_dual, b - expected @ A.T, atol=1e-3)


def test_stopping_on_a_known_value():
    p = generate(0)
    options = {"optimal_value": p.value, "column_scaling": True, "history": True}
    sol = jc.lasso(p.A, p.b, 1.0, method=jc.PrimalGradient(), tol=1e-6, **options)
    before, last = np.asarray(sol.history.value)[: sol.num_steps][-2:] - p.value
    assert sol.converged and last <= 1e-6 * (p.b @ p.b / 2 - p.value) < before
    assert sol.averaged_dual is None and sol.infeasibility is None


def test_the_gap_rule_costs_no_products_where_the_method_has_the_gradient():
    p = generate(0)
    sol = jc.lasso(p.A, p.b, 1.0, method=jc.PrimalGradient(), tol=1e-5)
    assert sol.converged and 0 <= sol.value - p.value <= sol.gap <= 1e-5 * p.b @ p.b / 2
    np.testing.assert_allclose(sol.residual, sol.gap, rtol=1e-6)
    assert sol.counts.f + sol.counts.grad < 3.1 * sol.num_steps


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": jc.PrimalGradient(), "stop": "infeasibility"}, "stop=.*PrimalGradient"),
        ({"method": jc.Accelerated(), "stop": "infeasibility", "optimal_value": 1.0}, "give one"),
        ({"method": jc.Accelerated(), "optimal_value": np.nan}, "optimal_value must be finite"),
    ],
)
def test_bad_stopping_rules(options, message):
    with pytest.raises(ValueError, match=message):
        jc.lasso(np.eye(2), np.ones(2), 1.0, **options)


@pytest.mark.slow
def test_problem_3_matches_the_paper(tmp_path):
    result = table("3", seeds=3, cache=tmp_path)
    assert not result.outliers("AC")[1:].any()
    assert not result.outliers("DG")[1:10].any()
    for method, products in {"AC": 8, "DG": 5}.items():
        steps, total = result.measured[method][-1]
        assert total / steps == pytest.approx(products, rel=0.01)
    assert "(649) |" in str(result)
    assert str(table("3", seeds=3, cache=tmp_path)) == str(result)


def test_the_dual_method_goes_on_once_values_are_only_rounding():
    """The paper's line search failed there, in Problem 1a."""
    p = generate(0)
    options = {"stop": "infeasibility", "history": True, "max_steps": tables._MAX_STEPS}
    L0 = float(np.max(np.sum(p.A**2, 0)))
    sol = jc.lasso(p.A, p.b, 1.0, method=jc.DualGradient(L0=L0), tol=2.0**-44, **options)
    assert sol.converged and rho(sol.averaged_dual @ p.A) <= 2.0**-43 * rho(p.b @ p.A)
    assert np.sum(abs(sol.history.value - p.value) < 1e-14) > 50


def test_the_command(capsys):
    main(["3", "--quick"])
    rows = [line for line in capsys.readouterr().out.splitlines() if line.startswith("| ")][2:]
    assert len(rows) == len(EXPERIMENTS["3"].levels) and not any("–" in row for row in rows)
    with pytest.raises(SystemExit):
        main(["5"])
