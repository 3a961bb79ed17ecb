"""Exact denoising along a chain: the kernel of total variation, isotonic regression and SLOPE.

It minimises Σ massᵢ·(xᵢ − vᵢ)²/2 + Σ riseᵢ·max(xᵢ₊₁ − xᵢ, 0) + Σ fallᵢ·max(xᵢ − xᵢ₊₁, 0) by dynamic
programming. The least cost of x₀ … xᵢ, as a function of xᵢ, has an increasing piecewise linear
derivative. Crossing link i clips that derivative to [−fallᵢ, riseᵢ], which removes knots from both
ends and adds one at each. Every knot is removed at most once, so the work is linear for any data.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomp.prox import common


class _Sweep(NamedTuple):
    """The forward pass. Pairs hold the left end and then the right end."""

    knots: Array  # rows of (position, change of slope), a double-ended queue
    limits: Array  # rows of the two positions at which each link clipped the derivative
    link: Array
    ends: tuple[Array, Array]  # the free rows just outside the queue
    lines: tuple[Array, Array]  # each end's (position at which it would be clipped, slope)


def _row(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _put(array: Array, index: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)


def _limits(v: Array, mass: Array, rise: Array, fall: Array) -> Array:
    """For each i, the interval to which xᵢ₊₁ is clipped to give xᵢ."""
    n = len(v)
    lowest = v - jnp.diff(jnp.pad(fall, 1)) / mass
    highest = v + jnp.diff(jnp.pad(rise, 1)) / mass
    fresh = jnp.stack([lowest, mass, highest, -mass], axis=1)

    def advance(state: _Sweep, _: None) -> tuple[_Sweep, None]:
        knots, limits, link, (first, last), (left, right) = state
        # Writing before reading lets XLA update in place. The writes land in free rows, and
        # count only once the ends move past them.
        knots = _put(_put(knots, first, left), last, right)
        limits = _put(limits, link, jnp.stack([left[0], right[0]]))
        head, tail = _row(knots, first + 1), _row(knots, last - 1)
        pop_left = (last - first > 1) & (left[0] > head[0])
        pop_right = (last - first > 1 + pop_left.astype(first.dtype)) & (right[0] < tail[0])
        push = ~pop_left & ~pop_right & (link < n - 1)
        upcoming = _row(fresh, link + 1)

        def absorb(line: Array, knot: Array) -> Array:
            slope = line[1] + knot[1]
            # Cancellation between very unequal masses must not flatten the line.
            slope = jnp.where(slope * jnp.sign(line[1]) > 0, slope, line[1])
            return jnp.stack([knot[0] + (line[0] - knot[0]) * (line[1] / slope), slope])

        left = jnp.where(push, upcoming[:2], jnp.where(pop_left, absorb(left, head), left))
        right = jnp.where(push, upcoming[2:], jnp.where(pop_right, absorb(right, tail), right))
        moved, from_left, from_right = (
            flag.astype(link.dtype) for flag in (push, pop_left, pop_right)
        )
        ends = first - moved + from_left, last + moved - from_right
        return _Sweep(knots, limits, link + moved, ends, (left, right)), None

    zero = jnp.zeros_like(fresh[0, 0], jnp.int32)
    knots, limits = jnp.zeros_like(fresh).reshape(2 * n, 2), jnp.zeros_like(fresh[:, :2])
    start = _Sweep(knots, limits, zero, (zero + n - 1, zero + n), (fresh[0, :2], fresh[0, 2:]))
    # A fixed count, unlike a test for the end, spares vmap from copying the buffers on each pass.
    return lax.scan(advance, start, length=3 * n)[0].limits


def _estimate(v: Array, mass: Array, rise: Array, fall: Array) -> Array:
    """The minimiser, with the right pieces but some accumulated rounding in their heights."""
    # No link can carry more than this, and larger costs would only swamp the data.
    most = 2 * jnp.sum(mass)
    limits = _limits(v, mass, jnp.minimum(rise, most), jnp.minimum(fall, most))

    def follow(following: Array, limit: Array) -> tuple[Array, Array]:
        x = jnp.minimum(jnp.maximum(following, limit[0]), limit[1])
        return x, x

    # Both limits of the last entry are its value; the one from the cheaper side is more accurate.
    end = jnp.where(jnp.sum(rise) < jnp.sum(fall), limits[-1, 1], limits[-1, 0])
    return jnp.append(lax.scan(follow, end, limits[:-1], reverse=True)[1], end)


@jax.jit
def denoise(v: Array, step: Array, rise: Array, fall: Array) -> Array:
    """The minimiser for a vector `v` with mass 1/step. The other arguments may be scalars."""
    n = len(v)
    if n < 2:
        return v
    longest = common.unit(step)
    mass = common.ratio(longest, step) + jnp.zeros_like(v)
    rise, fall = (longest * cost + jnp.zeros_like(v[1:]) for cost in (rise, fall))

    centre = lax.stop_gradient(jnp.clip(0, jnp.min(v), jnp.max(v)))
    scale = common.unit(v - centre)
    x = _estimate(*lax.stop_gradient(((v - centre) / scale, mass, rise / scale, fall / scale)))

    # With the pieces known, each one's height is a weighted mean, moved by the links at its ends.
    rises, falls = x[1:] > x[:-1], x[1:] < x[:-1]
    breaks = rises | falls | ((rise == 0) & (fall == 0))
    piece = jnp.cumsum(jnp.pad(breaks, (1, 0)), dtype=jnp.int32)
    pull = jnp.diff(jnp.pad(jnp.where(rises, rise, jnp.where(falls, -fall, 0)), 1))
    # A piece of one entry starts from v, so that it is exact if nothing pulls on it.
    alone = jnp.pad(breaks, (1, 0), constant_values=True) & jnp.pad(
        breaks, (0, 1), constant_values=True
    )
    x = jnp.where(alone, lax.stop_gradient(v), centre + scale * x)
    force, total = (
        jax.ops.segment_sum(each, piece, n, indices_are_sorted=True)
        for each in (mass * (v - x) + pull, mass)
    )
    return x + common.ratio(force, jnp.where(total == 0, 1, total))[piece]
