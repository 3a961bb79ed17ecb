"""The bodies of `lasso` and `lasso_path`."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import inputs, tree
from jaxcomp.implicit.linear import LinearSolver
from jaxcomp.implicit.rule import frozen
from jaxcomp.linear_model import derivative
from jaxcomp.linear_model.batching.task import Result
from jaxcomp.linear_model.fit import by_method, placement
from jaxcomp.linear_model.fit.arguments import LassoRequest
from jaxcomp.linear_model.fit.design import Design
from jaxcomp.linear_model.fit.solve import Fitting
from jaxcomp.linear_model.model.base import Quadratic
from jaxcomp.linear_model.model.penalty import BlockPenalty
from jaxcomp.linear_model.solution import LassoPath, LassoSolution


def single(
    request: LassoRequest,
    lam: Array,
    chosen: by_method.MethodOptions | None,
    solver: LinearSolver | None,
) -> LassoSolution:
    """The body of `lasso`."""
    if placement.is_explicit(request, lam):
        return placement.automatically(single, request, lam, chosen, solver)
    design = Design.of(request.data, is_residual=True)
    model = design.least_squares(_penalty(request, lam, request.l2))
    fixed, given, chosen = frozen((model, request, chosen))
    valid = inputs.satisfied(given.requirements(fixed.penalty.lam)) & fixed.A.is_valid()
    extras: dict[str, Array] = {}
    if chosen is None:
        result = Fitting.of(fixed, given.settings, valid).single()
    else:
        result, extras = by_method.fit(fixed, chosen, given.settings, valid)
    return _finish(request, design, model, result, solver).replace(**extras)


def path(
    request: LassoRequest, lams: Array | None, fractions: Array | None, solver: LinearSolver | None
) -> LassoPath:
    """The body of `lasso_path`, on `lams` or else on `fractions` of lam_max."""
    if placement.is_explicit(request, lams):
        return placement.automatically(path, request, lams, fractions, solver)
    design, given = Design.of(request.data, is_residual=True), frozen(request)
    model = design.least_squares(_penalty(request, 0.0, 0.0))
    if lams is None:
        largest = jnp.max(model.penalty.pull(model.correlations(model.b)), initial=0)
        lams = largest * jnp.asarray(fractions, largest.dtype)
    penalties = _penalty(request, lams, jnp.broadcast_to(request.l2, len(lams)))

    def checked(penalty: BlockPenalty) -> tuple[BlockPenalty, Array]:
        return penalty, inputs.satisfied(given.replace(l2=penalty.l2).requirements(penalty.lam))

    def finish(penalty: BlockPenalty, result: Result) -> LassoSolution:
        return _finish(request, design, model.replace(penalty=penalty), result, solver)

    # Weights of one bar no column and free none, whatever those of the first point do.
    neutral = frozen(model.replace(penalty=_penalty(request, jnp.ones(lams.shape[1:]), 0.0)))
    fitting = Fitting.of(neutral, given.settings, neutral.A.is_valid())
    found = fitting.path(checked, frozen(penalties))
    return LassoPath(**vars(jax.vmap(finish)(penalties, found)), lams=penalties.lam)


def _penalty(request: LassoRequest, lam: Array | float, l2: Array | float) -> BlockPenalty:
    real = jnp.finfo(request.data.dtype).dtype
    lam, l2 = (jnp.asarray(weight).astype(real) for weight in (lam, l2))
    return BlockPenalty(lam, l2, request.positive, None, None)


def _finish(
    request: LassoRequest,
    design: Design,
    model: Quadratic,
    result: Result,
    solver: LinearSolver | None,
) -> LassoSolution:
    solution, proof, batching = result.solution, result.certificate, request.settings.batching
    found = (solution.x, result.r, proof.value)
    x, r, value = derivative.differentiable(model, found, solution.status, solver, batching)
    return LassoSolution(
        **vars(solution.replace(x=x, value=value)),
        dual=tree.scale(proof.shrink, design.balanced(r)),
        gap=proof.gap,
        averaged_dual=None,
        infeasibility=None,
        intercept=design.intercept(x, jnp.zeros_like(value, x.dtype)),
    )
