"""Proofs that a programme has no feasible point, or no minimum. They hold up to rounding."""

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, tree
from jaxcomp.polyhedral.model import Model, positive_or, rounding
from jaxcomp.polyhedral.programme import Programme


def is_infeasible(model: Model, d: Array) -> Array:
    """Farkas's lemma: the constraints times d, where it has their signs, sum to 0 ≥ margin > 0."""
    d = jnp.where(jnp.isinf(jnp.where(d > 0, model.upper, model.lower)), d, 0)
    noise = rounding(d) * tree.inner(abs(d), model.Z)
    cancels = tree.inner(abs(model.K.transposed(d)), model.X) <= noise
    margin = tree.inner(d, model.offset)
    return cancels & (margin > 4 * rounding(d) * tree.inner(abs(d), abs(model.offset)) + noise)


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
