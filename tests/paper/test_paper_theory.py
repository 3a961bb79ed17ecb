"""Sections 3 and 4: every bound, at every iteration, on random problems and metrics."""

import numpy as np
import pytest

import jaxcomp as jc
from tests.paper.instances import SEEDS, N, assert_at_most, first_run, instance, iterations

pytestmark = pytest.mark.parametrize("seed", SEEDS)


def settings(p, seed):
    """L₀ as (3.2) asks, and one of several pairs of factors."""
    gamma_u, gamma_d = [(2.0, 2.0), (3.0, 1.5), (1.5, 1.0)][seed % 3]
    return {"L0": float(p.L_f) / [7, 300][seed % 2], "gamma_u": gamma_u, "gamma_d": gamma_d}


def run(kind, p, seed, **options):
    method = kind(**settings(p, seed), **options)
    states, M = iterations(method, p.problem, p.x0)
    np.testing.assert_allclose(states.value, p.phi(states.x), atol=1e-12)
    return method, states, M, np.arange(len(states.L))


def resolved(states):
    """Whether each iteration's step was longer than rounding, which no theorem allows for."""
    return np.minimum.accumulate(states.residual[1:]) > 1e-11


def line_search_bound(method, p, k):
    """The right-hand side of (3.6), for the calls in k iterations."""
    up, down = np.log(method.gamma_u), np.log(method.gamma_d)
    return (1 + down / up) * k + max(up - down + np.log(p.L_f / method.L0), 0) / up


def assert_relations(p, states, z, rng, moved=0.0):
    """(4.4) to (4.6), with ψ_k rebuilt from its weights and the points `z` alone."""
    count = first_run(states)
    assert count >= 30
    own = slice(1, count + 1)
    a, A, z = states.estimate.a[own], states.estimate.A[own], z[:count]
    np.testing.assert_allclose(A, np.cumsum(a), rtol=1e-13)

    def psi_over_A(k, x):
        linear = p.f(z[:k]) + np.sum(p.grad(z[:k]) * (x - z[:k]), -1)
        linear += moved / 2 * p.norm(x - z[:k]) ** 2
        return (a[:k] @ linear + p.norm(x - p.x0) ** 2 / 2) / A[k - 1] + p.psi(x)

    for k in range(1, count + 1):
        weight = 1 + moved * A[k - 1]
        center = (p.x0 + moved * a[:k] @ z[:k]) / weight
        v = p.descend(center, a[:k] @ p.grad(z[:k]) / A[k - 1], A[k - 1] / weight)
        np.testing.assert_allclose(states.estimate.v[k], v, atol=1e-9)
        assert_at_most(states.value[k], psi_over_A(k, v))  # R¹
        for x in (p.solution, v, rng.uniform(-p.bound, p.bound, N)):
            assert_at_most(psi_over_A(k, x), p.phi(x) + p.norm(x - p.x0) ** 2 / 2 / A[k - 1])  # R²
    assert_at_most(states.value[own] - p.minimum, p.radius**2 / (2 * A))  # (4.5)
    assert_at_most(p.norm(states.estimate.v - p.solution), p.radius)  # (4.6)
    return A


@pytest.mark.parametrize("ripple", [0.0, 1.0], ids=["convex", "nonconvex"])
def test_primal_descends(seed, ripple):
    p = instance(seed, ripple=ripple)
    method, states, M, k = run(jc.PrimalGradient, p, seed, floor=True)
    sharp = resolved(states)
    assert_at_most(method.L0, states.L)  # (3.4)
    assert_at_most(M[sharp], method.gamma_u * p.L_f)
    calls = states.counts.f[1:] - states.counts.f[0]
    assert_at_most(calls[sharp], line_search_bound(method, p, k[1:])[sharp])  # (3.6)

    decrease = M / 2 * p.norm(np.diff(states.x, axis=0)) ** 2
    assert_at_most(decrease, -np.diff(states.value))  # (3.1) with (2.17)
    budget = (states.value[0] - states.value[1:]) / k[1:]
    assert_at_most(np.minimum.accumulate(decrease), budget)  # (3.8)
    slope = np.minimum.accumulate(p.steepest_slope(states.x[1:]))
    assert_at_most(slope, (1 + method.gamma_u) * p.L_f * np.sqrt(2 * budget / method.L0))  # (3.9)


@pytest.mark.parametrize("l2", [0.0, 0.3])
def test_primal_rates(seed, l2):
    p = instance(seed, l2)
    method, states, _, k = run(jc.PrimalGradient, p, seed, floor=True)
    gap, L = states.value - p.minimum, method.gamma_u * p.L_f
    R = p.norm(states.x - p.solution).max()  # all that the proof uses of (3.10)
    assert gap[0] < L * R**2
    assert_at_most(gap, 2 * L * R**2 / (k + 2))  # (3.11)
    assert_at_most(gap, (1 - (p.mu_f + p.mu_psi) / (4 * L)) ** k * gap[0])  # (3.15)


@pytest.mark.parametrize("l2", [0.0, 0.3])
def test_dual(seed, l2, rng):
    p = instance(seed, l2)
    method, states, M, k = run(jc.DualGradient, p, seed, floor=True)
    A = assert_relations(p, states, states.v.x, rng)
    np.testing.assert_allclose(np.diff(A) * M[1 : len(A)], 1 + p.mu_psi * A[:-1])  # (4.7)
    assert_at_most(np.diff(states.value), 0)
    bound = method.gamma_u * p.L_f * p.radius**2 / (2 * k[1:])
    assert_at_most(states.value[1:] - p.minimum, bound)  # (4.8)


@pytest.mark.parametrize("l2", [0.0, 0.3])
def test_accelerated(seed, l2, rng):
    p = instance(seed, l2)
    method, states, M, k = run(jc.Accelerated, p, seed)
    k, gap, L = k[1:], states.value[1:] - p.minimum, method.gamma_u * p.L_f
    A = assert_relations(p, states, states.x[1:], rng)
    sharp = resolved(states)
    assert_at_most(M[sharp], L)  # (4.11)
    for calls in (states.counts.f, states.counts.grad):
        bound = 2 * line_search_bound(method, p, k)
        assert_at_most((calls[1:] - calls[0])[sharp], bound[sharp])  # (4.12)

    # The method was not told μ: it has it from the penalty.
    growth = (1 + np.sqrt(p.mu_psi / (2 * L))) ** (2 * (k - 1))
    assert_at_most((k**2 / (2 * L))[: len(A)], A)  # (4.15)
    assert_at_most((2 / L * growth)[: len(A)], A)  # (4.16)
    assert_at_most(gap, L * p.radius**2 / k**2)  # (4.17)
    assert_at_most(gap, L / 4 * p.radius**2 / growth)  # (4.18)


def test_strongly_convex(seed, rng):
    p = instance(seed)
    method, states, _, k = run(jc.StronglyConvex, p, seed, mu=float(p.mu_f))
    A = assert_relations(p, states, states.x[1:], rng, moved=p.mu_f)
    L = method.gamma_u * (p.L_f - p.mu_f)
    growth = (1 + np.sqrt(p.mu_f / (2 * L))) ** (2 * (k[1:] - 1))
    assert_at_most((2 / L * growth)[: len(A)], A)
    assert_at_most(states.value[1:] - p.minimum, L * p.radius**2 / (2 * growth))  # (5.3)


@pytest.mark.parametrize("l2", [0.0, 0.3])
def test_accelerated_is_the_printed_method(seed, l2):
    p = instance(seed, l2)
    method, states, M, _ = run(jc.Accelerated, p, seed)
    x, v, A, slope, L = p.x0, p.x0, 0.0, np.zeros(N), method.L0
    for k in range(40):
        while True:
            q = 2 * (1 + p.mu_psi * A) / L
            a = np.roots([1, -q, -q * A]).max()
            y = (A * x + a * v) / (A + a)
            T = p.descend(y, p.grad(y), 1 / L)
            subgradient = L * p.d * (y - T) + p.grad(T) - p.grad(y)
            if subgradient @ (y - T) >= p.dual_norm(subgradient) ** 2 / L:
                break
            L *= method.gamma_u
        np.testing.assert_allclose(M[k], L)
        np.testing.assert_allclose(states.x[k + 1], T, atol=1e-10)
        x, A, slope, L = T, A + a, slope + a * p.grad(T), L / method.gamma_d
        v = p.descend(p.x0, slope / A, A)
