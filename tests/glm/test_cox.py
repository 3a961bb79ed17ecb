"""Cox's model beside statsmodels, and beside its definition summed over one risk set at a time."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.duration.hazard_regression import PHReg

import jaxcomp as jc
from jaxcomp import losses
from jaxcomp.linear_model.model.cox import CoxLoss
from jaxcomp.linear_model.survival import Cox
from tests.common import by_precision, status_of

M, N = 80, 6
ONES, ZEROS = np.ones(M), np.zeros(M)
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def patients(seed, m=M, n=N):
    """X, and times with events and strata. Odd seeds have many ties, and every third has strata."""
    rng = np.random.default_rng(seed)
    X = np.float32(rng.normal(size=(m, n))).astype(float)
    times = rng.exponential(np.exp(-X[:, :3] @ [1, -0.7, 0.4]))
    times = np.ceil(3 * times) if seed % 2 else times
    strata = rng.integers(3, size=m) * (seed % 3 == 0)
    return X, np.c_[times, rng.random(m) < 0.7, strata]


def efron(z, y, weights):
    """The loss, with weights as in R's `survival`. z may be complex."""
    times, events, strata = y.T
    weights, total = weights / weights[weights > 0].mean(), 0
    is_event = (events == 1) & (weights > 0)
    for time, stratum in set(zip(times[is_event], strata[is_event], strict=True)):
        at_risk = (strata == stratum) & (times >= time)
        tied, hazards = at_risk & is_event & (times == time), weights * np.exp(z)
        left = hazards[at_risk].sum() - np.arange(tied.sum()) / tied.sum() * hazards[tied].sum()
        total += weights[tied].mean() * np.log(left).sum() - weights[tied] @ z[tied]
    return total / weights.sum()


def slope(X, z, y, weights):
    return np.array([efron(z + 1e-30j * column, y, weights).imag * 1e30 for column in X.T])


def fit(X, y, lam, weights=ONES, offset=ZEROS):
    penalty = jc.prox.l1(lam + np.zeros(N))
    return jc.glm(losses.cox, X, y, penalty, sample_weight=weights, offset=offset)


def test_the_loss_is_its_definition(dtype, rng):
    loss = jax.jit(losses.cox)
    for seed in range(6):
        (X, y), x, weights = patients(seed), rng.normal(size=N), rng.integers(0, 4, M)
        found = loss(*map(dtype, (x, X, y, weights)))
        assert found.dtype == dtype
        assert_allclose(found, efron(X @ x, y, weights), by_precision(dtype, 1e-5, 1e-12))


def test_scores_whose_exponentials_overflow():
    z, y = np.float32([900, 0, -900, 500]), np.c_[[1, 2, 3, 4], [1, 1, 1, 0]]
    expected = sum(special.logsumexp(z[i:]) - z[i] for i in range(3)) / 4
    assert_allclose(losses.cox(z, np.eye(4, dtype=np.float32), y), expected, 1e-6)


def test_the_engine_has_the_exact_hessian_whatever_the_ties(rng):
    @jax.jit
    def both(z, y, weights):
        family, events = Cox().with_targets(y)
        loss = CoxLoss(family, events[None], weights[None] / weights.sum(), None, False)
        fit, r = loss.at(z[None], jnp.zeros((1, 1)), jnp.inf)
        S = loss.hessian(fit)
        ours = jax.vmap(lambda v: S.transposed(S.root(v[None]))[0])(np.eye(M))
        exact = jax.hessian(losses.cox)(z, np.eye(M), y, weights)
        return (ours, S.transposed(S.whitened(r))), (exact, r)

    for seed in range(6):
        found = both(3 * rng.normal(size=M), patients(seed)[1], 1.0 * rng.integers(0, 3, M))
        jax.tree.map(functools.partial(assert_allclose, atol=1e-13), *found)


@pytest.mark.parametrize("dtype", [np.float32, slow(np.float64)])
def test_no_penalty_is_statsmodels_fit(dtype, rng):
    for seed in range(6):
        (X, y), offset = patients(seed), rng.normal(size=M) / 2
        model = PHReg(y[:, 0], X, y[:, 1], strata=y[:, 2], offset=offset, ties="efron")
        expected, units = model.fit().params, 2.0 ** rng.integers(-12, 12, N)
        found = fit(dtype((X + 16) * units), y, 0.0, offset=offset)
        assert found.converged and found.intercept == 0 and found.x.dtype == dtype
        assert_allclose(found.x * units, expected, atol=by_precision(dtype, 2e-3, 1e-4))
        assert_allclose(found.value, -model.loglike(expected) / M, by_precision(dtype, 1e-5, 1e-8))


def test_weighted_fits_meet_the_optimality_conditions(rng):
    for seed in range(6):
        (X, y), weights = patients(seed), 1.0 * rng.integers(0, 4, M)
        found = fit(np.float32(X), y, 0.05, weights)
        x = np.float64(found.x)
        moved = x - slope(X, X @ x, y, weights)
        assert found.converged and x.any()
        assert_allclose(np.sign(moved) * np.maximum(abs(moved) - 0.05, 0), x, atol=1e-3)


@pytest.mark.slow
def test_the_gap_is_true_at_every_tolerance(rng):
    @jax.jit
    def solve(X, y, weights, lam, tol):
        return jc.glm(losses.cox, X, y, jc.prox.l1(lam), sample_weight=weights, tol=tol)

    for seed in range(12):
        given = *patients(seed), 1.0 * rng.integers(0, 4, M), 10 ** rng.uniform(-3, -1)
        least = solve(*given, 1e-12).value
        for tol in (1.0, 0.1, 1e-2, 1e-4):
            found = solve(*given, tol)
            assert found.converged and found.value - least <= found.gap + 1e-14


def test_a_column_that_orders_the_deaths_has_no_minimum():
    X, y = patients(2)
    X[:, 0] = -np.argsort(np.argsort(y[:, 0])) / M
    with pytest.warns(jc.ConvergenceWarning, match="no minimum"):
        assert status_of(fit(np.float32(X), y, 0.0)) == jc.Status.NO_MINIMUM
    assert fit(np.float32(X), y, 0.01).converged


@pytest.mark.slow
def test_a_wide_path_meets_the_optimality_conditions(dtype):
    X, y = patients(3, 120, 700)
    path = jc.glm_path(losses.cox, dtype(X), y, jc.prox.l1(), num=8, ratio=0.1)
    assert path.converged.all() and not path.x[0].any() and path.x[1].any()
    for x, scale in zip(np.float64(path.x), np.float64(path.scales), strict=True):
        moved = x - jax.grad(losses.cox)(x, X, y)
        shrunk = np.sign(moved) * np.maximum(abs(moved) - scale, 0)
        assert_allclose(shrunk, x, atol=by_precision(dtype, 1e-3, 1e-6))


@pytest.mark.slow
def test_a_batch_has_the_derivatives_of_the_optimality_conditions(dtype, rng):
    def first(lam, X, y, weights):
        found = jc.glm(losses.cox, X, y, jc.prox.l1(lam), sample_weight=weights)
        return found.x[0], found.x

    X, y = map(np.array, zip(*map(patients, range(4)), strict=True))
    weights = 1.0 * rng.integers(1, 4, (4, M))
    gradient = jax.jit(jax.vmap(jax.grad(first, has_aux=True), (None, 0, 0, 0)))
    found, fits = gradient(*map(dtype, (0.03, X, y, weights)))
    for k, x in enumerate(np.float64(fits)):
        A, z, given = X[k][:, x != 0], X[k] @ x, (y[k], weights[k])
        rows = [slope(A, z + 1e-5 * a, *given) - slope(A, z - 1e-5 * a, *given) for a in A.T]
        expected = -np.linalg.solve(np.array(rows) / 2e-5, np.sign(x[x != 0]))[0]
        assert_allclose(found[k], expected, by_precision(dtype, 1e-3, 1e-6))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y: y * [-1, 1, 1], "the times in y's first column must be finite and non-negative"),
        (lambda y: y * [1, 0, 1], "the number of events in y must be positive"),
        (lambda y: y * [1, 2, 1], "the events in y's second column must be 0 or 1"),
        (lambda y: y * [1, 1, np.nan], "the strata in y's third column must be finite"),
        (lambda y: y[:, 0], "y must have a column of times, one of events"),
    ],
)
def test_bad_input_is_named(change, message):
    X, y = patients(0)
    with pytest.raises(ValueError, match=message):
        jc.glm(losses.cox, X, change(y), jc.prox.l1(0.1))
    if change(y).ndim == 2:
        assert jnp.isnan(jax.jit(losses.cox)(np.zeros(N), X, change(y)))
