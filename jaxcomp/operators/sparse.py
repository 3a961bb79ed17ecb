"""Sparse matrices as lists of entries, so that uneven rows and columns cost nothing extra."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomp.core import control
from jaxcomp.core.struct import Struct, static
from jaxcomp.implicit.rule import frozen
from jaxcomp.operators.base import Operator, abs_squared
from jaxcomp.staging import native
from jaxcomp.staging.native import get, put, take

# Below these, a tall matrix is kept by rows too. Its Gram matrix then costs only a few products.
_MOST_COLUMNS, _SHORT_ROW = 512, 24


class Sparse(Operator):
    """The sum of the entries data[k] at (rows[k], cols[k]).

    Attributes:
        starts: where each column begins among the entries sorted by column, and where the last
            ends; `None` until it is known.
        order: the entries in that order, or `None` if they are stored in it.
        width: the entries come in tiles of so many, each within one column.
        by_row: the entries sorted by row, if A is tall and they are few in an average row.
    """

    data: Any
    rows: Any
    cols: Any
    dimensions: tuple[int, int] = static()
    starts: Array | None = None
    order: Array | None = None
    width: int = static(default=1)
    by_row: "_ByRow | None" = None

    @staticmethod
    def from_scipy(matrix: Any) -> "Sparse":
        """From a SciPy matrix or array of any format."""
        csc = matrix.tocsc()
        count, n = int(csc.indptr[-1]), csc.shape[1]
        # Rounding the length up lets similar matrices, such as folds, share a compiled program.
        grain = 1 << max(count.bit_length() - 5, 4)
        padding = grain - count % grain
        lengths = np.concatenate([np.diff(csc.indptr), [padding]])
        cols = np.repeat(np.append(np.arange(n), n - 1).astype(np.int32), lengths)
        data, rows = (np.pad(a[:count], (0, padding)) for a in (csc.data, csc.indices))
        starts = csc.indptr.astype(np.int32)
        return Sparse(data, rows.astype(np.int32, copy=False), cols, tuple(csc.shape), starts)

    @staticmethod
    def from_bcoo(matrix: Any) -> "Sparse":
        """From a two-dimensional BCOO matrix without batch or dense dimensions."""
        rows, cols = matrix.indices.astype(np.int32).T
        m, n = matrix.shape
        inside = (rows < m) & (cols < n)  # BCOO pads with indices out of range.
        data, rows, cols = (
            jnp.where(inside, a, a.dtype.type(0)) for a in (matrix.data, rows, cols)
        )
        data, rows, cols = (jnp.pad(a, (0, int(a.size == 0))) for a in (data, rows, cols))
        return Sparse(data, rows, cols, (m, n))

    @property
    def shape(self) -> tuple[int, int]:
        return self.dimensions

    def forward(self, x: Array) -> Array:
        return _sum_at(self.rows, self.data * take(x, self.cols), self.shape[0])

    def adjoint(self, r: Array) -> Array:
        return self.column_sums(jnp.conj(self.data) * take(r, self.rows))

    def squared_norms(self) -> Array:
        return self.column_sums(abs_squared(self.data))

    def mean_squares(self, shares: Array) -> Array:
        return self.column_sums(abs_squared(self.data) * take(shares, self.rows))

    def column_sums(self, values: Array) -> Array:
        """The sum in each column of `values`, which has one for each entry."""
        # Additions to one place wait for each other. So a tile is summed first, or else a long
        # column's entries take turns at several partial sums.
        n = self.shape[1]
        if self.width > 1:
            return _sum_at(self.cols[:: self.width], _fold(values, self.width), n)
        lanes = 4 if values.size >= 24 * n else 1
        turns = jnp.arange(values.size, dtype=np.int32) & (lanes - 1)
        return _fold(_sum_at(lanes * self.cols + turns, values, lanes * n), lanes)

    def astype(self, dtype: np.dtype) -> "Sparse":
        return self.replace(data=self.data.astype(dtype))

    def working_sizes(self) -> tuple[int, ...]:
        n = self.shape[1]
        return (n // 20, n // 4) if self.data.size >= 2**15 and n >= 640 else ()

    def prepared(self) -> "Sparse":
        m, n = self.shape
        if n < _MOST_COLUMNS and m > native.LONGEST and self.data.size <= _SHORT_ROW * m:
            return self.replace(by_row=_ByRow.of(frozen(self)))
        if self.starts is not None or not self.working_sizes():
            return self
        starts, order = _sorted(self.cols, n)
        return self.replace(starts=starts, order=order)

    def divided(self, divisors: Array) -> "Sparse":
        return self.replace(data=self.data / take(divisors, self.cols))

    def gram(self, weights: Array | None = None) -> Array:
        assert self.by_row is not None
        return self.by_row.gram(self.shape[1], weights)

    @property
    def longest_row(self) -> Array | None:
        return None if self.by_row is None else self.by_row.longest

    def has_room(self, wanted: Array, size: int) -> Array:
        assert self.starts is not None
        width, room = self._room(size)
        return jnp.sum(jnp.where(wanted, -(-jnp.diff(self.starts) // width), 0)) <= 3 * room // 4

    def columns(self, indices: Array) -> tuple["Sparse", Array]:
        assert self.starts is not None
        (width, room), m = self._room(indices.size), self.shape[0]
        firsts, stops = take(self.starts, indices), take(self.starts, indices + 1)
        lengths = -((firsts - stops) // width)
        ends = jnp.cumsum(lengths, dtype=np.int32)
        kept, tiles = ends <= room, jnp.arange(room, dtype=np.int32)
        # Each tile belongs to the column after all that end by then.
        cols = jnp.cumsum(jnp.zeros(room, np.int32).at[ends].add(1, mode="drop"), dtype=np.int32)
        used = tiles < jnp.max(jnp.where(kept, ends, 0))
        cols = jnp.where(used, cols, tiles % indices.size)
        places = jnp.arange(room * width, dtype=np.int32).reshape(room, width)
        entries = places + take(firsts - width * (ends - lengths), cols)[:, None]
        filled = entries < jnp.where(used, take(stops, cols), 0)[:, None]
        entries = jnp.where(filled, entries, 0)
        entries = entries if self.order is None else take(self.order, entries)
        data = jnp.where(filled, take(self.data, entries), 0).ravel()
        # Padding is spread over the rows, so that its additions need not wait for each other.
        spread = places & ((1 << (m.bit_length() - 1)) - 1)
        rows = jnp.where(filled, take(self.rows, entries), spread).ravel()
        return Sparse(data, rows, jnp.repeat(cols, width), (m, indices.size), width=width), kept

    @property
    def is_stored(self) -> bool:
        return True

    @property
    def column_cost(self) -> float:
        return 8 * self.data.size / self.shape[1]  # An entry costs a gather and a scatter.

    def as_rows(self, indices: Array | None) -> Array:
        (m, n), places = self.shape, self.cols
        size = n if indices is None else indices.size
        if indices is not None:
            slots = jnp.full(n, size, np.int32).at[indices].set(jnp.arange(size, dtype=np.int32))
            places = take(slots, self.cols)
        matrix = jnp.zeros((size, m), self.data.dtype)
        return matrix.at[places, self.rows].add(self.data, mode="drop")

    def _room(self, size: int) -> tuple[int, int]:
        """The width and the number of the tiles of `size` columns: a little over the average."""
        count, n = self.data.size, self.shape[1]
        width = 8 if count >= 32 * n else 4 if count >= 12 * n else 1
        return width, 5 * count * size // (4 * n * width) + 1


class _ByRow(Struct):
    """The entries in the order of their rows, and the most in one row. Zeros come last."""

    data: Array
    rows: Array
    cols: Array
    longest: Array

    @staticmethod
    def of(A: Sparse) -> "_ByRow":
        m = A.shape[0]
        starts, order = _sorted(jnp.where(A.data != 0, A.rows, m), m + 1)
        data, rows, cols = (take(values, order) for values in (A.data, A.rows, A.cols))
        return _ByRow(data, rows, cols, jnp.max(jnp.diff(starts[:-1])))

    def gram(self, n: int, weights: Array | None) -> Array:
        """From the products of each entry with those up to `longest` places further in its row."""
        left = self.data if weights is None else self.data * take(weights, self.rows)
        places = lax.iota(np.int32, left.size)

        def add_pairs(distance: Array, upper: Array) -> Array:
            later = jnp.minimum(places + distance, left.size - 1)
            is_pair = (later == places + distance) & (take(self.rows, later) == self.rows)
            products = jnp.where(is_pair, left * take(self.data, later), 0)
            part = _sum_at(n * self.cols + take(self.cols, later), products, n * n)
            return upper + jnp.where(distance == 0, part / 2, part)

        zeros = control.vary_like(jnp.zeros(n * n, left.dtype), left)
        upper = native.strided(self.longest, 1, add_pairs, zeros).reshape(n, n)
        return upper + upper.T


def _sorted(keys: Array, count: int) -> tuple[Array, Array]:
    """The bounds of each key's run in sorted order, for `count` keys; and that order."""
    starts = jnp.cumsum(_sum_at(keys + 1, jnp.ones_like(keys), count + 1), dtype=np.int32)
    return starts, control.on_platform(
        lambda: _counting_sort(keys, starts), lambda: jnp.argsort(keys).astype(np.int32)
    )


def _fold(values: Array, width: int) -> Array:
    """The sum of each run of `width` values, in a form that XLA fuses with what computes them."""
    return functools.reduce(jnp.add, jnp.unstack(values.reshape(-1, width), axis=1))


def _sum_at(places: Array, values: Array, size: int) -> Array:
    zeros = jnp.zeros(size, values.dtype)
    return zeros.at[places].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def _counting_sort(cols: Array, starts: Array) -> Array:
    """`argsort(cols)` in linear time. XLA's sort for CPUs takes longer than most solves."""

    # A step reads its cursor from the last one. XLA would copy all cursors in a step that read
    # one before it wrote.
    def place(entry: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        cursors, order, cursor = carry
        cursors = put(cursors, get(cols, entry), cursor + 1)
        return cursors, put(order, cursor, entry), get(cursors, get(cols, entry + 1))

    first = starts, jnp.zeros_like(cols), get(starts, cols[0])
    return native.strided(jnp.int32(cols.size), 1, place, first)[1]
