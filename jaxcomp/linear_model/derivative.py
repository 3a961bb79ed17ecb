"""Derivatives of a lasso solution, from the equations on its support S:

    (A_SᵀA_S + l2·I)·x_S = A_Sᵀb − lam_S·sign(x_S).

They hold for nearby parameters too, unless a column is just about to enter or leave.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomp.core import tree
from jaxcomp.implicit import fixed_point, rule
from jaxcomp.implicit.linear import LinearSolver, solve_symmetric
from jaxcomp.linear_model.model.base import Quadratic
from jaxcomp.linear_model.support_system import SupportSystem


def _tangents(
    batching: str | None, model: Quadratic, tangents: Quadratic, found: Any, output: Any
) -> Any:
    _, ok, solver = found
    x, r, _ = rule.masked(ok, output)
    change = rule.Perturbation(model, tangents)
    sign = rule.frozen(jnp.sign(x))
    free = (x != 0) | ((model.penalty.lam == 0) & (not model.penalty.positive))
    scale = jnp.where(
        ok & free & (model.norms > 0), lax.rsqrt(model.norms**2 + model.penalty.l2), 0
    )
    scale = rule.frozen(scale)

    def at_fixed_point(values: list[Array]) -> tuple[Array, Array, Array]:
        """The parts of r, of the optimality conditions and of φ that depend on the parameters."""
        new = change.rebuild(values)
        lam = jnp.where(x != 0, new.penalty.lam, 0)
        residual = new.b - new.A.forward(x)
        pull = new.A.adjoint(r) - lam * sign - new.penalty.l2 * x
        return residual, pull, jnp.sum(lam * sign * x + new.penalty.l2 / 2 * x**2)

    _, partial = jax.jvp(at_fixed_point, (change.values,), (change.tangents,))
    dr, d_pull, d_penalty = rule.masked(ok, partial)
    if any(map(rule.is_perturbed, jax.tree.leaves((tangents.A, tangents.b)))):
        d_pull += model.A.adjoint(dr)
    rhs = jnp.where(scale != 0, scale * d_pull, 0)
    system = SupportSystem(model.A, model.penalty.l2, scale, rhs, batching)
    solver = solver or (lambda _, rhs: system.replace(rhs=rhs).solve())
    z = solve_symmetric(system.apply, system.rhs, solver, model)
    dx = jnp.where(scale != 0, scale * z, 0)
    # φ is stationary in x, so its derivative needs no solve.
    d_output = (dx, dr - model.A.forward(dx), tree.inner(r, dr) + d_penalty)
    return rule.guarded(ok, d_output, change.tangents)


def differentiable(
    model: Quadratic,
    found: tuple[Array, Array, Array],
    status: Array,
    solver: LinearSolver | None,
    batching: str | None,
) -> tuple[Array, Array, Array]:
    """The x, r and φ(x) that a solver `found`, as differentiable functions of the problem."""
    if not jnp.iscomplexobj(model.b):
        attach = rule.with_tangents(
            lambda _, found: found[0], functools.partial(_tangents, batching)
        )
        return attach(model, (found, rule.has_derivative(status), solver))
    # Phases turn with the parameters, which the general rule knows from the prox.
    x, value, _ = fixed_point.differentiable(model.as_problem(), found[0], status, solver)
    r = model.b - model.A.forward(x)
    # The solver's own r and φ have none of the rounding of a large fit by free columns.
    return x, found[1] + (r - rule.frozen(r)), found[2] + (value - rule.frozen(value))
