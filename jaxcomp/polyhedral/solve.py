"""From a programme to its differentiable solution."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import inputs, tree
from jaxcomp.core.driver import Options, record
from jaxcomp.core.penalty import Sum
from jaxcomp.core.solution import History, Solution, Status, SumSolution
from jaxcomp.core.tree import PyTree
from jaxcomp.implicit.linear import LinearSolver
from jaxcomp.implicit.rule import frozen, has_derivative
from jaxcomp.polyhedral import derivative
from jaxcomp.polyhedral.driver import InteriorDriver, Start
from jaxcomp.polyhedral.finish import Tolerance
from jaxcomp.polyhedral.model import Model, rounding
from jaxcomp.polyhedral.programme import Programme
from jaxcomp.polyhedral.state import InteriorState


def solve_programme(
    programme: Programme,
    u0: Array,
    multipliers: tuple[PyTree, ...],
    settings: tuple[Tolerance, Options],
    solver: LinearSolver | None,
    valid: Any = True,
) -> Solution:
    """The solution. For a sum it has a multiplier for each term; those given may be `None`."""
    fixed, u0, multipliers, (rule, options) = frozen((programme, u0, multipliers, settings))
    penalty, x0 = fixed.problem.penalty, fixed.unpack(u0)[0]
    valid &= fixed.problem.is_valid() & rule.is_valid()
    if isinstance(penalty, Sum):
        valid &= penalty.is_linear(x0)
    driver = InteriorDriver.of(fixed, u0, rule, options)
    plain, found = _search(driver, _start(fixed, u0, multipliers), valid)

    u, y, value, aux = derivative.differentiable(programme, found.replace(solver=solver))
    solution = plain.replace(x=programme.unpack(u)[0], value=value, aux=aux)
    if plain.history is not None:
        entry = History(frozen(value), plain.residual, 0 * plain.residual, plain.counts)
        history = record(plain.history, plain.num_steps, plain.num_steps > 0, entry)
        solution = solution.replace(history=history)
    if not isinstance(penalty, Sum):
        return solution
    return SumSolution(**vars(solution), multipliers=tuple(programme.multipliers(u, y)))


def _start(programme: Programme, u: Array, multipliers: tuple[PyTree, ...]) -> Start:
    """The rows' multipliers, and whether they and u may be an earlier solution."""
    x = programme.unpack(u)[0]
    if all(each is None for each in multipliers):
        flat = tree.ravel(x)[0]
        return None, jnp.any(flat != flat[0])
    given = list(map(inputs.as_multiplier, multipliers, programme.images(x)))
    return programme.by_row(u, given), jnp.asarray(True)


def _search(
    driver: InteriorDriver, start: Start, valid: Array
) -> tuple[Solution, derivative.Found]:
    """What to report apart from x and φ, and all that their derivatives need."""
    loop = driver.run(start, valid)
    state, status, programme = loop.state, loop.status, driver.problem
    stage, best = driver.stage(state), state.best
    model, u = stage.model, best.face.u
    if programme.is_quadratic:
        u = jnp.where(status == Status.MAX_STEPS.value, state.search.path.u, u)
        u = programme.sharpened(u, best.face.y, model.X, model.size(u, stage.start.length))
    if model.has_kinks:
        is_blurred = _is_blurred(driver.rule, model, state, u) & (status == Status.CONVERGED.value)
        status = jnp.where(is_blurred, Status.STALLED.value, status)
    counts, ok = state.counts.plus(f=1, prox=1), has_derivative(status)
    plain = Solution(
        None, best.value, status, loop.check.residual, loop.num_steps, counts, None, loop.history
    )
    return plain, derivative.Found(best.face.replace(u=u), ok, model, best.weights, None)


def _is_blurred(rule: Tolerance, model: Model, state: InteriorState, u: Array) -> Array:
    """Whether rounding spoils φ: each z that should be zero costs its weight times a rounding."""
    cost = model.penalty(jnp.where(state.best.face.is_active, model.rows(u), 0))
    value, fall = state.best.value, abs(state.course.first - state.best.value)
    bearable = rule.allowed(value) + rule.relative(value) ** 0.6 * abs(value)
    # An exact fit has nothing but rounding left.
    is_zero = abs(value) <= rounding(u) * jnp.maximum(fall, cost)
    return (cost > bearable) & ~is_zero
