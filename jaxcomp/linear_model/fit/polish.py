"""A better dual point than the residual, for a solve that rounding has stopped.

Rounding x moves the residual's correlations by more than a weak penalty can absorb. But any dual
point proves a bound, so the residual may take the Newton step that is too short for x to take.
"""

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, tree
from jaxcomp.linalg.jacobians import Product
from jaxcomp.linalg.least_squares import least_squares
from jaxcomp.linear_model.batching.task import Result
from jaxcomp.linear_model.engine import policy
from jaxcomp.linear_model.model.base import Iterate, Model
from jaxcomp.linear_model.model.penalty import BlockPenalty, reciprocal
from jaxcomp.operators.weighted import Weighted

_CURVED_STEPS = 3  # Each squares the error in a group's direction, which may start at a tenth.


def may_help(model: Model) -> bool:
    """Not where `qr` has already solved the model itself: its residual has no such rounding."""
    has_qr = model.is_quadratic and policy.has_qr(model)
    applies = model.penalty.is_convex and model.has_separate_rows and model.dtype.kind != "c"
    return applies and not has_qr


def polished(model: Model, result: Result) -> Result:
    """The result with the residual after that step, if it proves more."""
    x, r, penalty = result.solution.x, result.r, model.penalty
    start = Iterate(x, r, model.correlations(r), result.fit)
    hessian, norms = model.hessian(start), model.expansion(start)[0].norms
    A = Weighted(model.A, hessian, model.outputs)
    moves = ((x != 0) | model.free()) & penalty.is_inside(x)
    scale = jnp.where(moves, reciprocal(norms), 0)

    def newton_step(carry: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        """The shortest changes in the whitened residual and in the groups' directions."""
        now, v = carry
        root, across = _turning(penalty, now.x)
        change, turn = least_squares(
            lambda pair: scale * (A.adjoint(pair[0]) + root * across(pair[1])),
            lambda z: (A.forward(scale * z), root * across(scale * z)),
            scale * jnp.where(moves, now.c - penalty.slope(now.x), 0),
            moves.sum(),
        )
        v += change.reshape(v.shape)
        u = r - hessian.transposed(v).reshape(r.shape)
        return now.replace(x=now.x + turn * reciprocal(root), r=u, c=model.correlations(u)), v

    steps = 1 if penalty.groups is None else _CURVED_STEPS
    end, v = control.repeat(steps, newton_step, (start, jnp.zeros_like(hessian.weights)))
    proof = model.certify(end.replace(x=x))
    gap = 2 * (proof.gap + tree.inner(v, v))
    solution = result.solution.replace(residual=gap)
    better = result.replace(solution=solution, r=end.r, certificate=proof.replace(gap=gap))
    return tree.where(model.is_near(v, hessian) & (gap < result.certificate.gap), better, result)


def _turning(penalty: BlockPenalty, x: Array) -> tuple[Array, Product]:
    """The root of the curvature of each group's norm, and the projection on where it has that.

    Without it, a loss with few curved samples, such as Huber's, would have no Newton step.
    """
    if (groups := penalty.groups) is None:
        return jnp.zeros_like(x), jnp.zeros_like
    inverse = reciprocal(jnp.sqrt(groups.spread(groups.sums(x**2), x)))
    root, unit = (
        jnp.where(x != 0, jnp.sqrt(groups.spread(groups.weights, x) * inverse), 0),
        x * inverse,
    )
    return root, lambda z: z - unit * groups.spread(groups.sums(unit * z), z)
