"""Matrices that are read from a linear function, dense or banded, and factors of H + KᵀWK."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomp.core import control, tree
from jaxcomp.core.struct import Struct, static
from jaxcomp.core.tree import matmul
from jaxcomp.linalg import banded

Map = Callable[[Array], Array]

_LOST = 1000  # roundings of its diagonal entry, below which a pivot has too few digits
_TABLE = 2**21  # the most entries in a table of the rows' outer products


class Matrix(Struct):
    """What the two layouts share. `entries` has a row for each of the matrix's."""

    entries: Array

    def map(self, function: Map) -> Self:
        """The matrix with a function of each entry, which must keep zeros."""
        return self.replace(entries=function(self.entries))

    def times(self, x: Array) -> Array:
        """M·x."""
        raise NotImplementedError

    def transposed(self, y: Array) -> Array:
        """Mᵀ·y."""
        raise NotImplementedError

    def diagonal(self) -> Array:
        """That of a square matrix."""
        raise NotImplementedError

    def inverse(self, K: Self, weights: Array, shift: Array) -> tuple[Map, Array]:
        """Products with (M + Kᵀ·weights·K + shift)⁻¹, and whether that matrix is definite.

        The diagonal is raised by a few roundings, so a semidefinite matrix passes.
        """
        raise NotImplementedError


class Dense(Matrix):
    """Every entry. `coupled` lists the rows that may have more than one that is not zero."""

    coupled: tuple[int, ...] = static(default=())

    def times(self, x: Array) -> Array:
        return matmul(self.entries, x)

    def transposed(self, y: Array) -> Array:
        return matmul(y, self.entries)

    def diagonal(self) -> Array:
        return jnp.diagonal(self.entries)

    def inverse(self, K: "Dense", weights: Array, shift: Array) -> tuple[Map, Array]:
        coupled = np.array(K.coupled, np.int32)
        rows, heavy = K.entries[coupled], weights[coupled]
        others = K.map(jnp.square).transposed(weights.at[coupled].set(0)) + shift
        own = _with_diagonal(self.entries, _raised(self.diagonal()) + others)
        if not K.coupled:
            L = _cholesky(own)
        else:
            M = own + _gram(rows, heavy)
            diagonal = _raised(jnp.diagonal(M))
            L = _cholesky(_with_diagonal(M, diagonal))
            is_lost = jnp.any(jnp.diagonal(L) ** 2 < _LOST * tree.epsilon(L) * diagonal)
            L = control.when(is_lost, lambda: _corrected(L, own, rows, heavy), L)

        def solve(b: Array) -> Array:
            w = lax.linalg.triangular_solve(L, b[:, None], left_side=True, lower=True)
            x = lax.linalg.triangular_solve(L, w, left_side=True, lower=True, transpose_a=True)
            return x[:, 0]

        return solve, L[-1, -1] > 0


def _raised(diagonal: Array) -> Array:
    """By what rounding may have taken from the least eigenvalue."""
    return diagonal + 2 * len(diagonal) ** 0.5 * tree.epsilon(diagonal) * abs(diagonal)


def _with_diagonal(M: Array, diagonal: Array) -> Array:
    return jnp.where(np.eye(len(M), dtype=bool), diagonal[None], M)


def _cholesky(M: Array) -> Array:
    # M is symmetric, and its transpose is in the order that LAPACK wants.
    return lax.linalg.cholesky(M.T, symmetrize_input=False)


def _corrected(L: Array, own: Array, K: Array, weights: Array) -> Array:
    """A factor of own + Kᵀ·weights·K with twice the digits of the rough one, L.

    Forming that sum squares K's condition number. Divided by L first, its parts are of one size.
    """
    inverse = lax.linalg.triangular_solve(
        L, jnp.eye(len(L), dtype=L.dtype), left_side=True, lower=True
    )
    M = matmul(matmul(inverse, own), inverse.T) + _plain_gram(matmul(K, inverse.T), weights)
    better = matmul(L, _cholesky(_with_diagonal(M, _raised(jnp.diagonal(M)))))
    return jnp.where(better[-1, -1] > 0, better, L)


def _plain_gram(K: Array, weights: Array) -> Array:
    if len(K) == 1:
        return weights[0] * K.T * K
    return matmul(K.T * weights[None], K)


@jax.custom_batching.custom_vmap
def _gram(K: Array, weights: Array) -> Array:
    """Kᵀ·weights·K. For a batch that shares K, it is one product with its rows' outer products."""
    return _plain_gram(K, weights)


@_gram.def_vmap
def _gram_of_batch(size: int, batched: list[bool], K: Array, weights: Array) -> tuple[Array, bool]:
    m, n = K.shape[-2:]
    if batched[0] or m <= 1 or m * n * n > _TABLE:
        return jax.vmap(_plain_gram, [0 if each else None for each in batched])(K, weights), True
    table = (K[:, :, None] * K[:, None, :]).reshape(m, n * n)
    return matmul(weights, table).reshape(size, n, n), True


class Banded(Matrix):
    """Each row as a short run of entries, which lie in the columns `places`.

    A square one has its diagonal in the middle of each run.
    """

    places: Array
    columns: int = static()

    @staticmethod
    def read(images: Array, first: np.ndarray, columns: int) -> "Banded":
        """From products with `combs`, one for each entry of a run. The runs start at `first`."""
        width = len(images)
        places = jnp.asarray(first, np.int32)[:, None] + lax.iota(np.int32, width)[None]
        entries = jnp.take_along_axis(images.T, places % width, axis=1, mode="promise_in_bounds")
        inside = (places >= 0) & (places < columns)
        return Banded(jnp.where(inside, entries, 0), jnp.clip(places, 0, columns - 1), columns)

    def times(self, x: Array) -> Array:
        return jnp.sum(self.entries * x.at[self.places].get(mode="promise_in_bounds"), axis=1)

    def transposed(self, y: Array) -> Array:
        return self._by_column(self.entries * y[:, None])

    def diagonal(self) -> Array:
        return self.entries[:, self.entries.shape[1] // 2]

    def inverse(self, K: "Banded", weights: Array, shift: Array) -> tuple[Map, Array]:
        own = self.entries[:, self.entries.shape[1] // 2 :]
        run = K.entries.shape[1]
        later = jnp.pad(K.entries, ((0, 0), (0, run)))
        products = [K.entries * later[:, offset : offset + run] for offset in range(run)]
        gram = K._by_column(jnp.stack(products, axis=2) * weights[:, None, None])
        width = max(own.shape[1], run, 2)
        bands = sum(jnp.pad(each, ((0, 0), (0, width - each.shape[1]))) for each in (own, gram))
        raised = bands * (1 + 2 * tree.epsilon(shift)) + shift[:, None]
        factors = banded.factorise(jnp.where(np.arange(width)[None] == 0, raised, bands))
        return lambda b: banded.solve(factors, b), factors.is_definite()

    def _by_column(self, values: Array) -> Array:
        """For each column, the sum of the `values` of its entries."""
        zeros = jnp.zeros((self.columns, *values.shape[2:]), values.dtype)
        return zeros.at[self.places].add(values, mode="promise_in_bounds")


def combs(count: int, like: Array) -> Array:
    """Vectors with a one in every `count`-th place. No run of that length meets one twice."""
    places, phases = lax.iota(np.int32, like.size), lax.iota(np.int32, count)
    return (places[None] % count == phases[:, None]).astype(like.dtype)
