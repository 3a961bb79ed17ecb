"""The problem of `chain`, solved for all entries at once, as an accelerator wants.

Whether xᵢ lies above a level t is a problem of its own. The derivative at t of the least cost of
x₀ … xᵢ is Dᵢ = massᵢ·(t − vᵢ) + clip(Dᵢ₋₁, −fallᵢ₋₁, riseᵢ₋₁). Then xᵢ > t if Dᵢ < −fallᵢ, not if
Dᵢ > riseᵢ, and otherwise xᵢ follows xᵢ₊₁. Shifts and clips compose into a shift and a clip, so all
Dᵢ take log n passes. Each entry bisects the floating-point numbers with a level of its own: once
two neighbours have parted, the link between them pulls with a known force.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomp.core import control

_Clip = tuple[Array, Array, Array]  # z ↦ clip(z + shift, low, high), for each entry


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
        D = force + jnp.pad(_running((force, low, high))[:-1], (1, 0))
        # The last bit of a verdict says which it is, so the nearest one is the least.
        verdicts = jnp.where(low > D, 2 * places + 1, 2 * places)
        follows = (low <= D) & (high > D)
        above = lax.cummin(jnp.where(follows, 2 * len(v), verdicts), reverse=True) % 2 == 1
        return jnp.where(above, below + half, below), half // 2

    two = integer.type(1 << (bits - 2))
    first = control.vary_like(
        (jnp.full_like(v, -two, integer), jnp.asarray(two)), v, mass, rise, fall
    )
    x = level(control.repeat(bits - 1, halve, first)[0] + 1)
    # Hardware that flushes subnormal numbers cannot tell them from zero.
    return jnp.where(abs(x) <= jnp.finfo(v.dtype).tiny, 0, x)


def _running(clips: _Clip) -> Array:
    """Zero, passed through the first 1, 2, … n of the functions."""
    n = len(clips[0])

    def double(carry: tuple[_Clip, Array]) -> tuple[_Clip, Array]:
        (shift, low, high), reach = carry
        identity = (0, -jnp.inf, jnp.inf)
        before = [
            lax.dynamic_slice(jnp.pad(part, (n, 0), constant_values=fill), [n - reach], [n])
            for part, fill in zip(carry[0], identity, strict=True)
        ]
        ends = (jnp.clip(end + shift, low, high) for end in before[1:])
        return (before[0] + shift, next(ends), next(ends)), 2 * reach

    (shift, low, high), _ = control.repeat((n - 1).bit_length(), double, (clips, jnp.int32(1)))
    return jnp.clip(shift, low, high)
