"""The logarithmic barrier of an orthant or a box."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomp.core import inputs, tree
from jaxcomp.core.inputs import Requirement, as_arrays, spread
from jaxcomp.core.penalty import Penalty
from jaxcomp.core.tree import PyTree
from jaxcomp.prox import common
from jaxcomp.prox.common import polish, ratio
from jaxcomp.prox.separable import Separable, in_order

# The start is within a factor of two of the root; this many steps reach float64's precision.
_NEWTON_STEPS = 6


def _least_gap(curvature: Array) -> Array:
    """The smallest distance to a bound at which the barrier's second derivative is finite."""
    tiny = float(jnp.finfo(curvature.dtype).tiny)
    return jnp.minimum(4 * tiny**0.5, tree.epsilon(curvature) / curvature)


@jax.custom_jvp
def _gap(d: Array, t: Array, c: Array) -> Array:
    """The y > 0 with y − d = t/y − t/(1/c − y): the distance from the nearer bound.

    `d` is v's distance from that bound, and `c` is one over the box's width, or zero.
    """
    half = jnp.hypot(d / 2, jnp.sqrt(t)) + jnp.abs(d) / 2
    y = jnp.where(d > 0, half, t / half)
    y = jnp.maximum(jnp.minimum(y, 0.5 / c), _least_gap(c))

    def newton(_: int, y: Array) -> Array:
        # The equation times y is convex in y, and the start is to the right of its root.
        far = c / (1 - c * y)
        residual = y - d - t / y * (1 - far * y)
        slope = 2 * y - d + t * far * (1 + far * y)
        move = jnp.where((c > 0) & (slope > 0), residual / slope, 0)
        return y * (1 - jnp.clip(jnp.nan_to_num(move), -0.5, 0.5))

    y = lax.cond(
        jnp.any(c > 0), lambda y: lax.fori_loop(0, _NEWTON_STEPS, newton, y), lambda y: y, y
    )
    return jnp.maximum(y, _least_gap(c))


@_gap.defjvp
def _gap_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (d, t, c), (dd, dt, dc) = primals, tangents
    y = _gap(d, t, c)
    stretch = 1 / (1 - c * y)
    odds = c * y * stretch
    # t/y by the equation itself where y is too small to have been represented.
    push = jnp.where(d < 0, ratio(y - d, jnp.where(d < 0, 1 - odds, 1)), ratio(t, y))
    push = jnp.where(odds < 0.5, push, ratio(t, y))
    slope = y + push * (1 + odds**2)
    share = ratio(y, slope)
    return y, share * dd + ratio(1 - odds, slope) * dt - share * t * stretch**2 * dc


@jax.jit
def _prox(v: Array, t: Array, lower: Array, upper: Array) -> Array:
    has_lower, has_upper = jnp.isfinite(lower), jnp.isfinite(upper)
    low, high = jnp.where(has_lower, lower, 0), jnp.where(has_upper, upper, 0)
    both = has_lower & has_upper
    c = jnp.where(both, ratio(jnp.ones_like(low), jnp.where(both, high - low, 1)), 0)
    from_below = has_lower & (~has_upper | (v - low <= high - v))
    bound, sign = jnp.where(from_below, low, high), jnp.where(from_below, 1, -1).astype(v.dtype)
    y = _gap(sign * (v - bound), t, c)
    formula = bound + sign * y
    # Far from the bound, a small move from v is more accurate than a long one from the bound.
    x = jnp.where(t < y * y, v + sign * (t / y - t * c / (1 - c * y)), formula)
    x = jnp.clip(
        x, *(_inward(*lax.stop_gradient(pair)) for pair in [(lower, upper), (upper, lower)])
    )
    return jnp.where(has_lower | has_upper, polish(x, formula), v)


def _inward(bound: Array, other: Array) -> Array:
    """The first number past `bound` whose distance from it is not flushed to zero."""
    tiny = jnp.finfo(bound.dtype).tiny
    move = jnp.maximum(jnp.abs(jnp.nextafter(bound, other) - bound), 2 * tiny)
    return jnp.where(jnp.isinf(bound), bound, bound + jnp.sign(other - bound) * move)


class LogBarrier(Separable):
    """−Σ weightᵢ·(log(xᵢ − lowerᵢ) + log(upperᵢ − xᵢ)), without the terms of infinite bounds."""

    weight: PyTree
    lower: PyTree
    upper: PyTree

    def requirements(self) -> Iterable[Requirement]:
        yield inputs.positive("weight", self.weight)
        ordered = in_order(self.lower, self.upper, strictly=True)
        yield Requirement("lower", ordered, lambda holds: holds, "below upper")

    def _parameters(self, x: PyTree) -> list[PyTree]:
        return [spread(name, getattr(self, name), x) for name in ("weight", "lower", "upper")]

    def value(self, x: PyTree) -> Array:
        def side(weight: Array, gap: Array, bound: Array) -> Array:
            gap = jnp.where(jnp.isinf(bound), 1, gap)
            return jnp.where(gap <= 0, jnp.inf, -weight * jnp.log(jnp.where(gap <= 0, 1, gap)))

        def term(leaf: Array, weight: Array, lower: Array, upper: Array) -> Array:
            return side(weight, leaf - lower, lower) + side(weight, upper - leaf, upper)

        x = common.real_variable("log_barrier", x)
        return tree.total(jax.tree.map(term, x, *self._parameters(x)))

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        def solve(leaf: Array, step: Array, weight: Array, lower: Array, upper: Array) -> Array:
            t = common.in_range(step * weight)
            if lower.ndim or upper.ndim:
                lower, upper = (bound + jnp.zeros_like(leaf) for bound in (lower, upper))
            return _prox(leaf, t, lower, upper)

        v = common.real_variable("log_barrier", v)
        return jax.tree.map(solve, v, spread("step", step, v), *self._parameters(v))


def log_barrier(weight: PyTree = 1.0, lower: PyTree = 0.0, upper: PyTree = np.inf) -> Penalty:
    """−Σ weightᵢ·(log(xᵢ − lowerᵢ) + log(upperᵢ − xᵢ)). An infinite bound has no term.

    The default is the barrier of the positive orthant. The prox is always strictly inside.

    >>> log_barrier(2.0).prox(jnp.array([-1.0, 1.0]), 1.0).round(3).tolist()
    [1.0, 2.0]
    """
    return LogBarrier(as_arrays(weight), as_arrays(lower), as_arrays(upper))
