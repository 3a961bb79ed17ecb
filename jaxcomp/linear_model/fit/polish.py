"""A better dual point than the residual, for a solve that rounding has stopped.

Rounding x moves the residual's correlations by more than a weak penalty can absorb. But any dual
point proves a bound, so the residual may take the Newton step that is too short for x to take.
"""

import jax.numpy as jnp

from jaxcomp.core import tree
from jaxcomp.linalg.least_squares import least_squares
from jaxcomp.linear_model.batching.task import Result
from jaxcomp.linear_model.engine import policy
from jaxcomp.linear_model.model.base import Iterate, Model
from jaxcomp.operators.weighted import Weighted


def may_help(model: Model) -> bool:
    """Not where `qr` has already solved the model itself: its residual has no such rounding."""
    has_qr = model.is_quadratic and policy.has_active_set(model)
    return model.penalty.is_convex and model.dtype.kind != "c" and not has_qr


def polished(model: Model, result: Result) -> Result:
    """The result with the residual after that step, if it proves more."""
    x, r, penalty = result.solution.x, result.r, model.penalty
    point = Iterate(x, r, model.correlations(r), result.fit)
    hessian, norms = model.hessian(point), model.expansion(point)[0].norms
    A = Weighted(model.A, hessian, model.outputs)
    moves = (x != 0) | (model.free() & (not penalty.positive))
    scale = jnp.where(moves & (norms > 0), 1 / norms, 0)
    excess = jnp.where(moves, point.c - penalty.slope(x), 0)
    # The shortest change in the whitened residual that takes the excess off the correlations.
    v = least_squares(
        lambda v: scale * A.adjoint(v), lambda z: A.forward(scale * z), scale * excess, moves.sum()
    ).reshape(model.outputs, -1)
    u = r - hessian.transposed(v).reshape(r.shape)
    proof = model.certify(point.replace(r=u, c=model.correlations(u)))
    gap = 2 * (proof.gap + tree.inner(v, v))
    solution = result.solution.replace(residual=gap)
    better = result.replace(solution=solution, r=u, certificate=proof.replace(gap=gap))
    return tree.where(model.is_near(v, hessian) & (gap < result.certificate.gap), better, result)
