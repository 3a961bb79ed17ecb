"""Section 5: restarts, regularisation, and the search for the convexity parameter."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcomp as jc
from benchmarks.paper import conditioning
from tests.paper.instances import SEEDS, assert_at_most, instance, iterations, smooth

seeded = pytest.mark.parametrize("seed", SEEDS)


@seeded
def test_each_restart_halves_the_gap_within_the_papers_period(seed):
    p = instance(seed)
    states, _ = iterations(jc.Restarted(mu=float(p.mu_f), L0=1.0), p.problem, p.x0, 1500)
    starts = np.r_[0, 1 + np.flatnonzero(np.diff(states.restarts))]
    gap = states.value[starts] - p.minimum
    assert len(starts) > 3
    assert_at_most(gap[1:], gap[:-1] / 2)
    assert np.diff(starts)[:3].max() <= np.ceil(2 * np.sqrt(2 * p.L_f / p.mu_f))


def test_a_period_is_that_many_iterations_of_the_accelerated_method():
    p = instance(0)
    method = jc.Restarted(7, L0=1.0)
    states, _ = iterations(method, p.problem, p.x0)
    np.testing.assert_array_equal(method.info(states)["restarts"], np.arange(len(states.L)) // 7)
    for k in (0, 7, 14):
        plain, _ = iterations(jc.Accelerated(L0=float(states.L[k])), p.problem, states.x[k])
        np.testing.assert_allclose(states.x[k : k + 8], plain.x[:8], atol=1e-12)


@seeded
def test_regularized_first_stage_is_section_5_2(seed):
    # Anchored at zero and without a metric, the extra term is one more ridge.
    p = dataclasses.replace(instance(seed), x0=np.zeros(12), d=np.ones(12))
    nearby = dataclasses.replace(p, l2=0.01)
    states, _ = iterations(jc.Regularized(0.01, L0=1.0), p.problem, p.x0)
    plain, _ = iterations(jc.Accelerated(L0=1.0), nearby.problem, p.x0)
    end = np.argmax(states.stages > 1) + 1
    assert end > 20
    np.testing.assert_allclose(states.x[:end], plain.x[:end], atol=1e-10)


@seeded
@pytest.mark.parametrize("epsilon", [1e-1, 1e-2, 1e-3])
def test_regularized_reaches_a_small_residual_of_the_original(seed, epsilon):
    p, L0 = instance(seed), 1.0
    states, _ = iterations(jc.Regularized(epsilon * L0, L0=L0), p.problem, p.x0)
    np.testing.assert_allclose(states.value, p.phi(states.x), atol=1e-12)
    slope = p.steepest_slope(states.x)
    assert_at_most(slope[1:], states.residual[1:])

    end = np.argmax(states.stages > 1)
    assert 0 < end <= 1 + np.log(1 / epsilon) / np.log1p(np.sqrt(epsilon * L0 / (4 * p.L_f)))
    # Far below (5.13), which is at least 1 + 2√2 times δ times the diameter.
    assert states.residual[end] <= 1.25 * epsilon * L0 * p.norm(states.x[end] - p.x0) + 1e-12


@seeded
def test_adaptive_stages_follow_5_14(seed):
    p = instance(seed)
    states, M = iterations(jc.AdaptiveConvexity(L0=1.0), p.problem, p.x0, 1500)
    x = states.x
    g = M * p.norm(np.diff(x, axis=0))
    S = p.dual_norm(np.diff(p.grad(x), axis=0)) / np.maximum(p.norm(np.diff(x, axis=0)), 1e-300)
    mu, origin, failures = S[0], 0, 0
    np.testing.assert_allclose(states.mu[1], mu)

    for k in range(1, np.argmax(np.r_[g, 0] < 1e-7)):
        tested = states.testing[k]
        L = M[k] if tested else states.L[k]
        halved = L * p.norm(x[k] - p.descend(x[k], p.grad(x[k]), 1 / L)) <= g[origin] / 2
        disproved = L * (1 + S[origin] / M[origin]) ** 2 <= mu**2 / 4 * states.estimate.A[k]
        if not tested:  # Skipping the gradient iteration must not miss the end of a stage.
            assert states.testing[k - 1] or not (halved or disproved)
            continue
        assert states.stages[k + 1] - states.stages[k] == (halved or disproved)
        if halved:
            origin = k
        elif disproved:
            mu, failures = mu / 2, failures + 1
        np.testing.assert_allclose(states.mu[k + 1], mu)
        np.testing.assert_array_equal(states.estimate.center[k + 1], x[origin + 1])
        assert states.unsuccessful[k + 1] == failures
    assert failures > 0 and origin > 0
    assert states.mu[1:].min() > p.mu_f / 2


STRATEGIES = {
    "StronglyConvex": (jc.StronglyConvex, None),
    "Regularized": (jc.Regularized, {"delta", "stages"}),
    "AdaptiveConvexity": (
        lambda mu: jc.AdaptiveConvexity(L0=mu),
        {"mu", "stages", "unsuccessful"},
    ),
}


@pytest.mark.parametrize("name", STRATEGIES)
@pytest.mark.slow
def test_a_float32_batch_with_right_wrong_and_invalid_parameters(name):
    build, keys = STRATEGIES[name]
    p = instance(1, l2=0.05)
    problem = jax.tree.map(np.float32, p.problem)

    def solve(mu):
        options = {"args": problem.args, "metric": problem.metric.diagonal, "method": build(mu)}
        return jc.minimize(smooth, np.float32(p.x0), problem.penalty, **options)

    sol = jax.jit(jax.vmap(solve))(np.float32([p.mu_f, 1e-6, 1e6, -1]))
    assert sol.status.tolist() == [jc.Status.CONVERGED] * 3 + [jc.Status.INVALID_INPUT]
    assert sol.x.dtype == np.float32
    np.testing.assert_allclose(sol.x[:3], np.tile(p.solution, (3, 1)), atol=1e-3)
    assert (sol.info and set(sol.info)) == keys
    assert all(leaf.shape == (4,) and leaf.itemsize == 4 for leaf in jax.tree.leaves(sol.info))


def _distance(x, target, weight):
    return weight * jnp.sum((x - target) ** 2) / 2


def test_a_geometric_growth_does_not_overflow(dtype):
    target = np.array([3, -2, 0.5], dtype)
    for weight, l2 in dtype([(1, 1), (1, 1e6), (1e-8, 1e-8), (1e8, 1e8), (0, 1)]):
        problem = jc.Problem(_distance, jc.prox.elastic_net(weight, l2), args=(target, weight))
        states, _ = iterations(jc.Accelerated(mu=l2), problem, np.ones(3, dtype), 10_000)
        assert len(states.L) > 4000
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(states))
        expected = weight * np.array([2, -1, 0]) / (weight + l2)
        assert_at_most(abs(states.x[200:] - expected), 0, 16 * np.finfo(dtype).eps)


@pytest.mark.parametrize("method", ["StronglyConvex(mu)", "Restarted(mu=mu)"])
@pytest.mark.slow
def test_known_parameter_grows_as_the_square_root(method):
    kappas = np.geomspace(1e2, 1e6, 5)
    counts = np.array([conditioning.iterations(method, kappa) for kappa in kappas])
    assert 0.45 < conditioning.Growth(kappas, {method: counts}).exponent(method) < 0.55


@pytest.mark.slow
def test_unknown_parameter_costs_a_logarithm_more():
    kappas = np.geomspace(1e2, 1e6, 5)
    counts = np.array([conditioning.iterations("AdaptiveConvexity()", kappa) for kappa in kappas])
    assert np.all(counts < 10 * np.sqrt(kappas) * np.log(kappas))
    assert np.all(np.diff(counts / (np.sqrt(kappas) * np.log(kappas))) < 0)


@pytest.mark.slow
def test_the_primal_method_grows_linearly():
    assert 0.9 < conditioning.growth((1e2, 1e3, 1e4)).exponent("PrimalGradient()") < 1.1


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: jc.Accelerated(mu=-1.0), ValueError, "mu must be"),
        (lambda: jc.StronglyConvex(np.nan), ValueError, "mu must be"),
        (lambda: jc.StronglyConvex(None), TypeError, "mu must be"),
        (lambda: jc.StronglyConvex(np.ones(2)), ValueError, "mu must be a scalar"),
        (lambda: jc.Restarted(), TypeError, "one of period and mu"),
        (lambda: jc.Restarted(10, 0.1), TypeError, "one of period and mu"),
        (lambda: jc.Restarted(0), ValueError, "period must be"),
        (lambda: jc.Restarted(2.5), ValueError, "period must be"),
        (lambda: jc.Restarted(np.inf), ValueError, "period must be"),
        (lambda: jc.Restarted(mu=0.0), ValueError, "mu must be"),
        (lambda: jc.Regularized(0.0), ValueError, "delta must be"),
        (lambda: jc.Regularized(None), TypeError, "delta must be"),
        (lambda: jc.AdaptiveConvexity(gamma_u=1.0), ValueError, "gamma_u must be"),
    ],
)
def test_bad_parameters(build, error, message):
    with pytest.raises(error, match=message):
        build()
