"""Matrices with the mean of each column taken out, as a free intercept needs them.

Subtracting a mean after each product loses the digits by which it exceeds the spread. So it comes
off the entries themselves wherever that adds none: in an array, and in a sparse column with no gap.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomp.core import control, tree
from jaxcomp.implicit.rule import frozen
from jaxcomp.operators.base import Operator, abs_squared
from jaxcomp.operators.dense import Dense
from jaxcomp.operators.matrix_free import Function
from jaxcomp.operators.sparse import Sparse
from jaxcomp.staging.native import take


class Centred(Operator):
    """diag(row_scales)·(I − 1·sharesᵀ)·inner, which would be dense if it were formed.

    Attributes:
        shares: each row's part in a mean.
        squares: the squared norms of the columns.
        offsets: the norm of what each of `inner`'s columns loses.
        varies: false for a constant column that `inner` would leave as noise, if it has any.
    """

    inner: Operator
    shares: Array
    row_scales: Array
    squares: Array
    offsets: Array
    varies: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape

    def forward(self, x: Array) -> Array:
        y = self.inner.forward(self._masked(x))
        return self.row_scales * (y - jnp.sum(self.shares * y))

    def adjoint(self, r: Array) -> Array:
        r = self.row_scales * r
        return self._masked(self.inner.adjoint(r - self.shares * jnp.sum(r)))

    def squared_norms(self) -> Array:
        return self.squares

    def spreads(self, shares: Array, centred: bool) -> Array:
        known = centred and self.inner.is_stored
        return self.inner.spreads(shares, True) if known else super().spreads(shares, centred)

    def cancelled(self, x: Array) -> Array:
        return tree.norm(self.offsets * abs(x))

    def working_sizes(self) -> tuple[int, ...]:
        return self.inner.working_sizes()

    def columns(self, indices: Array) -> tuple["Centred", Array]:
        inner, kept = self.inner.columns(indices)
        assert kept is not None and self.varies is None
        squares, offsets = (
            jnp.where(kept, take(v, indices), 0) for v in (self.squares, self.offsets)
        )
        return self.replace(inner=inner, squares=squares, offsets=offsets), kept

    def has_room(self, wanted: Array, size: int) -> Array:
        return self.inner.has_room(wanted, size)

    @property
    def is_stored(self) -> bool:
        return self.inner.is_stored

    @property
    def column_cost(self) -> float:
        return self.inner.column_cost

    def as_rows(self, indices: Array | None) -> Array:
        columns = self.inner.as_rows(indices)
        means = jnp.sum(self.shares[None] * columns, axis=1, keepdims=True)
        return self.row_scales[None] * (columns - means)

    def divided(self, divisors: Array) -> "Centred":
        squares, offsets = self.squares / divisors**2, self.offsets / divisors
        return self.replace(inner=self.inner.divided(divisors), squares=squares, offsets=offsets)

    def gram(self, weights: Array | None = None) -> Array:
        weights = self.row_scales**2 * (1 if weights is None else weights)
        means, totals = self.inner.adjoint(self.shares), self.inner.adjoint(weights)
        cross = jnp.outer(means, totals - jnp.sum(weights) / 2 * means)
        return self.inner.gram(weights) - cross - cross.T

    @property
    def longest_row(self) -> Array | None:
        return self.inner.longest_row

    def prepared(self) -> "Centred":
        return self.replace(inner=self.inner.prepared())

    def is_valid(self) -> Array:
        return self.inner.is_valid()

    def astype(self, dtype: np.dtype) -> "Centred":
        shares, row_scales = self.shares.astype(dtype), self.row_scales.astype(dtype)
        return self.replace(inner=self.inner.astype(dtype), shares=shares, row_scales=row_scales)

    def _masked(self, v: Array) -> Array:
        return v if self.varies is None else jnp.where(self.varies, v, 0)


def centre(A: Operator, dtype: np.dtype, shares: Array | None = None) -> tuple[Operator, Array]:
    """A less the means of its columns, and those means. A constant column becomes exactly zero.

    Only the means of an array are weighted by `shares`.
    """
    if isinstance(A, Dense):
        matrix, means = centre_array(A.matrix, int(A.transposed), shares)
        return A.replace(matrix=matrix), means
    if isinstance(A, Centred):
        return A, jnp.zeros(A.shape[1], dtype)
    ones = jnp.ones(A.shape[0], dtype)
    if isinstance(A, Sparse):
        return centre_sparse(A, ones, ones)
    assert isinstance(A, Function)
    return _centre_function(A, ones)


def centre_array(values: Array, axis: int = 0, shares: Array | None = None) -> tuple[Array, Array]:
    """`values` less their means along `axis`, which `shares` may weigh, and those means."""

    def mean(v: Array) -> Array:
        if shares is None:
            return jnp.mean(v, axis, keepdims=True)
        return jnp.expand_dims(jnp.tensordot(shares, v, (0, axis), precision="highest"), axis)

    # Measuring from an entry is exact for a constant. The last pass takes out the mean's rounding.
    place = np.zeros(1, np.int32) if shares is None else jnp.argmax(shares, keepdims=True)
    origin = jnp.take(values, place, axis)
    rough = frozen(origin + mean(values - origin))
    rest = mean(values - rough)
    return (values - rough) - rest, jnp.squeeze(rough + rest, axis)


def centre_sparse(A: Sparse, weights: Array, row_scales: Array) -> tuple[Centred, Array]:
    """`centre` with weighted means, and with rows then scaled: by zero if they have no weight."""
    has_weight, total = weights != 0, jnp.sum(weights)
    data = _merged(frozen(A), has_weight)
    stored = (data != 0) & take(has_weight, A.rows)
    full = A.column_sums(stored.astype(np.int32)) == jnp.count_nonzero(has_weight)

    # As in `centre_array`, on the stored entries. Their sums then have nothing large in them.
    weight = jnp.where(stored, take(weights, A.rows), 0)
    covered = A.column_sums(weight)
    places = jnp.where(stored, jnp.arange(data.size, dtype=np.int32), 0)
    last = jnp.zeros(A.shape[1], np.int32).at[A.cols].max(places)
    origin = jnp.where(covered != 0, take(data, last), 0)
    rough = A.column_sums(weight * (data - take(origin, A.cols)))
    rough = origin + rough / jnp.where(covered != 0, covered, 1)
    rest = A.column_sums(weight * (data - take(rough, A.cols))) / total
    shifts = jnp.where(full, rough, 0)
    means = jnp.where(full, 0, rough * covered / total) + rest
    data = jnp.where(stored, data - take(shifts, A.cols), 0)

    scales, whole = abs_squared(row_scales), tree.inner(row_scales, row_scales)
    scales = jnp.where(stored, take(scales, A.rows), 0)
    in_gaps = jnp.where(full, 0, jnp.maximum(whole - A.column_sums(scales), 0))
    squares = A.column_sums(scales * abs_squared(data - take(means, A.cols)))
    squares += in_gaps * abs_squared(means)

    # Any shifts give the same operator, so they need no derivative.
    change, shares = A.data - frozen(A.data), weights / total
    inner = A.replace(data=data + change)
    operator = Centred(inner, shares, row_scales, squares, abs(means) * jnp.sqrt(whole))
    return operator, shifts + means + A.column_sums(change * take(shares, A.rows))


def _merged(A: Sparse, wanted: Array) -> Array:
    """A's entries, with duplicates summed in each column that may fill the `wanted` rows.

    Such columns fit a table no larger than the entries, which spares a sort.
    """
    size, height = A.data.size, jnp.sum(wanted, dtype=np.int32)
    stored = (A.data != 0) & take(wanted, A.rows)
    long = A.column_sums(stored.astype(np.int32)) >= height
    column, row = (jnp.cumsum(mask, dtype=np.int32) - 1 for mask in (long, wanted))
    listed, entries = stored & take(long, A.cols), jnp.arange(size, dtype=np.int32)
    cells = jnp.where(listed, height * take(column, A.cols) + take(row, A.rows), size)
    sums = jnp.zeros(size + 1, A.data.dtype).at[cells].add(A.data)
    owners = jnp.zeros(size + 1, np.int32).at[cells].max(entries)
    return jnp.where(
        listed, jnp.where(take(owners, cells) == entries, take(sums, cells), 0), A.data
    )


def _centre_function(A: Function, ones: Array) -> tuple[Centred, Array]:
    (m, n), fixed, eps = A.shape, frozen(A), tree.epsilon(ones)
    means = jnp.conj(A.adjoint(ones)) / m
    offsets = frozen(abs(means)) * m**0.5
    squares = fixed.squared_norms(lambda z: z - jnp.mean(z))

    # Only a column itself can tell a small spread from the rounding of a constant's products.
    def inspect(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        doubtful, varies = carry
        here = jnp.arange(n) == jnp.argmax(doubtful)
        column = fixed.forward(here.astype(ones.dtype))
        constant = tree.max_abs(column - column[0]) <= 4 * eps * abs(column[0])
        return doubtful & ~here, varies & ~(here & constant)

    doubtful = (offsets > 0) & (squares <= eps * offsets**2)
    first = control.vary_like((doubtful, jnp.ones(n, bool)), fixed)
    _, varies = control.while_loop(lambda carry: jnp.any(carry[0]), inspect, first)
    return Centred(A, ones / m, ones, jnp.where(varies, squares, 0), offsets, varies), means
