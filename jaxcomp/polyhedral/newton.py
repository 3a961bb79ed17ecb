"""Newton's method for an f that is not quadratic: from one model to the next.

The minimum of a model is in the penalty's domain, and so is every point on the way to it.
"""

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, tree
from jaxcomp.core.struct import Struct
from jaxcomp.polyhedral import proofs
from jaxcomp.polyhedral.model import Model, rounding
from jaxcomp.polyhedral.programme import Programme

_HALVINGS = 20


class Move(Struct):
    """A new centre, with f and its gradient there.

    Attributes:
        share: of the way to the model's minimum; zero if no point on it would do.
        decrement: the model's curvature along the whole way, which bounds the fall in φ.
        trials: the points at which f was evaluated.
    """

    u: Array
    f: Array
    g: Array
    share: Array
    decrement: Array
    trials: Array


def move(programme: Programme, model: Model, damping: Array, target: Array) -> Move:
    """The farthest point towards `target` at which f is not much above its model.

    The target is a minimum, so the slope of φ towards it is at most −decrement. Then φ falls if f
    exceeds its tangent by less than that. The same test serves a centre that is not feasible.
    """
    d = target - model.centre
    slope = tree.inner(model.g, d)
    decrement = abs(tree.inner(d, model.H.times(d) + damping * d))
    noise = rounding(d) * (abs(model.f) + tree.inner(abs(model.g), abs(model.centre)))

    def trial(carry: tuple[Move, Array]) -> tuple[Move, Array]:
        share = carry[0].share / 2
        u = jnp.where(share == 1, target, model.centre + share * d)
        f, g = programme.evaluate(u)
        holds = f - model.f <= share * (slope + 0.9 * decrement) + noise
        found = Move(u, f, g, share, decrement, carry[0].trials + 1)
        return found, holds & tree.all_finite((f, g))

    stay = Move(model.centre, model.f, model.g, 0 * slope, decrement, jnp.int32(0))
    found, holds = control.while_loop(
        lambda carry: ~carry[1] & (carry[0].trials < _HALVINGS),
        trial,
        (stay.replace(share=stay.share + 2), jnp.asarray(False)),
    )
    return tree.where(holds, found, stay.replace(trials=found.trials))


def is_negligible(
    model: Model, step: Array, decrement: Array, tol: Array, allowed: Array, gain: Array
) -> Array:
    """Whether a whole, undamped step to this centre was too short to matter.

    φ may err by `allowed`. Where its minimum is zero, the error is compared with the `gain` so far.
    """
    size = model.length(model.centre)
    is_short = model.length(step) <= jnp.sqrt(jnp.maximum(tol, rounding(step))) * size
    floor = tol**2 * gain + (rounding(step) * size) ** 2 * model.curvature
    return (is_short & (decrement <= allowed)) | (decrement <= floor)


def runs_away(programme: Programme, model: Model, step: Array) -> Array:
    """Whether a step to this centre was long, and φ is lower still, very far along it."""
    d, size = proofs.direction(model, step), model.length(model.centre)
    dz, t = model.K.times(d), size / tree.epsilon(d) ** 0.5
    is_open = proofs.recedes(model, dz) & (model.length(step) > size / 100)

    def is_lower() -> Array:
        far = programme.projected(model.centre + t * d)
        return programme.smooth(far) + t * proofs.rise(model, dz) <= model.f

    return control.when(is_open, is_lower, jnp.asarray(False))
