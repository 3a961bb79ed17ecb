"""The problem of `chain`, solved for all entries at once, as an accelerator wants.

Whether xᵢ lies above a level t is a problem of its own. The derivative at t of the least cost of
x₀ … xᵢ is Dᵢ = massᵢ·(t − vᵢ) + clip(Dᵢ₋₁, −fallᵢ₋₁, riseᵢ₋₁). Then xᵢ > t if Dᵢ < −fallᵢ, not if
Dᵢ > riseᵢ, and otherwise xᵢ follows xᵢ₊₁. Shifts and clips compose into a shift and a clip, so all
Dᵢ take log n passes. Each entry bisects the floating-point numbers with a level of its own: once
two neighbours have parted, the link between them pulls with a known force.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomp.core import control, tree

# A link's cost and a sum of forces. They are kept apart, since the first can drown the second.
_Sum = tuple[Array, Array]
_Clip = tuple[Array, _Sum, _Sum]  # z ↦ clip(z + shift, low, high), for each entry


def minimiser(v: Array, mass: Array, rise: Array, fall: Array) -> Array:
    """For entries of `v` in (−2, 2) and finite costs. It takes a round for each bit of x."""
    bits = 8 * v.dtype.itemsize
    integer, places = np.dtype(f"int{bits}"), lax.iota(np.int32, len(v))

    def level(key: Array) -> Array:
        """Integers in order, as floating-point numbers in order. The key of 2 is 2^(bits − 2)."""
        return jnp.where(key < 0, -1, 1) * lax.bitcast_convert_type(abs(key), v.dtype)

    def halve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        below, half = carry  # x is above `below`, by at most twice `half`
        rises, falls = below[1:] > below[:-1], below[1:] < below[:-1]
        low, high = jnp.where(rises, rise, -fall), jnp.where(falls, -fall, rise)
        low, high = jnp.pad(low, (0, 1)), jnp.pad(high, (0, 1))
        force = mass * (level(below + half) - v)
        cost, forces = (jnp.pad(part[:-1], (1, 0)) for part in _running(force, low, high))
        is_above, is_below = (
            (cost - low) + (forces + force) < 0,
            (cost - high) + (forces + force) >= 0,
        )
        # The last bit of a verdict says which it is, so the nearest one is the least.
        verdicts = jnp.where(is_above, 2 * places + 1, jnp.where(is_below, 2 * places, 2 * len(v)))
        above = lax.cummin(verdicts, reverse=True) % 2 == 1
        return jnp.where(above, below + half, below), half // 2

    two = integer.type(1 << (bits - 2))
    first = control.vary_like(
        (jnp.full_like(v, -two, integer), jnp.asarray(two)), v, mass, rise, fall
    )
    x = level(control.repeat(bits - 1, halve, first)[0] + 1)
    # Hardware that flushes subnormal numbers cannot tell them from zero.
    return jnp.where(abs(x) <= jnp.finfo(v.dtype).tiny, 0, x)


def _running(shift: Array, low: Array, high: Array) -> _Sum:
    """Zero, passed through the first 1, 2, … n of the functions."""
    n, zero = len(shift), jnp.zeros_like(shift)

    def double(carry: tuple[_Clip, Array]) -> tuple[_Clip, Array]:
        clips, reach = carry

        def earlier(part: Array, identity: float) -> Array:
            return lax.dynamic_slice(
                jnp.pad(part, (n, 0), constant_values=identity), [n - reach], [n]
            )

        shift, low, high = jax.tree.map(earlier, clips, (0.0, (-jnp.inf, 0.0), (jnp.inf, 0.0)))
        return (shift + clips[0], _apply(clips, low), _apply(clips, high)), 2 * reach

    first = ((shift, (low, zero), (high, zero)), jnp.int32(1))
    return _apply(control.repeat((n - 1).bit_length(), double, first)[0], (zero, zero))


def _apply(clips: _Clip, z: _Sum) -> _Sum:
    shift, low, high = clips
    z = z[0], z[1] + shift
    under, over = ((z[0] - end[0]) + (z[1] - end[1]) for end in (low, high))
    return tree.where(under < 0, low, tree.where(over > 0, high, z))
