"""Correlated, uncentred and badly scaled batches in float32: answers and derivatives."""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.datasets import load_digits
from sklearn.linear_model import lars_path

import jaxcomp as jc
from benchmarks import lasso_problems
from jaxcomp.linear_model.engine import policy
from tests.common import assert_certified, hard_problem, objective

both_batchings = pytest.mark.parametrize("batching", ["sequential", "wide"])


@functools.partial(jax.jit, static_argnums=0)
def solve_and_pull(batching, A, signals, lams, weights):
    """The solutions, and the gradients by A and by b of ⟨weights, x⟩."""

    def loss(A, signals):
        solve = functools.partial(jc.lasso, batching=batching)
        batch = jax.vmap(solve, (0 if A.ndim == 3 else None, 0, 0))(A, signals, lams)
        return jnp.sum(jnp.where(batch.converged[:, None], weights * batch.x, 0)), batch

    gradients, batch = jax.grad(loss, (0, 1), has_aux=True)(A, signals)
    return batch, *gradients


def exact(A, b, lam, weights, signs):
    """x and those gradients in float64, from signs that the optimality conditions confirm."""
    A, b, S = A.astype(float), b.astype(float), np.flatnonzero(signs)
    norms = np.linalg.norm(A[:, S], axis=0)
    Q, R = np.linalg.qr(A[:, S] / norms)
    pull = np.linalg.solve(R.T, float(lam) * signs[S] / norms)
    x, by_matrix = np.zeros(len(signs)), np.zeros_like(A)
    x[S], r = np.linalg.solve(R, b @ Q - pull) / norms, b - Q @ (b @ Q - pull)
    assert np.all(np.sign(x) == signs) and np.all(abs(r @ A) <= lam * (1 + 1e-5))
    v = np.linalg.solve(R, np.linalg.solve(R.T, weights[S] / norms)) / norms
    by_matrix[:, S] = np.outer(r, v) - np.outer(A[:, S] @ v, x[S])
    return x, by_matrix, A[:, S] @ v


@jax.jit
def signs_in_double(A, signals, lams):
    """A guess for `exact` to confirm."""
    solve = jax.vmap(functools.partial(jc.lasso, tol=1e-13), (0 if A.ndim == 3 else None, 0, 0))
    return jnp.sign(solve(*(array.astype(float) for array in (A, signals, lams))).x)


def relative_errors(found, expected):
    return np.linalg.norm(found - expected, axis=1) / (np.linalg.norm(expected, axis=1) + 1e-30)


def learned_digits():
    atoms = np.random.default_rng(0).normal(size=(64, 128))
    atoms /= np.linalg.norm(atoms, axis=0)
    return lasso_problems.Workload("batch", atoms, load_digits().data[:128] / 16, 0.01)


DICTIONARIES = {
    "digits": learned_digits,
    "patches": lambda: lasso_problems.patches(256),
    "bumps": lambda: lasso_problems.bumps(256),
}


@both_batchings
@pytest.mark.parametrize(
    ("name", "lam"),
    [("digits", 0.01), ("patches", 0.001), ("bumps", 0.05)],
)
@pytest.mark.slow
def test_gradients_through_correlated_dictionaries(name, lam, batching, rng):
    workload = DICTIONARIES[name]().astype("float32")
    A, signals, lams = workload.A, workload.b, np.full(len(workload.b), lam, np.float32)
    weights = rng.normal(size=(len(signals), A.shape[1])).astype(np.float32)
    batch, by_matrix, _ = solve_and_pull(batching, A, signals, lams, weights)
    signs = np.asarray(signs_in_double(A, signals, lams))
    found = [exact(A, *member) for member in zip(signals, lams, weights, signs, strict=True)]
    x, matrices, expected = map(np.array, zip(*found, strict=True))

    assert batch.converged.all()
    assert np.max(relative_errors(batch.x @ A.T, x @ A.T)) < 1e-4
    # A coefficient that is within rounding of zero has two one-sided derivatives.
    clear = np.all((x == 0) | (abs(x) > 1e-5 * np.linalg.norm(signals, axis=1)[:, None]), axis=1)
    clear &= np.all((signs != 0) | (abs((signals - x @ A.T) @ A) < lam - 1e-6 * lam), axis=1)
    assert np.mean(clear) > 0.95 and np.isfinite(by_matrix).all()
    np.testing.assert_array_equal(np.sign(batch.x)[clear], signs[clear])
    _, by_matrix, by_signal = solve_and_pull(batching, A, signals, lams, weights * clear[:, None])
    assert np.max(relative_errors(by_signal, expected)[clear]) < 1e-3
    # The derivative is at the x returned, whose error is ε times the condition number squared.
    total = matrices[clear].sum(0) - expected[clear].T @ (np.asarray(batch.x, float) - x)[clear]
    assert np.linalg.norm(by_matrix - total) < 1e-3 * np.linalg.norm(total)


@pytest.mark.slow
@both_batchings
@pytest.mark.parametrize("shape", [(30, 100), (100, 30)], ids=["wide", "tall"])
def test_random_hard_problems(shape, batching, rng):
    A, b, lams = map(
        np.stack, zip(*(hard_problem(seed, *shape) for seed in range(500)), strict=True)
    )
    weights = rng.normal(size=(500, shape[1])).astype(np.float32)
    batch, _, by_signal = solve_and_pull(batching, A, b, lams, weights)
    signs = np.asarray(signs_in_double(A, b, lams))
    x, _, expected = map(np.array, zip(*map(exact, A, b, lams, weights, signs), strict=True))
    converged, scales = np.asarray(batch.converged), np.sum(b.astype(float) ** 2, axis=1) / 2
    excess = np.subtract(*(list(map(objective, A, b, lams, z)) for z in (np.asarray(batch.x), x)))

    # The few that stall have coefficients so much larger than b that float32 cannot show the gap.
    assert set(batch.status.tolist()) <= {jc.Status.CONVERGED, jc.Status.STALLED}
    assert np.mean(~converged) < 0.03
    assert np.all((excess / scales)[converged] <= 1e-5)
    assert np.all(excess <= batch.gap + 1e-6 * scales)
    errors = relative_errors(by_signal, expected)[converged]
    assert np.isfinite(errors).all() and np.quantile(errors, 0.99) < 2e-3


def one_problem(batching, A, b, lam, **options):
    if batching is None:
        return jc.lasso(A, b, lam, **options)
    batch = jax.vmap(lambda b: jc.lasso(A, b, lam, batching=batching, **options))(b[None])
    return jax.tree.map(lambda leaf: leaf[0], batch)


@functools.partial(jax.jit, static_argnums=0)
def slope_of_misfit(batching, A, b, lam, max_steps):
    def misfit(lam):
        solution = one_problem(batching, A, b, lam, max_steps=max_steps)
        return jnp.sum((A @ solution.x - b - 1) ** 2) / 2, solution

    return jax.grad(misfit, has_aux=True)(lam)


def by_lars(A, b, lam):
    return lars_path(A, b, alpha_min=lam / len(b), method="lasso")[2][:, -1]


every_engine = pytest.mark.parametrize(
    "batching", [None, pytest.param("sequential", marks=pytest.mark.slow), "wide"]
)


@every_engine
@pytest.mark.parametrize(("seed", "known"), [(212, 0.54644), (4, -0.0030565)])
def test_a_tiny_weight_on_uncentred_columns(seed, known, batching):
    """Nearly any fit meets the gap here, so only an exact finish finds the support."""
    rng = np.random.default_rng(seed)
    A = 100 * rng.normal(size=100) + rng.normal(size=(30, 1)) + 0.1 * rng.normal(size=(30, 100))
    b = A[:, :5] @ rng.normal(size=5)
    lam = 1e-5 * np.max(abs(b @ A))
    above, below = (np.sum((A @ by_lars(A, b, lam * k) - b - 1) ** 2) / 2 for k in (1.001, 0.999))
    assert (above - below) / (0.002 * lam) == pytest.approx(known, rel=1e-4)
    slope, solution = slope_of_misfit(batching, *map(np.float32, (A, b, lam)), 100_000)
    assert solution.converged and slope == pytest.approx(known, rel=2e-3)


@every_engine
def test_nearly_equal_columns_have_a_feasible_dual_whatever_the_status(batching):
    rng = np.random.default_rng(5)
    A = np.float32(rng.normal(size=(30, 1)) + 0.01 * rng.normal(size=(30, 100)))
    b = np.float32(rng.normal(size=30))
    lam = np.float32(1e-3 * np.max(abs(b @ A)))
    for max_steps in (0, 5, 50, 90, 100_000):
        solution = slope_of_misfit(batching, A, b, lam, max_steps)[1]
        assert solution.num_steps <= max_steps and solution.converged == (max_steps > 90)
        assert np.max(abs(np.asarray(solution.dual, float) @ A)) <= lam * (1 + 1e-4)
        assert solution.value - 0.39633 <= solution.gap
    assert solution.value == pytest.approx(0.3963, abs=1e-4) and solution.num_steps < 1000


@every_engine
@pytest.mark.slow
def test_more_free_columns_than_rows_give_the_derivative_of_least_norm(batching, rng):
    A, b = np.float32(1 + 0.1 * rng.normal(size=(30, 100))), np.float32(rng.normal(size=30))

    def first(b):
        solution = one_problem(batching, A, b, np.float32(0))
        return solution.x[0], solution

    slope, solution = jax.grad(first, has_aux=True)(b)
    norms = np.linalg.norm(A.astype(float), axis=0)
    expected = np.linalg.pinv(A / norms)[0] / norms[0]
    assert solution.converged
    np.testing.assert_allclose(slope, expected, atol=1e-3 * abs(expected).max())


@pytest.mark.slow
def test_a_small_budget_is_neither_lost_to_overshoot_nor_to_a_neighbour(rng):
    solve = jax.jit(
        jax.vmap(
            lambda A, b, lam, steps: jc.lasso(A, b, lam, max_steps=steps, batching="wide"),
            (0, None, None, None),
        )
    )
    easy, b = rng.normal(size=(400, 200)), rng.normal(size=400)
    b -= b.mean()  # The first step is then blind to the direction that the means of A share.
    matrices = np.stack([easy, rng.normal(size=(400, 1)) + 0.01 * easy, easy + 3])
    for steps in (4, 20, 60):
        assert np.all(solve(matrices, b, 0.1, steps).value < b @ b / 2)
    alone, together = (solve(A, b, 0.1, 240) for A in (np.stack([easy] * 3), matrices))
    assert together.converged[0] and together.num_steps[0] == alone.num_steps[0]


@pytest.mark.slow
def test_memory_is_bounded_as_a_wide_batch_grows():
    def overhead(count):
        shapes = [jax.ShapeDtypeStruct(shape, np.float32) for shape in [(64, 256), (count, 64)]]
        solve = jax.vmap(functools.partial(jc.lasso, lam=0.1, batching="wide"), (None, 0))
        memory = jax.jit(solve).lower(*shapes).compile().memory_analysis()
        return memory.temp_size_in_bytes - 2 * memory.output_size_in_bytes

    assert max(overhead(50_000), overhead(500_000)) < policy.WORKING_BYTES


@pytest.mark.slow
@pytest.mark.parametrize(("l2", "positive"), [(0.0, False), (1e-3, False), (0.0, True)])
def test_a_batch_that_is_regrouped(l2, positive, dtype, rng):
    """Supports of every size, some bad members, and a dictionary on which FISTA is slow."""
    matrix = (rng.normal(size=(60, 90)) + 5 * rng.normal(size=(60, 1))).astype(dtype)
    signals, lams = (
        rng.normal(size=(300, 60)).astype(dtype),
        np.geomspace(0.05, 200, 300, dtype=dtype),
    )
    signals[7, 0], signals[8], lams[9] = np.nan, 0, -1
    batch = jax.device_get(_regrouped(matrix, signals, lams, l2, positive))
    assert batch.status[7] == jc.Status.NON_FINITE and batch.status[9] == jc.Status.INVALID_INPUT
    for i in set(range(300)) - {7, 9}:
        assert_certified(
            jax.tree.map(operator.itemgetter(i), batch), matrix, signals[i], lams[i], l2, positive
        )
    assert positive or np.count_nonzero(batch.x, axis=1).max() > 48


@functools.partial(jax.jit, static_argnums=4)
def _regrouped(matrix, signals, lams, l2, positive):
    solve = functools.partial(jc.lasso, l2=l2, positive=positive, batching="wide")
    return jax.vmap(solve, (None, 0, 0))(matrix, signals, lams)


@pytest.mark.slow
def test_a_spoilt_inverse_is_given_up_early():
    """In float32 some of these patches ruin the active-set method's inverse. It must not go on to
    its limit of 10,240 steps."""
    A = jnp.float32(lasso_problems._patch_dictionary(32, 4000))
    for b in np.float32(lasso_problems._patches("china.jpg", 32, 24)):
        lam = 0.02 * float(abs(b @ A).max())
        sol = jc.lasso(A, b, lam)
        assert sol.converged and sol.num_steps < 5000
        assert lasso_problems.Workload("single", np.asarray(A), b, lam).relative_gap(sol.x) < 2e-5
