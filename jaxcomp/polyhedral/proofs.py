"""Proofs that a programme has no feasible point, or no minimum. They hold up to rounding."""

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, tree
from jaxcomp.polyhedral.model import Model, positive_or, rounding
from jaxcomp.polyhedral.programme import Programme


def _combined(model: Model, d: Array) -> tuple[Array, Array, Array]:
    """d where it has a constraint's sign, and those constraints' sum: its slope and its offset."""
    d = jnp.where(jnp.isinf(jnp.where(d > 0, model.upper, model.lower)), d, 0)
    return d, tree.inner(abs(model.K.transposed(d)), model.X), tree.inner(d, model.offset)


def conflict(model: Model, y: Array, length: Array) -> tuple[Array, Array]:
    """Whether y rules out all points of twice this length, and the part of y that does."""
    d, slope, margin = _combined(model, y)
    is_large = abs(d) * model.Z > jnp.sqrt(slope) * jnp.sqrt(tree.max_abs(d * model.Z)) / d.size
    return margin > 2 * slope * length, jnp.where(is_large, d, 0)


def is_infeasible(model: Model, d: Array) -> Array:
    """Farkas's lemma: the constraints times d sum to 0 ≥ margin > 0."""
    d, slope, margin = _combined(model, d)
    noise = rounding(d) * tree.inner(abs(d), model.Z)
    margin_noise = noise + 4 * rounding(d) * tree.inner(abs(d), abs(model.offset))
    return (slope <= noise) & (margin > margin_noise)


def direction(model: Model, d: Array) -> Array:
    """d at length one, without the entries that are rounding."""
    d /= positive_or(model.length(d), 1)
    return jnp.where(abs(d) > rounding(d) * model.X, d, 0)


def recedes(model: Model, dz: Array) -> Array:
    """Whether no constraint ever stops a direction that changes the rows by dz."""
    return jnp.all(model.violation(dz) <= rounding(dz) * model.Z)


def rise(model: Model, dz: Array) -> Array:
    """The penalty's slope, far along that direction."""
    return model.penalty(jnp.where(abs(dz) > rounding(dz) * model.Z, dz, 0))


def is_unbounded(programme: Programme, model: Model, step: Array) -> Array:
    """Whether the model falls without limit along this step, from any feasible point."""
    d = direction(model, step)
    dz, bend = model.K.times(d), model.H.map(abs).times(abs(d))
    climb = rise(model, dz)
    slope, curvature = tree.inner(model.g, d) + climb, tree.inner(d, model.H.times(d))
    slope_size = tree.inner(abs(model.g), abs(d)) + tree.inner(bend, abs(model.centre)) + abs(climb)
    curvature_size = tree.inner(bend, abs(d))
    is_open = recedes(model, dz)
    is_concave = curvature < -4 * rounding(d) * curvature_size
    is_linear = (curvature <= rounding(d) * curvature_size) & (
        slope < -4 * rounding(d) * slope_size
    )
    if not programme.is_quadratic:
        return is_open & (is_concave | is_linear)

    def is_lower_far_away() -> Array:
        """A sum of squares shows curvature that is lost in the rounding of its Hessian."""
        t = -slope / curvature_size / tree.epsilon(d) ** 1.5
        return programme.smooth(model.centre + t * d) + t * climb < model.f

    is_doubtful = is_open & is_linear & (curvature_size > 0)
    return is_open & (is_concave | control.when(is_doubtful, is_lower_far_away, is_linear))
