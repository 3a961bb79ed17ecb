"""From a traced sum to its differentiable solution."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxcomp.core import control, inputs, tree
from jaxcomp.core.driver import Options, empty_history
from jaxcomp.core.problem import Problem
from jaxcomp.core.solution import Counts, Status, SumSolution
from jaxcomp.core.stopping import first_status
from jaxcomp.core.tree import PyTree
from jaxcomp.implicit.linear import LinearSolver
from jaxcomp.implicit.rule import frozen, has_derivative
from jaxcomp.splitting import derivative
from jaxcomp.splitting.driver import SplitDriver, Splitting
from jaxcomp.splitting.problem import Parts, Split
from jaxcomp.splitting.stopping import SmallBound


def solve_sum(
    problem: Problem,
    x0: PyTree,
    multipliers: Parts,
    settings: tuple[SmallBound, Options],
    solver: LinearSolver | None,
    valid: Any = True,
) -> SumSolution:
    """The solution, with a multiplier for each term. Any of `multipliers` may be `None`."""
    fixed, x0, multipliers, (rule, options) = frozen((problem, x0, multipliers, settings))
    split = Split(fixed)
    valid &= fixed.is_valid() & rule.is_valid() & fixed.penalty.is_linear(x0)
    if not tree.size(x0):
        return _without_variables(problem, x0, options, valid)
    y0 = control.vary_like(tuple(map(inputs.as_multiplier, multipliers, split.apply(x0))), x0)
    driver = SplitDriver(split, Splitting(), rule, options)
    loop = driver.run((x0, y0), valid)
    state, plain = loop.state, driver.solution(loop)
    rho = jax.tree.map(jnp.maximum, state.weights.rho, state.units.rho)
    at, ok = state.point, has_derivative(plain.status)
    tol = rule.tolerance(state)
    found = derivative.Found(at.x, at.z, at.y, state.value, ok, tol, state.units.D, rho, solver)
    x, _, y, value, aux = derivative.differentiable(problem, found)
    plain = plain.replace(x=x, value=value, aux=aux)
    return SumSolution(**vars(plain), multipliers=y)


def _without_variables(problem: Problem, x: PyTree, options: Options, valid: Any) -> SumSolution:
    (f, aux), psi = problem.smooth_with_aux(x), problem.psi(x)
    status = first_status(
        (~valid, Status.INVALID_INPUT),
        (psi == jnp.inf, Status.INFEASIBLE),
        (~jnp.isfinite(f + psi), Status.NON_FINITE),
        (True, Status.CONVERGED),
    )
    # A term's multiplier is a subgradient at its constant.
    y = tuple(jax.grad(term.penalty.value)(term.apply(x)) for term in Split(problem).terms)
    history = empty_history(options.history_length, f.dtype)
    return SumSolution(x, f + psi, status, 0 * f, jnp.int32(0), Counts.zero(), aux, history, y)
