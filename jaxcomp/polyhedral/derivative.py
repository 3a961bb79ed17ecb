"""Derivatives of the solution, from the conditions ∇f + Kᵀy = 0 and z = 0 on the active rows.

Their Jacobian is the matrix of `face`, so a derivative is one more solve with it. The other rows
have y at an end of its interval, and follow that end.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, tree
from jaxcomp.core.struct import Struct
from jaxcomp.implicit import rule
from jaxcomp.implicit.fixed_point import gradient_of
from jaxcomp.implicit.linear import ConjugateGradient, LinearSolver, Matvec, solve_symmetric
from jaxcomp.linalg import jacobians
from jaxcomp.polyhedral.face import Face, System, Weights
from jaxcomp.polyhedral.model import Model, positive_or
from jaxcomp.polyhedral.programme import Programme
from jaxcomp.polyhedral.rows import finite

Output = tuple[Array, Array, Array, Any]  # u, y, φ and f's auxiliary output


class Found(Struct):
    """What the solver found, whether that has a derivative, and how it solved the last system."""

    face: Face
    ok: Array
    model: Model
    weights: Weights
    solver: LinearSolver | None


def _primal(programme: Programme, found: Found) -> Output:
    u, y = found.face.u, found.face.y
    x = programme.unpack(u)[0]
    f, aux = programme.problem.smooth_with_aux(x)
    return u, y, f + programme.rows_at(programme.images(x), None).value(), aux


def _tangents(programme: Programme, tangents: Programme, found: Found, output: Output) -> Output:
    (u, y, _, _), is_active = output, found.face.is_active
    change = rule.Perturbation(programme.problem, tangents.problem)
    d_values = rule.masked(found.ok, change.tangents)
    gradient = gradient_of(change, programme.problem, programme.unpack(u)[0])
    is_upper = found.face.y == found.model.upper

    def at(values: list[Array]) -> Programme:
        return programme.replace(problem=change.rebuild(values))

    def penalty(values: list[Array], u: Array, y: Array) -> tuple[Array, tuple[Array, Array]]:
        """Ψ's part of the Lagrangian, with the rows and all of their multipliers."""
        rows = at(values).rows(u)
        y = jnp.where(is_active, y, finite(jnp.where(is_upper, rows.upper, rows.lower)))
        return rows.smooth + jnp.sum(y * rows.z), (rows.z, y)

    def conditions(values: list[Array], both: Array) -> Array:
        u, y = jnp.split(control.vary_like(both, programme), [size])
        pull, (z, _) = jax.grad(penalty, 1, has_aux=True)(values, u, y)
        x, extra = programme.unpack(u)
        slope = tree.ravel((gradient(values, x), tree.zeros_like(extra)))[0]
        return jnp.concatenate([slope + pull, jnp.where(is_active, z, 0)])

    both, size = jnp.concatenate([u, y]), u.size
    rhs = -jax.jvp(lambda values: conditions(values, both), (change.values,), (d_values,))[1]
    times = jacobians.linearize_symmetric(lambda both: conditions(change.values, both), both)[1]
    solver = _solver(rule.frozen(found))
    du, dy = jnp.split(
        solve_symmetric(times, rule.masked(found.ok, rhs), solver, programme.problem), [size]
    )

    def report(values: list[Array], u: Array, y: Array) -> tuple[Array, Array, Any]:
        """The Lagrangian is φ here, and errors in du and dy do not change it."""
        f, aux = at(values).problem.smooth_with_aux(programme.unpack(u)[0])
        psi, (_, y) = penalty(values, u, y)
        return y, f + psi, aux

    rest = jax.jvp(report, (change.values, u, y), (d_values, du, dy))[1]
    return rule.guarded(found.ok, (du, *rest), change.tangents)


def _solver(found: Found) -> LinearSolver:
    """The solver of `face`; or the caller's, on the squared system, which is semidefinite."""
    given: LinearSolver | None = found.solver
    if given is not None and not isinstance(given, ConjugateGradient):
        return lambda matvec, b: given(lambda v: matvec(matvec(v)), matvec(b))
    model, is_active = found.model, found.face.is_active
    weights = found.weights.replace(damping=0 * found.weights.damping)
    system = System.of(model, is_active, weights)
    stiffness, K = weights.stiffness, model.K
    is_bound = is_active & (K.map(lambda a: jnp.sign(abs(a))).times(jnp.ones_like(model.X)) == 1)
    bounds = K.map(jnp.square).transposed(is_bound.astype(model.X.dtype))

    def solve(_: Matvec, b: Array) -> Array:
        r, z = jnp.split(-b, [model.X.size])
        z = jnp.where(is_active, z, 0)
        force = positive_or(tree.max_abs(r * model.X) + stiffness * tree.max_abs(z / model.Z), 1)
        # No further attempt can follow, so slow steps are worth waiting for.
        solved = system.solve(r, z, force / stiffness, force, rate=0.9)
        # A singular system makes each step drift by the same amount, which is taken out again.
        steps = jnp.where(solved.is_drifting, solved.steps, 0).astype(r.dtype)
        du, dy = solved.du - steps * solved.last_du, solved.dy - steps * solved.last_dy
        # An unknown at a bound follows it exactly.
        du = jnp.where(bounds > 0, -K.transposed(jnp.where(is_bound, z, 0)) / bounds, du)
        is_settled = jnp.minimum(solved.change, solved.left) <= tree.epsilon(r) ** (1 / 3)
        return jnp.where(is_settled, jnp.concatenate([du, dy]), jnp.nan)

    return solve


differentiable = rule.with_tangents(_primal, _tangents)
