"""Section 2: the gradient mapping, at every iterate of random runs and over a range of L."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcomp as jc
from tests.paper.instances import SEEDS, N, assert_at_most, instance

RATIOS = np.geomspace(0.01, 100, 13)
_over_L = jax.vmap(jc.gradient_mapping, (None, None, 0))
_over_points = jax.jit(jax.vmap(_over_L, (None, 0, None)))


def mappings(p):
    """60 iterates y, and the mapping at each for each L, on axes 0 and 1."""
    points = [p.x0]
    while len(points) < 60:
        points.append(p.descend(points[-1], p.grad(points[-1]), 1 / p.L_f))
    y, L = np.array(points), RATIOS * p.L_f
    return y[:, None], L, jax.tree.map(np.asarray, _over_points(p.problem, y, L))


@pytest.fixture(params=[(seed, ripple) for seed in SEEDS for ripple in (0.0, 1.0)], ids=str)
def p(request):
    seed, ripple = request.param
    return instance(seed, l2=0.1 * (seed % 2), ripple=ripple)


def test_definitions(p):
    y, L, at = mappings(p)
    T = p.descend(y, p.grad(y), 1 / L[:, None])
    np.testing.assert_allclose(at.T, T, atol=1e-12)
    np.testing.assert_allclose(at.g, L[:, None] * p.d * (y - T), atol=1e-10)
    change = p.dual_norm(p.grad(T) - p.grad(y))
    np.testing.assert_allclose(at.S * p.norm(T - y), change, atol=1e-11)
    # (2.10): φ'(T) is a subgradient exactly if zero is in ∂φ(T) − φ'(T).
    assert_at_most(p.steepest_slope(at.T, -at.subgradient), 0, 1e-10)


def test_theorem_1(p, rng):
    y, L, at = mappings(p)
    g = p.dual_norm(at.g)
    assert_at_most((2 * L - p.L_f) / (2 * L**2) * g**2, p.phi(y) - p.phi(at.T))  # (2.13)
    assert_at_most((L - p.L_f) / L**2 * g**2, np.sum(at.subgradient * (y - at.T), -1))  # (2.14)
    for x in rng.uniform(-p.bound, p.bound, (10, N)):
        bound = (1 + at.S / L) * g * p.norm(at.T - x)
        assert_at_most(-bound, np.sum(at.subgradient * (x - at.T), -1), 1e-10)  # (2.15)
    assert_at_most(at.S[p.norm(at.T - y) > 1e-9], p.L_f)
    assert_at_most(p.steepest_slope(at.T), (1 + p.L_f / L) * g, 1e-10)  # (2.16)


def test_lemma_2(p):
    y, _, at = mappings(p)
    assert_at_most(-np.diff(p.dual_norm(at.g)), 0, 1e-10)
    assert_at_most(np.diff(p.norm(at.T - y)), 0)


@pytest.mark.parametrize("seed", SEEDS)
def test_lemma_3(seed):
    p = instance(seed, l2=0.1)
    _, L, at = mappings(p)
    bound = (1 + at.S / L) * p.dual_norm(at.g) / (p.mu_f + p.mu_psi)
    assert_at_most(p.norm(at.T - p.solution), bound, 1e-9)  # (2.22)


def test_a_fixed_point_of_a_complex_pytree():
    def f(x):
        return abs(x["z"] - 5j) ** 2 / 2

    at = jax.jit(jc.gradient_mapping)(jc.Problem(f, jc.prox.l1(1.0)), {"z": 4j}, 2.0)
    assert (at.T, at.g, at.subgradient, at.S) == ({"z": 4j}, {"z": 0}, {"z": 0}, 0)


def test_bad_input():
    p = instance(0)
    with pytest.raises(TypeError, match="problem must be"):
        jc.gradient_mapping(jnp.sum, p.x0, 1.0)
    with pytest.raises(TypeError, match="L must be"):
        jc.gradient_mapping(p.problem, p.x0, None)
    with pytest.raises(ValueError, match="L must be"):
        jc.gradient_mapping(p.problem, p.x0, 0.0)
    at = _over_points(p.problem, np.tile(p.x0, (60, 1)), np.r_[-1.0, RATIOS[1:]])
    assert np.isnan(at.T[:, 0]).all() and np.isfinite(at.T[:, 1:]).all()
