"""Reductions of several vectors in one kernel. XLA on a CPU makes three of each `jnp.sum`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array, lax


def sums(*vectors: Array) -> tuple[Array, ...]:
    """The sum of each vector."""
    return _reduce(lax.add, vectors)


def count(mask: Array) -> Array:
    """The number of true entries."""
    return sums(mask.astype(np.int32))[0]


def maxima(*vectors: Array) -> tuple[Array, ...]:
    """The largest modulus in each vector, found by its bits: integer maxima are vectorised."""
    dtype = vectors[0].dtype
    bits = [lax.bitcast_convert_type(abs(v), np.dtype(f"int{8 * dtype.itemsize}")) for v in vectors]
    return tuple(lax.bitcast_convert_type(most, dtype) for most in _reduce(lax.max, tuple(bits)))


def _reduce(combine: Callable[[Array, Array], Array], vectors: tuple[Array, ...]) -> Any:
    zeros = tuple(np.zeros((), vector.dtype) for vector in vectors)
    return lax.reduce(vectors, zeros, lambda a, b: tuple(map(combine, a, b)), (0,))
