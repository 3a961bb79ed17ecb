"""Newton's method for an f that is not quadratic: from one model to the next.

The minimum of a model is in the penalty's domain, and so is every point on the way to it.
"""

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, tree
from jaxcomp.core.struct import Struct
from jaxcomp.polyhedral import proofs
from jaxcomp.polyhedral.course import Course, Stage
from jaxcomp.polyhedral.finish import Answer, Tolerance
from jaxcomp.polyhedral.model import Damping, Model, rounding
from jaxcomp.polyhedral.programme import Programme
from jaxcomp.polyhedral.state import InteriorState

_HALVINGS = 20
_SETTLED = 10  # models after which long steps are a sign that there is no minimum


class _Move(Struct):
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


def step(
    programme: Programme,
    rule: Tolerance,
    stage: Stage,
    state: InteriorState,
    used: Damping,
    is_solved: Array,
) -> tuple[InteriorState, Array]:
    """The state with a model at the next centre, and whether the solve has converged there.

    The centre stays unless the last model `is_solved`, with the damping that was `used`.
    """
    old, face = stage.model, state.best.face
    target = programme.sharpened(face.u, face.y, old.X, old.size(face.u, stage.start.length))
    move = _move(programme, old, used.diagonal(old), jnp.where(is_solved, target, old.centre))
    u, share = move.u, jnp.where(is_solved, move.share, 0)
    model = Model.of(u, move.f, move.g, programme.hessian(u), old.K, programme.rows(0 * u))
    stage, value = Stage.of(model), move.f + model.penalty(model.rows(u))

    is_exact, taken = (share == 1) & (used.weight == 0), u - old.centre
    is_done = is_exact & _is_negligible(model, taken, move.decrement, rule, state.course, value)
    error, defect = (jnp.where(is_exact, each, jnp.inf) for each in (move.decrement, 0 * value))
    has_ray = (state.course.models >= _SETTLED) & _runs_away(programme, model, taken)
    state = state.replace(
        stage=stage.with_rows(None),
        course=state.course.replace(has_ray=has_ray),
        best=Answer(face.replace(u=u), state.best.weights, value, error, defect),
        counts=state.counts.plus(move.trials, move.trials, prox=1, hessian=programme.products(u)),
    )
    return state.at_centre(stage, u, value, share), is_done


def _move(programme: Programme, model: Model, damping: Array, target: Array) -> _Move:
    """The farthest point towards `target` at which f is not much above its model.

    The target is a minimum, so the slope of φ towards it is at most −decrement. Then φ falls if f
    exceeds its tangent by less than that. The same test serves a centre that is not feasible.
    """
    d = target - model.centre
    slope = tree.inner(model.g, d)
    decrement = abs(tree.inner(d, model.H.times(d) + damping * d))
    noise = rounding(d) * (abs(model.f) + tree.inner(abs(model.g), abs(model.centre)))

    def trial(carry: tuple[_Move, Array]) -> tuple[_Move, Array]:
        share = carry[0].share / 2
        u = jnp.where(share == 1, target, model.centre + share * d)
        f, g = programme.evaluate(u)
        holds = f - model.f <= share * (slope + 0.9 * decrement) + noise
        found = _Move(u, f, g, share, decrement, carry[0].trials + 1)
        return found, holds & tree.all_finite((f, g))

    stay = _Move(model.centre, model.f, model.g, 0 * slope, decrement, jnp.int32(0))
    found, holds = control.while_loop(
        lambda carry: ~carry[1] & (carry[0].trials < _HALVINGS),
        trial,
        (stay.replace(share=stay.share + 2), jnp.asarray(False)),
    )
    return tree.where(holds, found, stay.replace(trials=found.trials))


def _is_negligible(
    model: Model, step: Array, decrement: Array, rule: Tolerance, course: Course, value: Array
) -> Array:
    """Whether a whole, undamped step to this centre was too short to matter.

    Where φ's minimum is zero, its error is compared with its fall so far.
    """
    size, tol = model.length(model.centre), rule.relative(value)
    is_short = model.length(step) <= jnp.sqrt(jnp.maximum(tol, rounding(step))) * size
    floor = tol**2 * abs(course.first - value) + (rounding(step) * size) ** 2 * model.curvature
    return (is_short & (decrement <= rule.allowed(value))) | (decrement <= floor)


def _runs_away(programme: Programme, model: Model, step: Array) -> Array:
    """Whether a step to this centre was long, and φ is lower still, very far along it."""
    d, size = proofs.direction(model, step), model.length(model.centre)
    dz, t = model.K.times(d), size / tree.epsilon(d) ** 0.5
    is_open = proofs.recedes(model, dz) & (model.length(step) > size / 100)

    def is_lower() -> Array:
        far = programme.projected(model.centre + t * d)
        return programme.smooth(far) + t * proofs.rise(model, dz) <= model.f

    return control.when(is_open, is_lower, jnp.asarray(False))
