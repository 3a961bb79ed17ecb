"""Derivatives of a minimiser of f + Ψ, from x = prox(x − t·∇f(x), t).

With H the Hessian of f and J the Jacobian of the prox, a change of parameters moves x by

    dx = J·(dx − t·H·dx − t·dg) + dp,

where dg and dp are the changes in ∇f and in the prox at a fixed point. dx − dp lies in the range of
J. Writing dx = J·u + dp and multiplying by J gives the system of `newton.face`,

    K·u = J·(dp − t·H·dp − t·dg).
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import tree
from jaxcomp.core.metric import Measured
from jaxcomp.core.penalty import Penalty
from jaxcomp.core.problem import Problem
from jaxcomp.core.tree import PyTree
from jaxcomp.implicit import rule
from jaxcomp.implicit.linear import ConjugateGradient, LinearSolver, Matvec, solve_symmetric
from jaxcomp.linalg import jacobians
from jaxcomp.newton.face import Face, forward_point

Found = tuple[PyTree, Array, PyTree, LinearSolver | None, Any]


def _report(problem: Problem, x: PyTree) -> tuple[PyTree, Array, Any]:
    f, aux = problem.smooth_with_aux(x)
    return x, f + problem.psi(x), aux


def _tangents(problem: Problem, tangents: Problem, found: Found, output: Any) -> Any:
    (_, ok, diagonal, solver, _), x = found, output[0]
    change = rule.Perturbation(problem, tangents)
    d_values = rule.masked(ok, change.tangents)
    # The answer does not depend on the metric, which only preconditions the system.
    metric = rule.frozen(Measured.of(problem.penalty, diagonal))

    def at(values: list[Array]) -> Problem:
        return change.rebuild(values).replace(metric=metric)

    gradient = gradient_of(change, problem, x)
    g, hessian, _ = jacobians.linearize_symmetric(lambda x: gradient(change.values, x), x)
    t = _step_length(metric, hessian, x, g)
    if problem.penalty.nonconvex:
        metric = _without_jumps(rule.frozen(problem.penalty), diagonal, t)
    steps = tree.scale(t, metric.solve(jax.tree.map(jnp.ones_like, diagonal)))
    v = forward_point(x, tree.scale(-1, tree.multiply(g, steps)))
    _, jacobian = jax.linearize(lambda v: at(change.values).prox(v, t), v)
    dp = jax.jvp(lambda p: at(p).prox(v, t), (change.values,), (d_values,))[1]
    dg = jax.jvp(gradient, (change.values, x), (d_values, dp))[1]
    face = Face.of(jacobian, steps, diagonal, x)

    def matvec(u: PyTree) -> PyTree:
        return tree.split(face.times(hessian, tree.join(u, x)))

    rhs = tree.split(face.in_units(jacobian(tree.sub(dp, tree.multiply(dg, steps)))))
    u = solve_symmetric(matvec, rule.masked(ok, rhs), solver or ConjugateGradient(), problem)
    dx = tree.add(face.move(tree.join(u, x)), dp)
    _, d_output = jax.jvp(lambda p, x: _report(at(p), x), (change.values, x), (d_values, dx))
    return rule.guarded(ok, d_output, change.tangents)


def gradient_of(change: rule.Perturbation, problem: Problem, x: PyTree) -> Callable[..., PyTree]:
    """∇f as a function of the perturbed values and x, with a derivative even if JAX knows none."""

    def exact(values: list[Array], x: PyTree) -> PyTree:
        return change.rebuild(values).evaluate(x).grad

    in_x = functools.partial(exact, change.values)
    if jacobians.has_forward_mode(in_x, x) or jacobians.has_reverse_mode(in_x, x):
        return exact

    @jax.custom_vjp
    def by_differences(values: list[Array], x: PyTree, others: Problem) -> PyTree:
        return change.rebuild(values, others).evaluate(x).grad

    def backward(given: tuple[list[Array], PyTree, Problem], cotangent: PyTree) -> Any:
        values, x, others = given
        both = jax.grad(lambda values, x: change.rebuild(values, others).smooth(x), (0, 1))
        return *jacobians.difference(functools.partial(both, values), x, tree.conj(cotangent)), None

    by_differences.defvjp(lambda *given: (by_differences(*given), given), backward)
    return lambda values, x: by_differences(values, x, rule.frozen(problem))


def _step_length(metric: Measured, hessian: Matvec, x: PyTree, g: PyTree) -> Array:
    """About 1/‖H‖. Any t gives the same derivative, but this one balances the system's terms."""
    root = jax.tree.map(jnp.sqrt, metric.entries(x))
    probe = tree.divide(tree.add(tree.zeros_like(x), tree.scatter_pattern(x)), root)
    curvature = tree.max_abs(tree.divide(rule.frozen(hessian(probe)), root))
    size, slope = tree.max_abs(tree.multiply(x, root)), tree.max_abs(tree.divide(g, root))
    # Where f is nearly linear, a step much longer than x would drown x in rounding.
    L = jnp.maximum(curvature, jnp.where(size > 0, slope / size, 0) / 16)
    return rule.frozen(1 / jnp.where((L > 0) & jnp.isfinite(L), L, 1))


def _without_jumps(penalty: Penalty, diagonal: PyTree, t: Array) -> Measured:
    """A metric in which steps of `t` are short enough for a local minimum to be a fixed point."""
    least = -2 * t * jnp.asarray(penalty.convexity, t.dtype)

    def raised(d: Array) -> Array:
        return jnp.where(least < jnp.inf, jnp.maximum(d, least), 1024 * d)

    return Measured.of(penalty, jax.tree.map(raised, diagonal))


def _primal(problem: Problem, found: Found) -> tuple[PyTree, Array, Any]:
    x, ok, _, _, known = found
    output = _report(problem, x) if known is None else (x, *known)
    # Under `jit`, vmap takes a tangent to be a batch only if its value is. All depend on `ok`.
    return jax.tree.map(
        lambda leaf: jnp.where(ok, leaf, leaf) if rule.is_inexact(leaf) else leaf, output
    )


_attach = rule.with_tangents(_primal, _tangents)


def differentiable(
    problem: Problem,
    x: PyTree,
    status: Array,
    solver: LinearSolver | None,
    diagonal: PyTree = None,
    known: tuple[Array, Any] | None = None,
) -> tuple[PyTree, Array, Any]:
    """x, φ(x) and f's auxiliary output, as differentiable functions of the problem's leaves.

    `diagonal` estimates that of f's Hessian. The last two results may be `known` already.
    """
    diagonal = rule.frozen(problem.metric.entries(x)) if diagonal is None else diagonal
    return _attach(problem, (x, rule.has_derivative(status), diagonal, solver, known))
