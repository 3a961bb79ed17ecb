"""The simplex, the L1 ball and the L∞ norm, whose proxes all cut the entries at one level."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomp.core import inputs
from jaxcomp.core.inputs import Requirement
from jaxcomp.core.penalty import Penalty, Weighable
from jaxcomp.core.tree import PyTree, Scalar
from jaxcomp.prox import common
from jaxcomp.prox.common import flatten, number, polish, ratio
from jaxcomp.prox.separable import modulus, weighted


def _find_level(height: Array, width: Array, volume: Array) -> tuple[Array, Array]:
    """The θ with Σ width·max(height − θ, 0) = volume, as a sum of two floats.

    The left side is convex and piecewise linear, so Newton's method from below drops entries until
    it is exact (Michelot's algorithm). The second float keeps a small volume from being lost
    against large heights.
    """
    State = tuple[Array, Array, Array, Array]

    def newton(state: State) -> State:
        high, low, count, _ = state
        gap = (height - high) - low
        above = gap >= 0
        excess = jnp.sum(width * jnp.maximum(gap, 0)) - volume
        remaining = jnp.sum(above, dtype=jnp.int32)
        slope = (
            jnp.sum(jnp.where(above, width, 0))
            if width.ndim
            else width * remaining.astype(gap.dtype)
        )
        move = low + excess / slope
        level = high + move
        # Rounding must not lift the level above every entry.
        over = (peak - level) - (move - (level - high)) < 0
        low = jnp.where(over, 0, move - (level - high))
        return jnp.where(over, peak, level), low, remaining, remaining < count

    peak = jnp.max(height)
    start = jnp.max(height - volume / width)
    # The start may be rounded to above the root, so the first step's count says nothing.
    high, low, count, _ = newton((start, jnp.zeros_like(start), jnp.int32(0), jnp.bool_(True)))
    count = jnp.full_like(count, jnp.iinfo(jnp.int32).max)
    return lax.while_loop(lambda state: state[3], newton, (high, low, count, count > 0))[:2]


@jax.jit
def cut(height: Array, width: Array, volume: Array) -> tuple[Array, Array]:
    """The level θ above which `volume` lies, and the parts width·max(height − θ, 0) of it."""
    high, low = _find_level(*lax.stop_gradient((height, width, volume)))
    gap = (height - high) - low
    filled = volume > 0
    above = jnp.where(jnp.any(gap > 0), gap > 0, gap >= 0)
    gap = jnp.where(above, gap, 0)
    shift = ratio(jnp.sum(width * gap) - volume, jnp.sum(jnp.where(above, width, 0)))
    parts = jnp.where(above, width * (gap - shift), 0)
    exact = jnp.where(jnp.isnan(high), jnp.nan, jnp.maximum(parts, 0))
    exact *= volume / jnp.where(jnp.sum(exact) == 0, 1, jnp.sum(exact))
    # With no volume the parts stay at zero however the heights move, even tied ones.
    share = jnp.where(above, ratio(width, jnp.sum(jnp.where(above, width, 0))), 0)
    return high + (low + shift), polish(exact, jnp.where(filled, parts, volume * share))


def _onto_simplex(v: Array, step: Array, radius: Array) -> Array:
    if step.ndim == 0:
        return cut(v, jnp.ones_like(step), radius)[1]
    # Only the ratios of the steps matter to a projection.
    step = ratio(step, common.unit(step))
    return cut(ratio(v, step), step, radius)[1]


class Simplex(Weighable):
    """The indicator of x ≥ 0, Σ xᵢ = radius."""

    radius: Scalar

    def requirements(self) -> Iterable[Requirement]:
        return [inputs.finite_non_negative("radius", self.radius)]

    def value(self, x: PyTree) -> Array:
        x, _ = flatten(common.real_variable("simplex", x))
        radius = number(self.radius, x)
        return common.indicator([x >= 0, abs(jnp.sum(x) - radius) <= common.slack(x) * radius], x)

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        v = common.real_variable("simplex", v)
        flat, restore = flatten(v)
        if flat.size == 0:
            raise ValueError("x must have at least one entry under prox.simplex")
        return restore(_onto_simplex(flat, common.flat_step(step, v), number(self.radius, v)))


class L1Ball(Weighable):
    """The indicator of Σ |xᵢ| ≤ radius."""

    radius: Scalar

    def requirements(self) -> Iterable[Requirement]:
        return [inputs.non_negative("radius", self.radius)]

    def value(self, x: PyTree) -> Array:
        x, _ = flatten(common.variable(x))
        limit = number(self.radius, x) * (1 + common.slack(x))
        return common.indicator(jnp.sum(jnp.abs(x)) <= limit, x)

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        v = common.variable(v)
        flat, restore = flatten(v)
        if flat.size == 0:
            return v
        size, radius = modulus(flat), number(self.radius, v)
        inside = (jnp.sum(size) <= radius) & (radius > 0)
        size = _onto_simplex(size, common.flat_step(step, v), jnp.where(inside, 0, radius))
        return restore(jnp.where(inside, flat, common.times(size, common.phase(flat))))


class LInf(Weighable):
    """weight·max |xᵢ|."""

    weight: Scalar

    def requirements(self) -> Iterable[Requirement]:
        return [inputs.non_negative("weight", self.weight)]

    def value(self, x: PyTree) -> Array:
        x, _ = flatten(common.variable(x))
        return weighted(number(self.weight, x), jnp.max(modulus(x), initial=0))

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        v = common.variable(v)
        flat, restore = flatten(v)
        if flat.size == 0:
            return v
        size, step, weight = modulus(flat), common.flat_step(step, v), number(self.weight, v)
        scale = common.unit(step)
        width, volume = ratio(scale, step), scale * weight
        vanishes = (jnp.sum(width * size) <= volume) & (weight > 0)
        level, _ = cut(size, width, jnp.where(vanishes, 0, volume))
        level = polish(jnp.maximum(level, 0), level)
        clipped = jnp.where(size > level, common.times(level, common.phase(flat)), flat)
        return restore(jnp.where(vanishes, 0, clipped))


def simplex(radius: Scalar = 1.0) -> Penalty:
    """The constraint x ≥ 0, Σ xᵢ = radius, over all entries of x. See `along_axis` for rows.

    >>> simplex().prox(jnp.array([1.0, 0.5, -2.0]), 1.0).tolist()
    [0.75, 0.25, 0.0]
    """
    inputs.require_scalars(radius=radius)
    return Simplex(radius)


def l1_ball(radius: Scalar = 1.0) -> Penalty:
    """The constraint Σ |xᵢ| ≤ radius.

    >>> l1_ball(1.0).prox(jnp.array([-1.0, 0.5, 0.125]), 1.0).tolist()
    [-0.75, 0.25, 0.0]
    """
    inputs.require_scalars(radius=radius)
    return L1Ball(radius)


def linf(weight: Scalar = 1.0) -> Penalty:
    """weight·max |xᵢ|.

    >>> linf(2.0).prox(jnp.array([-4.0, 3.0, 1.0]), 1.0).tolist()
    [-2.5, 2.5, 1.0]
    """
    inputs.require_scalars(weight=weight)
    return LInf(weight)
