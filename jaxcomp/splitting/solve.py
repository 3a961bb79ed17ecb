"""From a traced sum to its differentiable solution."""

import jax
import jax.numpy as jnp

from jaxcomp.core import control, inputs
from jaxcomp.core.driver import Options
from jaxcomp.core.problem import Problem
from jaxcomp.core.solution import SumSolution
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
    valid: jax.Array | bool = True,
) -> SumSolution:
    """The solution, with a multiplier for each term. Any of `multipliers` may be `None`."""
    fixed, x0, multipliers, (rule, options) = frozen((problem, x0, multipliers, settings))
    split = Split(fixed)
    valid &= fixed.is_valid() & rule.is_valid() & fixed.penalty.is_linear(x0)
    y0 = control.vary_like(tuple(map(inputs.as_multiplier, multipliers, split.apply(x0))), x0)
    driver = SplitDriver(split, Splitting(), rule, options)
    loop = driver.run((x0, y0), valid)
    state, status = loop.state, driver.final_status(loop)
    rho = jax.tree.map(jnp.maximum, state.weights.rho, state.units.rho)
    at, ok = state.point, has_derivative(status)
    tol = rule.tolerance(state)
    found = derivative.Found(at.x, at.z, at.y, state.value, ok, tol, state.units.D, rho, solver)
    x, _, y, value, aux = derivative.differentiable(problem, found)
    plain = driver.solution(loop).replace(x=x, value=value, status=status, aux=aux)
    return SumSolution(**vars(plain), multipliers=y)
