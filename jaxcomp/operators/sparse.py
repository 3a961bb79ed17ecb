"""Sparse matrices as lists of entries, so that uneven rows and columns cost nothing extra."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomp.core import control, native
from jaxcomp.core.native import get, put, take
from jaxcomp.core.struct import static
from jaxcomp.operators.base import Operator, abs_squared
from jaxcomp.operators.dense import Dense


class Sparse(Operator):
    """The sum of the entries data[k] at (rows[k], cols[k]).

    Attributes:
        starts: where each column begins among the entries sorted by column, and where the last
            ends; `None` until it is known.
        order: the entries in that order, or `None` if they are stored in it.
    """

    data: Any
    rows: Any
    cols: Any
    dimensions: tuple[int, int] = static()
    starts: Array | None = None
    order: Array | None = None

    @staticmethod
    def from_scipy(matrix: Any) -> "Sparse":
        """From a SciPy matrix or array of any format."""
        csc = matrix.tocsc()
        count, n = int(csc.indptr[-1]), csc.shape[1]
        # Rounding the length up lets similar matrices, such as folds, share a compiled program.
        grain = 1 << max(count.bit_length() - 5, 4)
        padding = grain - count % grain
        lengths = np.append(np.diff(csc.indptr), padding)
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
        return _sum_at(self.cols, values, self.shape[1])

    def astype(self, dtype: np.dtype) -> "Sparse":
        return self.replace(data=self.data.astype(dtype))

    def working_sizes(self) -> tuple[int, ...]:
        n = self.shape[1]
        return (n // 20, n // 4) if self.data.size >= 2**15 and n >= 640 else ()

    def prepared(self) -> "Sparse":
        if self.starts is not None or not self.working_sizes():
            return self
        lengths = _sum_at(self.cols + 1, jnp.ones_like(self.cols), self.shape[1] + 1)
        starts = jnp.cumsum(lengths, dtype=np.int32)
        order = control.on_platform(
            lambda: _counting_sort(self.cols, starts),
            lambda: jnp.argsort(self.cols).astype(np.int32),
        )
        return self.replace(starts=starts, order=order)

    def has_room(self, wanted: Array, size: int) -> Array:
        assert self.starts is not None
        return jnp.sum(jnp.where(wanted, jnp.diff(self.starts), 0)) <= 3 * self._room(size) // 4

    def columns(self, indices: Array) -> tuple["Sparse", Array]:
        assert self.starts is not None
        room, firsts = self._room(indices.size), take(self.starts, indices)
        lengths = take(self.starts, indices + 1) - firsts
        ends = jnp.cumsum(lengths, dtype=np.int32)
        kept = ends <= room
        # Each place among the new entries belongs to the column after all that end by then.
        cols = jnp.cumsum(jnp.zeros(room, np.int32).at[ends].add(1, mode="drop"), dtype=np.int32)
        places = jnp.arange(room, dtype=np.int32)
        filled = places < jnp.max(jnp.where(kept, ends, 0))
        cols = jnp.where(filled, cols, places % indices.size)
        entries = jnp.where(filled, places + take(firsts + lengths - ends, cols), 0)
        entries = entries if self.order is None else take(self.order, entries)
        data = jnp.where(filled, take(self.data, entries), 0)
        # Padding is spread out, since additions to one place would have to wait for each other.
        rows = jnp.where(filled, take(self.rows, entries), places % self.shape[0])
        return Sparse(data, rows, cols, (self.shape[0], indices.size)), kept

    @property
    def is_stored(self) -> bool:
        return True

    @property
    def column_cost(self) -> float:
        return 8 * self.data.size / self.shape[1]  # An entry costs a gather and a scatter.

    def densified(self, indices: Array | None) -> Dense:
        (m, n), places = self.shape, self.cols
        size = n if indices is None else indices.size
        if indices is not None:
            slots = jnp.full(n, size, np.int32).at[indices].set(jnp.arange(size, dtype=np.int32))
            places = take(slots, self.cols)
        matrix = jnp.zeros((size, m), self.data.dtype)
        return Dense(matrix.at[places, self.rows].add(self.data, mode="drop"), transposed=True)

    def _room(self, size: int) -> int:
        """The entries that `size` columns may have: a little over the average."""
        return 5 * self.data.size * size // (4 * self.shape[1]) + 1


def _sum_at(places: Array, values: Array, size: int) -> Array:
    zeros = jnp.zeros(size, values.dtype)
    return zeros.at[places].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def _counting_sort(cols: Array, starts: Array) -> Array:
    """`argsort(cols)` in linear time. XLA's sort for CPUs takes longer than most solves."""

    def place(entry: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        cursors, order = carry
        column = get(cols, entry)
        cursor = get(cursors, column)
        return put(cursors, column, cursor + 1), put(order, cursor, entry)

    return native.strided(jnp.int32(cols.size), 1, place, (starts, jnp.zeros_like(cols)))[1]
