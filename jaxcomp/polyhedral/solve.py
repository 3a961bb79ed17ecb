"""The interior-point method: when it applies, and from a problem to its differentiable solution."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import tree
from jaxcomp.core.driver import Options, run_to_end
from jaxcomp.core.penalty import Sum
from jaxcomp.core.solution import Solution, Status, SumSolution
from jaxcomp.core.tree import PyTree
from jaxcomp.implicit.linear import LinearSolver
from jaxcomp.implicit.rule import frozen, has_derivative
from jaxcomp.polyhedral import derivative, newton
from jaxcomp.polyhedral.driver import InteriorDriver
from jaxcomp.polyhedral.programme import Programme


def solve_programme(
    programme: Programme,
    u0: Array,
    multipliers: tuple[PyTree, ...],
    settings: tuple[Any, Options],
    solver: LinearSolver | None,
    valid: Any = True,
) -> Solution:
    """The solution, with a multiplier for each term. Any of `multipliers` may be `None`."""
    fixed, u0, multipliers, (rule, options) = frozen((programme, u0, multipliers, settings))
    x0 = fixed.unpack(u0)[0]
    valid &= fixed.problem.is_valid() & rule.is_valid()
    if isinstance(fixed.problem.penalty, Sum):
        valid &= fixed.problem.penalty.is_linear(x0)
    images = fixed.images(x0)
    given = [tree.zeros_like(z) if y is None else y for y, z in zip(multipliers or [None], images, strict=True)]
    # A start whose entries are all the same is not an earlier solution.
    flat = tree.ravel(x0)[0]
    is_warm = jnp.any(flat != flat[:1]) | any(y is not None for y in multipliers)

    driver = InteriorDriver(fixed, None, rule, options)
    loop = driver.begin((u0, fixed.by_row(u0, given), is_warm), valid)
    loop = run_to_end(driver.advance, loop, options, driver.decide)

    state, status = loop.state, loop.status
    best, model = state.best, state.model
    u = best.face.u
    if fixed.is_quadratic:
        u = jnp.where(status == Status.MAX_STEPS.value, state.search.path.u, u)
        stiffness = model.curvature + state.search.path.force / state.search.path.length
        u = newton.in_domain(fixed, model, best.face.replace(u=u), stiffness)
    found = derivative.Found(best.face.replace(u=u), has_derivative(status), model, best.weights, solver)
    u, y, value, aux = derivative.differentiable(programme, found)
    plain = vars(loop.check)
    history = loop.history
    solution = Solution(
        x=programme.unpack(u)[0], value=value, status=status, residual=plain["residual"], num_steps=loop.num_steps,
        counts=state.counts.plus(f=1, prox=1), aux=aux, history=history,
    )
    if not isinstance(fixed.problem.penalty, Sum):
        return solution
    return SumSolution(**vars(solution), multipliers=tuple(programme.multipliers(u, y)))
