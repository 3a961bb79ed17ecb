"""Loops of small operations at the speed of compiled code, on CPUs.

XLA's CPU runtime dispatches each operation of a loop separately, which costs more than an operation
on a few hundred numbers does. It compiles the very smallest loops whole instead, and marks them
with an attribute. `fused` puts that attribute on a function of ours. Results do not depend on it.

Such a function must keep to elementwise operations, slices, gathers, control flow, matrix-vector
products and reductions of at most `LONGEST` entries: XLA hands longer reductions, sorts and
scatters to libraries that it cannot call from there. The helpers here stand in for those.
"""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxcomp.core import control

_NEWEST_TESTED = (0, 12)
_ATTRIBUTES = {"xla_cpu_small_call": "true", "inlineable": "false"}
LONGEST = 2048
ROWS = 4  # rows handled in one pass of a loop

T = TypeVar("T")


def can_fuse() -> bool:
    """Whether to set the attribute: as JAXCOMP_FUSE says, or else on the releases tested with it.

    It is not a stable part of XLA, and a compiler that treats it differently may fail outright.
    """
    tested = tuple(map(int, jaxlib.__version__.split(".")[:2])) <= _NEWEST_TESTED
    return os.environ.get("JAXCOMP_FUSE", "1" if tested else "0") != "0"


def fused(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)` as one native routine, for CPUs only. It must close over no array."""
    if not can_fuse():
        return function(*args)
    leaves, structure = jax.tree.flatten(args)

    def routine(*arrays: Array) -> T:
        given = iter(arrays)
        filled = [next(given) if a.size else jnp.zeros(a.shape, a.dtype) for a in leaves]
        results, layout = jax.tree.flatten(function(*structure.unflatten(filled)))
        # XLA aborts if the routine has a parameter that it does not read, so every result is made
        # to depend on all of them. A count is never −1, but XLA does not know that.
        count = sum(jnp.int32(array.reshape(-1)[0] != 0) for array in arrays)
        return layout.unflatten([jnp.where(count == -1, a.dtype.type(0), a) for a in results])

    # For the same reason, XLA must not see a constant argument: it would move it inside.
    results = jax.jit(routine)(*lax.optimization_barrier([leaf for leaf in leaves if leaf.size]))
    return set_xla_metadata(results, **_ATTRIBUTES)


def window(array: Array, starts: tuple[Any, ...], sizes: tuple[int, ...]) -> Array:
    """A block of `array` that lies within it."""
    starts = tuple(map(jnp.int32, starts))
    return lax.dynamic_slice(array, starts, sizes, allow_negative_indices=False)


def with_window(array: Array, starts: tuple[Any, ...], block: Array) -> Array:
    """A copy of `array` with a block replaced."""
    return lax.dynamic_update_slice(array, block, starts, allow_negative_indices=False)


def get(array: Array, index: Array) -> Array:
    """array[index], for an index in range."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put(array: Array, index: Array, value: Array | float) -> Array:
    """A copy with array[index] = value, for an index in range."""
    update = jnp.asarray(value, array.dtype)
    return lax.dynamic_update_index_in_dim(array, update, index, 0, allow_negative_indices=False)


def take(array: Array, indices: Array) -> Array:
    """array[indices], for indices in range."""
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def put_rows(array: Array, rows: Array, indices: Array) -> Array:
    """A copy with array[indices] = rows, for distinct indices in range."""
    options: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    return array.at[indices].set(rows, unique_indices=True, **options)


def strided(count: Array, stride: int, body: Callable[[Array, T], T], carry: T) -> T:
    """Run `carry = body(start, carry)` for start = 0, stride, … below `count`."""
    first_pass = control.vary_like((jnp.int32(0), carry), count)
    return control.while_loop(
        lambda now: now[0] < count, lambda now: (now[0] + stride, body(*now)), first_pass
    )[1]


def subtract_rows(
    total: Array, weights: Array, row: Callable[[Array], Array], used: Array
) -> Array:
    """total − Σ weights[i]·row(i), where the weights from `used` on are zero."""

    def body(start: Array, total: Array) -> Array:
        for offset in range(ROWS):
            i = start + offset
            total -= get(weights, i) * row(i)
        return total

    return strided(used, ROWS, body, total)


def first(mask: Array) -> Array:
    """The index of the first true entry, or the length if there is none."""
    places, end = jnp.where(mask, lax.iota(np.int32, mask.size), mask.size), np.int32(mask.size)
    # XLA splits a reduction of a single array into pieces that are too short to be vectorised.
    halves = places[: -(-mask.size // 2)], places[mask.size // 2 :]
    return lax.min(*lax.reduce(halves, (end, end), lambda a, b: tuple(map(lax.min, a, b)), (0,)))


def smallest(values: Array) -> Array:
    """The minimum of non-negative values, by their bits: integer reductions are vectorised."""
    bits = lax.bitcast_convert_type(values, np.dtype(f"int{8 * values.dtype.itemsize}"))
    return lax.bitcast_convert_type(jnp.min(bits), values.dtype)


def largest(values: Array) -> Array:
    """Their maximum, likewise."""
    bits = lax.bitcast_convert_type(values, np.dtype(f"int{8 * values.dtype.itemsize}"))
    return lax.bitcast_convert_type(jnp.max(bits), values.dtype)
