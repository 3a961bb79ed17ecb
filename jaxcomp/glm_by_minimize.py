"""`glm` for a loss or a penalty that has no known conjugate, solved as by `minimize`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomp.core import tree
from jaxcomp.core.penalty import Penalty, Sum, Zero
from jaxcomp.core.problem import Problem
from jaxcomp.core.solution import Solution, Status
from jaxcomp.implicit.rule import frozen
from jaxcomp.linear_model.families import LeastSquares
from jaxcomp.linear_model.fit import composite, scales
from jaxcomp.linear_model.fit.arguments import GLMRequest
from jaxcomp.linear_model.fit.design import Design
from jaxcomp.linear_model.model.convert import as_blocks, flatten
from jaxcomp.linear_model.solution import GLMPath, GLMSolution
from jaxcomp.minimize import Settings, solve_staged
from jaxcomp.prox.blocks import PerLeaf
from jaxcomp.staging import programs


def solve(request: GLMRequest, factors: Array | None, fractions: Array | None) -> Any:
    """One fit; or a path on `factors`, or on `fractions` of the largest useful one."""
    data, design = request.data, Design.of(request.data, request.family.is_residual)
    x0 = design.standardised(request.settings.x0)
    x0 = jnp.zeros(data.shape, data.dtype) if x0 is None else x0.astype(data.dtype)
    start = x0, jnp.zeros(data.outputs, data.dtype) if data.intercept else None
    problem = composite.as_problem(design, request.family, request.penalty)
    # The user's functions reach the program only through the problem, which traces them.
    plain = request.replace(
        family=request.family if request.family.has_gap else LeastSquares(),
        penalty=request.penalty if request.has_blocks else Zero(),
        settings=request.settings.replace(x0=None),
    )
    return programs.run(_program, problem, start, plain, design, factors, fractions)


def _program(
    problem: Problem,
    start: Any,
    request: GLMRequest,
    design: Design,
    factors: Array | None,
    fractions: Array | None,
) -> GLMSolution:
    settings = Settings(None, request.settings.tol, 0.0, None, request.settings.options)
    valid, shape = frozen(request).is_valid(), request.data.shape

    def solve(penalty: Penalty, start: Any) -> Solution:
        posed = problem.replace(penalty=penalty)
        cold = (None,) * len(penalty.terms) if isinstance(penalty, Sum) else ()
        fields = vars(solve_staged(posed, start, cold, settings, None, valid))
        return Solution(**{name: v for name, v in fields.items() if name != "multipliers"})

    def scaled(factor: Array) -> Penalty:
        if request.penalty.nonconvex:
            return PerLeaf((scales.scaled(request.penalty, factor), Zero()))
        return scales.scaled(problem.penalty, factor)

    def report(found: Solution) -> GLMSolution:
        gap = jnp.full_like(found.residual, jnp.inf)
        return composite.reported(request, design, found, found.aux, gap)

    if factors is None and fractions is None:
        return report(solve(problem.penalty, start))
    if factors is None:
        assert fractions is not None
        blocks = as_blocks(request.penalty, shape, request.data.dtype)
        free = design.generalised(blocks, request.family).free()
        null = solve(PerLeaf((scales.barred(blocks, free, shape), Zero())), start)
        factors = (
            scales.largest(blocks, free, -flatten(problem.evaluate(null.x).grad[0])) * fractions
        )

    def one_point(start: Any, factor: Array) -> tuple[Any, Solution]:
        found = solve(scaled(factor), start)
        return tree.where(found.status < Status.NON_FINITE.value, frozen(found.x), start), found

    factors = factors.astype(design.y.dtype)
    return GLMPath(**vars(jax.vmap(report)(lax.scan(one_point, start, factors)[1])), scales=factors)
