"""Derivatives of the solution for a sum, from ∇f(x) + Kᵀy = 0 and y = G(Kx + y/ρ).

G is the gradient of g's Moreau envelope, and W its Jacobian. If the parameters change the first
equation by a and the second by q at a fixed point, then dx and dy = ρ·t solve

    (H + KᵀWK)·dx + KᵀW·t   = −a − Kᵀq
    WK·dx − (ρ − W)·t       = −q,

which is symmetric. It is singular where y is not unique, but that leaves dx alone.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import tree
from jaxcomp.core.problem import Problem
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import PyTree
from jaxcomp.implicit import rule
from jaxcomp.implicit.fixed_point import gradient_of
from jaxcomp.implicit.linear import ConjugateGradient, LinearSolver, Matvec, solve_symmetric
from jaxcomp.linalg import jacobians
from jaxcomp.linalg.minres import minres
from jaxcomp.newton.hessian import Hessian
from jaxcomp.splitting.problem import Parts, Split, roots
from jaxcomp.splitting.system import System, is_factored

_MOST = 20_000  # iterations of MINRES

Output = tuple[PyTree, Parts, Parts, Array, Any]  # x, z, y, φ(x) and f's auxiliary output


class Found(Struct):
    """What the solver found, whether that has a derivative, and the scales to work in."""

    x: PyTree
    z: Parts
    y: Parts
    value: Array
    ok: Array
    tol: Array
    D: PyTree
    rho: Parts
    solver: LinearSolver | None


def _primal(problem: Problem, found: Found) -> Output:
    return found.x, found.z, found.y, found.value, problem.smooth_with_aux(found.x)[1]


def _tangents(problem: Problem, tangents: Problem, found: Found, output: Output) -> Output:
    (x, z, y, _, _), rho, split = output, found.rho, Split(problem)
    change = rule.Perturbation(problem, tangents)
    gradient, d_values = gradient_of(change, problem, x), rule.masked(found.ok, change.tangents)
    hessian = jacobians.linearize_symmetric(lambda x: gradient(change.values, x), x)[1]
    v, W = split.envelope(z, y, rho)

    def conditions(values: list[Array]) -> tuple[PyTree, Parts, Parts]:
        at = Split(change.rebuild(values))
        return tree.add(gradient(values, x), at.adjoint(y, x)), at.apply(x), at.prox(v, rho)

    a, d_image, d_prox = jax.jvp(conditions, (change.values,), (d_values,))[1]
    q = tree.sub(W(d_image), tree.multiply(d_prox, rho))
    like = x, y

    def matvec(unknowns: PyTree) -> PyTree:
        dx, t = tree.join(unknowns, like)
        dy = W(tree.add(split.linear(dx), t))
        first = tree.add(hessian(dx), split.adjoint(dy, x))
        return tree.split((first, tree.sub(dy, tree.multiply(t, rho))))

    rhs = tree.split(tree.scale(-1, (tree.add(a, split.adjoint(q, x)), q)))
    solver = _solver(*rule.frozen((split, found)))
    dx, t = tree.join(solve_symmetric(matvec, rule.masked(found.ok, rhs), solver, problem), like)
    dv = tree.add(tree.add(split.linear(dx), d_image), t)

    def report(values: list[Array], x: PyTree, v: Parts) -> tuple[Parts, Array, Any]:
        at = Split(change.rebuild(values))
        z, (f, aux) = at.prox(v, rho), at.problem.smooth_with_aux(x)
        # The last term is zero, but cancels what the error in dx would add to the value's change.
        return z, f + jnp.sum(at.values(z)) + tree.inner(y, tree.sub(at.apply(x), z)), aux

    dz, d_value, d_aux = jax.jvp(report, (change.values, x, v), (d_values, dx, dv))[1]
    dx = dz[0] if split.has_own_term else dx  # Its zeros are exact.
    return rule.guarded(found.ok, (dx, dz, tree.multiply(t, rho), d_value, d_aux), change.tangents)


def _solver(split: Split, found: Found) -> LinearSolver:
    """MINRES, preconditioned by the diagonal blocks; or the caller's, on the squared system."""
    given = found.solver or ConjugateGradient()
    if not isinstance(given, ConjugateGradient):
        return lambda matvec, b: given(lambda u: matvec(matvec(u)), matvec(b))
    x, D, rho, eps = found.x, found.D, found.rho, tree.epsilon(found.x)
    like, one = (x, found.y), jnp.ones_like(found.value)
    H, W = Hessian.at(split.problem, x), split.envelope(found.z, found.y, rho)[1]
    inverse = System(split, H, W, rho, D, one * eps**0.5).inverse()
    # Without factors each digit is dear, and x itself has only so many.
    tol = jnp.clip(0 * one if is_factored(split, x) else found.tol, eps**0.75, eps ** (1 / 3))
    tol = tol if given.tol is None else one * jnp.asarray(given.tol, one.dtype)
    limit = min(10 * tree.size(like) + 100, _MOST) if given.max_steps is None else given.max_steps

    def precondition(r: PyTree) -> PyTree:
        first, second = tree.join(r, like)
        first = tree.where(inverse.is_indefinite, tree.divide(first, D), inverse.times(first))
        return tree.split((first, tree.divide(second, rho)))

    def norm(r: PyTree) -> Array:
        return jnp.sqrt(tree.inner(r, precondition(r)))

    def solve(matvec: Matvec, b: PyTree) -> PyTree:
        peak = tree.max_abs(tree.divide(tree.join(b, like), roots((D, rho))))
        b = tree.scale(1 / jnp.where(peak > 0, peak, 1), b)
        u = minres(matvec, precondition, b, tol, limit)
        good = norm(tree.sub(b, matvec(u))) <= jnp.maximum(tol, eps ** (1 / 3)) * norm(b)
        return tree.scale(jnp.where(good, peak, jnp.nan), u)

    return solve


differentiable = rule.with_tangents(_primal, _tangents)
