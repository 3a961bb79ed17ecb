"""Vector-space operations on pytrees. A complex leaf counts as a pair of real ones.

optax's serve where they can. The others here keep a leaf's dtype, or emit fewer operations.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

PyTree = Any
Scalar = Array | float

conj, size, sub, zeros_like = (
    optax.tree.conj,
    optax.tree.size,
    optax.tree.sub,
    optax.tree.zeros_like,
)


def real_dtype(x: PyTree) -> np.dtype:
    """The real floating type in which scalars about `x` are computed."""
    dtypes = [jnp.finfo(jnp.result_type(leaf, float)).dtype for leaf in jax.tree.leaves(x)]
    return max(dtypes, key=lambda dtype: dtype.itemsize, default=np.dtype("float32"))


def epsilon(x: PyTree) -> float:
    """The machine precision of `x`."""
    return float(jnp.finfo(real_dtype(x)).eps)


def real_size(x: PyTree) -> int:
    """The number of real coordinates."""
    return sum(jnp.size(leaf) * (1 + jnp.iscomplexobj(leaf)) for leaf in jax.tree.leaves(x))


def split(x: PyTree) -> PyTree:
    """`x` with each complex leaf as a stack of its real and imaginary parts."""
    return jax.tree.map(lambda a: jnp.stack([a.real, a.imag]) if jnp.iscomplexobj(a) else a, x)


def join(parts: PyTree, like: PyTree) -> PyTree:
    """The inverse of `split`."""
    return jax.tree.map(
        lambda a, b: jax.lax.complex(a[0], a[1]) if jnp.iscomplexobj(b) else a, parts, like
    )


def ravel(x: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    """The real coordinates of `x` as one vector, and the way back."""
    flat, restore = ravel_pytree(split(x))
    return flat, lambda flat: join(restore(flat), x)


def add(x: PyTree, y: PyTree) -> PyTree:
    """x + y."""
    return jax.tree.map(operator.add, x, y)


def multiply(x: PyTree, y: PyTree) -> PyTree:
    """The product, entry by entry. `y` may be real where `x` is complex."""
    return jax.tree.map(lambda a, b: a * b.astype(a.dtype), x, y)


def divide(x: PyTree, y: PyTree) -> PyTree:
    """The quotient, entry by entry, by a real `y`."""
    return jax.tree.map(
        lambda a, b: a * (1 / b).astype(a.dtype) if jnp.iscomplexobj(a) else a / b, x, y
    )


def scale(a: Scalar, x: PyTree) -> PyTree:
    """a·x."""
    return jax.tree.map(lambda leaf: _like(a, leaf) * leaf, x)


def add_scaled(x: PyTree, a: Scalar, y: PyTree) -> PyTree:
    """x + a·y."""
    return add(x, scale(a, y))


def interpolate(x: PyTree, y: PyTree, weight: Scalar) -> PyTree:
    """(1 − weight)·x + weight·y, exactly x where the two agree."""
    return add_scaled(x, weight, sub(y, x))


def where(condition: Array, x: PyTree, y: PyTree) -> PyTree:
    """`x` if the scalar condition holds, else `y`."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), x, y)


def total(x: PyTree) -> Array:
    """The sum of all entries."""
    sums = [jnp.sum(leaf) for leaf in jax.tree.leaves(x)]
    return functools.reduce(operator.add, sums) if sums else jnp.zeros(())


def stack(arrays: Iterable[Array]) -> Array:
    """`jnp.stack`, whose rule for `vmap` fails if some arrays have a sharded batch axis."""
    return jnp.concatenate([array[None] for array in arrays])


def matmul(a: Array, b: Array) -> Array:
    """a @ b at full precision. Accelerators would otherwise round its inputs."""
    return jnp.matmul(a, b, precision="highest")


def inner(x: PyTree, y: PyTree) -> Array:
    """Re⟨x, y⟩, without a matrix product, which an accelerator would round more coarsely."""
    return total(jax.tree.map(lambda a, b: jnp.real(jnp.conj(a) * b), x, y))


def norm(x: PyTree) -> Array:
    """The Euclidean norm."""
    return jnp.sqrt(inner(x, x))


def max_abs(x: PyTree) -> Array:
    """The largest modulus of an entry, or zero if there is none."""
    peaks = [jnp.max(jnp.abs(leaf), initial=0) for leaf in jax.tree.leaves(x)]
    return functools.reduce(jnp.maximum, peaks)


def all_true(conditions: PyTree | Iterable[Any]) -> Array:
    """Whether every entry of every leaf is true."""
    verdicts = [jnp.all(leaf) for leaf in jax.tree.leaves(conditions)]
    return functools.reduce(operator.and_, verdicts) if verdicts else jnp.asarray(True)


def all_finite(x: PyTree) -> Array:
    """Whether no entry is NaN or infinite."""
    return all_true(jax.tree.map(jnp.isfinite, x))


def scatter_pattern(x: PyTree, seed: Array | int = 0) -> PyTree:
    """Fixed numbers in (0, 1] shaped like `x`, irregular enough to stand in for random ones."""

    def pattern(index: int, leaf: Array) -> Array:
        bits = jnp.asarray(seed).astype(jnp.uint32) * np.uint32(7919) + np.uint32(index + 1)
        for axis in range(leaf.ndim):
            bits = jnp.broadcast_to(bits, leaf.shape) * np.uint32(40503)
            bits += jax.lax.broadcasted_iota(jnp.uint32, leaf.shape, axis)
        bits *= np.uint32(2654435761)
        bits = (bits ^ (bits >> 15)) * np.uint32(2246822519)
        return (((bits >> 16) + 1).astype(real_dtype(leaf)) / 65536).astype(leaf.dtype)

    leaves, structure = jax.tree.flatten(x)
    return structure.unflatten([pattern(index, leaf) for index, leaf in enumerate(leaves)])


def irregular(like: PyTree, seed: Array | int) -> PyTree:
    """Numbers of mean 0 and variance 1, of the types in `like`."""
    return jax.tree.map(
        lambda noise, leaf: jnp.zeros_like(leaf) + (noise - 0.5) * 12**0.5,
        scatter_pattern(like, seed),
        like,
    )


def _like(a: Scalar, leaf: Array) -> Array:
    return jnp.asarray(a).astype(jnp.result_type(leaf))
