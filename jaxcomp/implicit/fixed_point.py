"""Derivatives of a minimiser of f + Ψ, from x = prox(x − t·∇f(x), t).

With H the Hessian of f and J the Jacobian of the prox, a change of parameters moves x by

    dx = J·(dx − t·H·dx − t·dg) + dp,

where dg and dp are the changes in ∇f and in the prox at a fixed point. J is symmetric with
eigenvalues in [0, 1], and dx − dp lies in its range. Writing dx = J·u + dp and multiplying by J,

    (J − J² + t·JHJ)·u = J·(dp − t·H·dp − t·dg).

This system is symmetric, and semidefinite at a minimum. For L1 or a box, J selects the free
coordinates, and it is the Hessian restricted to them: the condition number is not squared.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import tree
from jaxcomp.core.problem import Problem
from jaxcomp.core.tree import PyTree
from jaxcomp.implicit import rule
from jaxcomp.implicit.linear import ConjugateGradient, LinearSolver, Matvec, solve_symmetric

Found = tuple[PyTree, Array, LinearSolver | None]


def _report(problem: Problem, x: PyTree) -> tuple[PyTree, Array, Any]:
    f, aux = problem.smooth_with_aux(x)
    return x, f + problem.psi(x), aux


def _tangents(problem: Problem, tangents: Problem, found: Found, output: Any) -> Any:
    (_, ok, solver), x = found, output[0]
    change = rule.Perturbation(problem, tangents)
    d_values = rule.masked(ok, change.tangents)
    # The answer does not depend on the metric, which only preconditions the system.
    metric = rule.frozen(problem.metric)

    def at(values: list[Array]) -> Problem:
        return change.rebuild(values).replace(metric=metric)

    def gradient(values: list[Array], x: PyTree) -> PyTree:
        return metric.solve(at(values).evaluate(x).grad)

    g, hessian = jax.linearize(lambda x: gradient(change.values, x), x)
    t = _step_length(hessian, x, g)
    v = jax.tree.map(_moved, tree.add_scaled(x, -t, g), x, g)
    _, jacobian = jax.linearize(lambda v: at(change.values).prox(v, t), v)
    dg, dp = jax.jvp(lambda p: (gradient(p, x), at(p).prox(v, t)), (change.values,), (d_values,))[1]

    # In real coordinates scaled by √B, both H and J are symmetric matrices.
    root = jax.tree.map(jnp.sqrt, metric.entries(x))

    def to_real(h: PyTree) -> PyTree:
        return jax.tree.map(_split, tree.multiply(h, root))

    def from_real(u: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf, like, r: _join(leaf, like) / r, u, x, root)

    def matvec(u: PyTree) -> PyTree:
        h = from_real(u)
        free = jacobian(h)
        return to_real(jacobian(tree.add_scaled(tree.sub(h, free), t, hessian(free))))

    rhs = to_real(jacobian(tree.add_scaled(dp, -t, tree.add(hessian(dp), dg))))
    u = solve_symmetric(matvec, rule.masked(ok, rhs), solver or ConjugateGradient(), problem)
    dx = tree.add(jacobian(from_real(u)), dp)
    _, d_output = jax.jvp(lambda p, x: _report(at(p), x), (change.values, x), (d_values, dx))
    return rule.guarded(ok, d_output, change.tangents)


def _moved(v: Array, x: Array, g: Array) -> Array:
    """v = x − t·g, but a step that rounds away still leaves x: a bound must show as active."""
    if jnp.iscomplexobj(v):
        return v
    now, x, g = rule.frozen((v, x, g))
    return v + jnp.where((now == x) & (g != 0), jnp.nextafter(x, -g * jnp.inf) - x, 0)


def _step_length(hessian: Matvec, x: PyTree, g: PyTree) -> Array:
    """About 1/‖H‖. Any t gives the same derivative, but this one balances the system's terms."""
    probe = tree.scatter_pattern(x)
    probe = jax.tree.map(lambda noise, leaf: jnp.zeros_like(leaf) + noise, probe, x)
    curvature = tree.max_abs(rule.frozen(hessian(probe)))
    size, slope = tree.max_abs(x), tree.max_abs(g)
    # Where f is nearly linear, a step much longer than x would drown x in rounding.
    L = jnp.maximum(curvature, jnp.where(size > 0, slope / size, 0) / 16)
    return rule.frozen(1 / jnp.where((L > 0) & jnp.isfinite(L), L, 1))


def _split(leaf: Array) -> Array:
    return jnp.stack([leaf.real, leaf.imag]) if jnp.iscomplexobj(leaf) else leaf


def _join(leaf: Array, like: Array) -> Array:
    return jax.lax.complex(leaf[0], leaf[1]) if jnp.iscomplexobj(like) else leaf


_attach = rule.with_tangents(lambda problem, found: _report(problem, found[0]), _tangents)


def differentiable(
    problem: Problem, x: PyTree, status: Array, solver: LinearSolver | None
) -> tuple[PyTree, Array, Any]:
    """x, φ(x) and f's auxiliary output, as differentiable functions of the problem's leaves."""
    return _attach(problem, (x, rule.has_derivative(status), solver))
