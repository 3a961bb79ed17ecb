"""Exact denoising along a chain: the kernel of total variation, isotonic regression and SLOPE.

It minimises Σ massᵢ·(xᵢ − vᵢ)²/2 + Σ riseᵢ·max(xᵢ₊₁ − xᵢ, 0) + Σ fallᵢ·max(xᵢ − xᵢ₊₁, 0) by dynamic
programming. The least cost of x₀ … xᵢ, as a function of xᵢ, has an increasing piecewise linear
derivative. Crossing link i clips that derivative to [−fallᵢ, riseᵢ], which removes knots from both
ends and adds one at each. Every knot is removed at most once, so the work is linear for any data.

Each linear piece began as the clipped part at some earlier link, and is named by that *post*: 2k
for the lower clip just before entry k, 2k + 1 for the upper. Where it meets a later clip follows
from running sums between the two posts, so no rounding is carried from one step to the next.

That is sequential, so accelerators use `levels` instead.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomp.core import control, tree
from jaxcomp.prox import common, levels


def _row(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _put(array: Array, index: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)


def _running_sums(terms: Array) -> Array:
    """The sums of the first 0, 1, … n rows, each followed by its own rounding errors."""

    def add(total: tuple[Array, Array], term: Array) -> tuple[tuple[Array, Array], Array]:
        high, low = total
        rounded = high + term
        taken = rounded - high
        low += (high - (rounded - taken)) + (term - taken)
        high = rounded + low
        total = high, low - (high - rounded)
        return total, jnp.concatenate(total)

    zero = jnp.zeros_like(terms[0])
    return lax.scan(add, (zero, zero), jnp.pad(terms, ((1, 0), (0, 0))))[1]


def _limits(v: Array, mass: Array, rise: Array, fall: Array) -> Array:
    """For each i, the interval to which xᵢ₊₁ is clipped to give xᵢ."""
    n = len(v)
    sums = _running_sums(jnp.stack([mass, mass * v], axis=1))
    clips = jnp.stack([-jnp.pad(fall, 1), jnp.pad(rise, 1)], axis=1)
    fresh = v[:, None] + jnp.diff(clips, axis=0) / mass[:, None]
    clips = clips.ravel()

    def meeting(piece: Array, post: Array) -> Array:
        span = _row(sums, post >> 1) - _row(sums, piece >> 1)
        pull = _row(clips, post) - _row(clips, piece)
        return ((span[1] + span[3]) + pull) / jnp.maximum(
            span[0] + span[2], jnp.finfo(v.dtype).tiny
        )

    def pack(scalars: Any) -> Any:
        # XLA's CPU backend compiles a loop into one kernel, twenty times faster, only while a pass
        # touches few bytes. Separate scalars are quickest, but in float64 only vectors fit.
        return jnp.stack(scalars) if v.dtype.itemsize > 4 else tuple(scalars)

    def advance(state: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], None]:
        # `knots` is a double-ended queue between the free rows `first` and `last`; a row holds the
        # pieces on a knot's two sides, the later of which indexes its position in `limits`.
        # `left` and `right` are the outermost pieces not yet clipped away, which meet this link's
        # clips, `post` and the next, at `low` and `high`.
        knots, limits, cursor, interval = state
        (post, first, last, left, right), (low, high) = cursor, interval
        # Writing before reading lets XLA update in place. The writes land in free rows, and
        # count only once the ends move past them.
        knots = _put(knots, first, jnp.stack([post, left]))
        knots = _put(knots, last, jnp.stack([right, post + 1]))
        row = jnp.stack([low, high])
        limits = lax.dynamic_update_slice(limits, row, [post], allow_negative_indices=False)
        head, tail = _row(knots, first + 1), _row(knots, last - 1)
        next_low, next_high = meeting(head[1], post), meeting(tail[0], post + 1)
        # A knot lies on the same side of both meeting points, but the steeper piece's may be
        # within rounding of it, so the farther one decides.
        lowest, highest = (_row(limits, jnp.maximum(*knot)) for knot in (head, tail))
        pop_left = (last - first > 1) & ((low - lowest) + (next_low - lowest) > 0)
        pop_right = (last - first > 1) & ((high - highest) + (next_high - highest) < 0)

        def choose(*options: Any) -> Any:
            on_left, on_right, on_push, at_end = map(pack, options)
            otherwise = tree.where(post < 2 * n, on_push, at_end)
            return tree.where(pop_left, on_left, tree.where(pop_right, on_right, otherwise))

        cursor = choose(
            [post, first + 1, last, head[1], right],
            [post, first, last - 1, left, tail[0]],
            [post + 2, first - 1, last + 1, post, post + 1],
            cursor,
        )
        interval = choose([next_low, high], [low, next_high], _row(fresh, post >> 1), interval)
        return (knots, limits, cursor, interval), None

    zero = jnp.zeros_like(fresh[0, 0], jnp.int32)
    cursor = zero + jnp.array([2, n - 1, n, 0, 1], jnp.int32)
    buffers = jnp.broadcast_to(zero, (2 * n, 2)), jnp.pad(jnp.zeros_like(fresh).ravel(), (2, 0))
    # A fixed count, unlike a test for the end, spares vmap from copying the buffers on each pass.
    state, _ = lax.scan(advance, (*buffers, pack(cursor), pack(fresh[0])), length=3 * n)
    return state[1][2:].reshape(n, 2)


def _in_turn(v: Array, mass: Array, rise: Array, fall: Array) -> Array:
    limits = _limits(v, mass, rise, fall)

    def follow(following: Array, limit: Array) -> tuple[Array, Array]:
        x = jnp.minimum(jnp.maximum(following, limit[0]), limit[1])
        return x, x

    # Both limits of the last entry are its value. The cheaper side reaches it in fewer steps, and
    # exactly if nothing pulls on it.
    end = jnp.where(jnp.sum(rise) < jnp.sum(fall), limits[-1, 1], limits[-1, 0])
    return lax.scan(follow, end, limits.at[-1].set(end), reverse=True)[1]


def _minimiser(v: Array, mass: Array, rise: Array, fall: Array) -> Array:
    scale = common.unit(v)
    # No link can carry more than this, so it stands in for an infinite cost.
    most = 4 * jnp.sum(mass)
    data = (v / scale, mass, *(jnp.minimum(cost / scale, most) for cost in (rise, fall)))
    x = control.on_platform(lambda: _in_turn(*data), lambda: levels.minimiser(*data))
    return jnp.clip(scale * x, jnp.min(v), jnp.max(v))


@jax.jit
def denoise(v: Array, step: Array, rise: Array, fall: Array) -> Array:
    """The minimiser for a vector `v` with mass 1/step. The other arguments may be scalars."""
    n = len(v)
    if n < 2:
        return v
    step = step + jnp.zeros_like(v)
    shortest = lax.stop_gradient(jnp.min(step))
    mass = common.ratio(shortest, step)
    rise, fall = (shortest * cost + jnp.zeros_like(v[1:]) for cost in (rise, fall))
    x = _minimiser(*lax.stop_gradient((v, mass, rise, fall)))

    # With the pieces known, each one's height is a weighted mean, moved by the links at its ends.
    rises, falls = x[1:] > x[:-1], x[1:] < x[:-1]
    piece = jnp.cumsum(jnp.pad(rises | falls | ((rise == 0) & (fall == 0)), (1, 0)), dtype="int32")

    def over_piece(entries: Array) -> Array:
        return jax.ops.segment_sum(entries, piece, n, indices_are_sorted=True)[piece]

    force = mass * (v - x) + jnp.diff(
        jnp.pad(jnp.where(rises, rise, jnp.where(falls, -fall, 0)), 1)
    )
    # Entries that are merely tied, with no link holding them together, move independently.
    holding = (piece[1:] == piece[:-1]) & ((rise > 0) | (v[1:] < v[:-1]))
    held = over_piece(jnp.pad(holding, (1, 0)).astype("int32")) > 0
    move = jnp.where(held, over_piece(force), force), jnp.where(held, over_piece(mass), mass)
    return common.polish(x, x + common.ratio(*move))
