"""The front door: arguments, results, compilation and memory."""

import re
import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import jaxcomp as jc
from tests.common import (
    by_precision,
    least_squares,
    objective,
    reference_lasso,
    regression,
    status_of,
)

A, b = regression()
X0 = np.zeros(A.shape[1])


def distance(x, target):
    return jnp.sum((x - target) ** 2) / 2


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_matches_scikit_learn(self):
        solve = self.variant(
            lambda A, b: jc.minimize(least_squares, X0, jc.prox.l1(0.1), args=(A, b))
        )
        solution = solve(A, b)
        assert solution.converged
        np.testing.assert_allclose(solution.x, reference_lasso(A, b, 0.1), atol=1e-6)
        np.testing.assert_allclose(solution.value, objective(A, b, 0.1, solution.x), rtol=1e-13)


def test_generator_optimum(dtype):
    problem = jc.problems.sparse_least_squares(jax.random.key(1), n=120, m=40, support=8)
    np.testing.assert_allclose(reference_lasso(problem.A, problem.b, 1.0), problem.x, atol=1e-9)
    np.testing.assert_allclose(objective(problem.A, problem.b, 1.0, problem.x), problem.value)
    args = (problem.A.astype(dtype), problem.b.astype(dtype))
    solution = jc.minimize(least_squares, np.zeros(120, dtype), jc.prox.l1(1.0), args=args)
    assert solution.converged
    np.testing.assert_allclose(solution.x, problem.x, atol=by_precision(dtype, 3e-4, 1e-6))


def test_bounds_match_scipy():
    solution = jc.minimize(least_squares, X0, jc.prox.box(-0.5, 1.0), args=(A, b))
    expected = scipy.optimize.lsq_linear(A, b, (-0.5, 1.0), method="bvls").x
    np.testing.assert_allclose(solution.x, expected, atol=1e-6)


def test_history_and_aux():
    def f(x):
        return least_squares(x, A, b), {"fit": A @ x, "size": jnp.sum(x != 0)}

    options = {"has_aux": True, "history": True, "method": jc.PrimalGradient()}
    solution = jc.minimize(f, X0, jc.prox.l1(0.1), max_steps=300, **options)
    k, history = int(solution.num_steps), solution.history
    for column in jax.tree.leaves(history):
        assert column.shape == (300,)
        assert np.isfinite(column[:k]).all() and np.isnan(column[k:]).all()
    assert np.all(np.diff(history.value[:k]) <= 1e-14)
    assert history.residual[k - 1] == solution.residual
    assert history.counts.grad[k - 1] == solution.counts.grad
    np.testing.assert_allclose(solution.aux["fit"], A @ solution.x)
    with pytest.warns(jc.ConvergenceWarning, match="MAX_STEPS.*raise max_steps"):
        short = jc.minimize(f, X0, jc.prox.l1(0.1), max_steps=3, **options)
    assert (short.status, short.num_steps) == (jc.Status.MAX_STEPS, 3)
    np.testing.assert_allclose(short.value, history.value[2], rtol=1e-14)


def test_a_traced_failure_does_not_warn():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        solution = jax.jit(lambda b: jc.minimize(least_squares, X0, args=(A, b), max_steps=0))(b)
    assert status_of(solution) == jc.Status.MAX_STEPS


def test_atol_stops_sooner():
    loose, tight = (jc.minimize(least_squares, X0, args=(A, b), atol=a) for a in (1e-2, 0))
    assert loose.converged and loose.num_steps < tight.num_steps
    assert np.linalg.norm(A.T @ (A @ loose.x - b)) <= 2e-2


def test_a_bound_that_holds_a_huge_gradient_loosens_nothing_else():
    def f(x):
        return least_squares(x[1:], A, b) + 1e5 * x[0]

    lower = np.r_[1.0, np.full(X0.size, -np.inf)]
    solution = jc.minimize(f, np.r_[2.0, X0], jc.prox.box(lower, np.inf))
    assert solution.converged
    np.testing.assert_allclose(solution.x[1:], np.linalg.lstsq(A, b)[0], atol=1e-5)


def test_a_flat_minimum(dtype):
    solution = jc.minimize(lambda x: jnp.sum(jax.nn.relu(1 - x) ** 2), np.array([-3, 0], dtype))
    assert solution.converged and solution.value <= by_precision(dtype, 1e-9, 1e-14)


@pytest.mark.slow
def test_unbounded_along_one_axis_never_converges(dtype):
    with pytest.warns(jc.ConvergenceWarning):
        assert not jc.minimize(lambda x: x[0] ** 2 - x[1], np.ones(2, dtype)).converged


@pytest.mark.filterwarnings("ignore::jaxcomp.ConvergenceWarning")
class TestFailures:
    def test_a_nan_gradient_at_the_start(self):
        solution = jc.minimize(lambda x: jnp.linalg.norm(x) ** 2, np.zeros(3))
        assert (solution.status, solution.num_steps) == (jc.Status.NON_FINITE, 0)

    def test_f_defined_only_at_the_start(self):
        solution = jc.minimize(lambda x: jnp.where(x == 1, x, jnp.nan).sum(), np.ones(3))
        assert status_of(solution) == jc.Status.LINE_SEARCH_FAILED
        np.testing.assert_array_equal(solution.x, 1)

    def test_a_wrong_gradient_is_not_convergence(self):
        @jax.custom_jvp
        def f(x):
            return jnp.sum(x**2)

        f.defjvp(lambda x, dx: (f(*x), -2 * jnp.sum(x[0] * dx[0])))
        assert not jc.minimize(f, np.ones(3), max_steps=500).converged


@pytest.mark.parametrize(
    ("x0", "expected"),
    [
        ([0, 0], np.float64),
        (np.array([True, False]), np.float64),
        (pd.Series([0.0, 1.0]), np.float64),
        (np.zeros(2, np.float32), np.float32),
        (np.zeros(2, np.float16), np.float32),
        (np.zeros(2, jnp.bfloat16), np.float32),
    ],
)
def test_inputs_are_promoted(x0, expected):
    solution = jc.minimize(distance, x0, jc.prox.l1([1, 0.5]), args=(pd.Series([3, 2]),))
    assert solution.converged and solution.x.dtype == expected
    np.testing.assert_allclose(solution.x, [2, 1.5], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "error", "arguments"),
    [
        ("f", TypeError, {"f": 3}),
        ("f", TypeError, {"f": lambda x: x}),
        ("f", TypeError, {"f": lambda x: 1j * x.sum()}),
        ("has_aux", TypeError, {"f": lambda x: (x.sum(), 1)}),
        ("has_aux", TypeError, {"has_aux": True}),
        ("x0", TypeError, {"x0": None}),
        ("x0", TypeError, {"x0": "zeros"}),
        ("penalty", TypeError, {"penalty": jc.prox.l1}),
        ("weight", ValueError, {"penalty": jc.prox.l1(np.ones(3))}),
        ("prox", ValueError, {"penalty": jc.prox.custom(jnp.sum, lambda v, step: v[:1])}),
        ("args", TypeError, {"args": np.ones(2)}),
        ("method", TypeError, {"method": "fista"}),
        ("method", TypeError, {"method": jc.Fista}),
        ("metric", ValueError, {"metric": np.array([1.0, 0.0])}),
        ("metric", ValueError, {"metric": np.ones(3)}),
        ("tol", ValueError, {"tol": -1.0}),
        ("tol", ValueError, {"tol": np.ones(2)}),
        ("atol", ValueError, {"atol": np.nan}),
        ("max_steps", ValueError, {"max_steps": -1}),
        ("max_steps", TypeError, {"max_steps": 2.5}),
        ("precision", ValueError, {"precision": "exact"}),
        ("linear_solver", TypeError, {"linear_solver": "cg"}),
    ],
)
def test_bad_arguments_are_named(name, error, arguments):
    with pytest.raises(error, match=rf"\b{name}\b"):
        jc.minimize(**{"f": lambda x: jnp.sum(x**2), "x0": np.ones(2)} | arguments)


def test_a_pytree_of_penalties_is_pointed_to_per_leaf():
    with pytest.raises(TypeError, match="per_leaf"):
        jc.minimize(lambda x: x["w"] ** 2, {"w": 1.0}, {"w": jc.prox.l1(1.0)})


@pytest.mark.parametrize("options", [{"L0": 0}, {"gamma_u": 1}, {"gamma_d": 0.5}, {"mu": -1}])
def test_bad_method_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        jc.Accelerated(**options)


def test_a_batch_reports_its_statuses():
    solve = jax.vmap(lambda target: jc.minimize(distance, np.zeros(()), args=(target,)))
    text = repr(solve(np.array([1.0, np.nan, 2.0])))
    assert "status=<2 CONVERGED, 1 NON_FINITE>" in text
    assert all(status.advice.endswith(".") for status in jc.Status)


def test_progress_shows_one_bar_for_a_batch(capfd):
    def solve(b, progress):
        return jc.minimize(least_squares, X0, args=(A, b), progress=progress)

    batch = jax.jit(jax.vmap(lambda b: solve(b, True)))(np.stack([b, b * np.nan]))
    jax.effects_barrier()
    shown = capfd.readouterr().err
    assert re.search(
        rf"{batch.num_steps[0]}/{batch.num_steps[0]}.*1 CONVERGED, 1 NON_FINITE", shown
    )
    assert shown.count("\n") == 1
    assert "callback" not in str(jax.make_jaxpr(lambda b: solve(b, False))(b))


@pytest.mark.parametrize("method", [jc.Panoc(), jc.Fista()], ids=["panoc", "fista"])
def test_an_endless_valley_does_not_converge(method):
    def valley(x):
        return (x[0] - x[1]) ** 2 - x.sum() / 100

    with pytest.warns(jc.ConvergenceWarning):
        assert not jc.minimize(valley, np.float32([1, 2]), method=method).converged
