"""The active columns of the active-set method, and the inverse of their Gram matrix.

Arrays have room for a fixed number of columns, one to a slot. Loops cover only the slots in use, so
a step costs what the support does, not what the room does. Vectors are zero past those slots, so a
new one starts as a copy of x, which is quicker than filling it.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomp.core import control
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import matmul
from jaxcomp.operators.dense import Dense
from jaxcomp.staging import native
from jaxcomp.staging.native import ROWS, get, put, window, with_window

_FREE = -1
# The number of slots is a multiple of this. LLVM unrolls a shorter loop and leaves it scalar.
TILE = 32

T = TypeVar("T")


class ActiveSet(Struct):
    """The active set.

    Attributes:
        column: the column in each slot; negative if the slot is free.
        x: its coefficient.
        sign: the sign that the coefficient must keep; 0 if it may cross zero.
        inverse: (AᵀA + l2·I)⁻¹ on the active columns, and zero on free slots.
        free: the first free slot, or the number of slots.
        used: one past the last slot that was ever taken.
        store: whatever the `ColumnProducts` keeps for the slots.
    """

    column: Array
    x: Array
    sign: Array
    inverse: Array
    free: Array
    used: Array
    store: Any

    @staticmethod
    def empty(slots: int, dtype: np.dtype, store: Any) -> "ActiveSet":
        """No active column."""
        zero, columns = jnp.zeros(slots, dtype), jnp.full(slots, _FREE, np.int32)
        inverse, first = jnp.zeros((slots, slots), dtype), jnp.int32(0)
        return ActiveSet(columns, zero, zero, inverse, first, first, store)

    def fold(self, function: Callable[..., T], first: T, *vectors: Array) -> T:
        """`carry = function(carry, slot, *entries)` over the slots in use."""

        def body(slot: Array, carry: T) -> T:
            return function(carry, slot, *(get(vector, slot) for vector in vectors))

        return native.strided(self.used, 1, body, first)

    def apply(self, function: Callable[..., Array], *vectors: Array) -> Array:
        """A function of the entries of `vectors` in each slot; zero past `used`."""

        def write(result: Array, slot: Array, *entries: Array) -> Array:
            return put(result, slot, function(*entries))

        return self.fold(write, self.x, *vectors)

    def largest(self, function: Callable[..., Array], *vectors: Array) -> Array:
        """The most that `function(slot, column, *entries)` is for an active column, or zero."""

        def body(most: Array, slot: Array, j: Array, *entries: Array) -> Array:
            value = function(slot, j, *entries).astype(most.dtype)
            return jnp.where((j != _FREE) & (value > most), value, most)

        return self.fold(body, jnp.zeros((), self.x.dtype), self.column, *vectors)

    def dot(self, u: Array, v: Array) -> Array:
        """⟨u, v⟩ over the slots in use."""
        return self.fold(lambda total, _, u, v: total + u * v, jnp.zeros((), u.dtype), u, v)

    def inverse_at(self, slot: Array) -> Array:
        """The entry of the inverse's diagonal."""
        return window(self.inverse, (slot, slot), (1, 1))[0, 0]

    def scatter(self, n: int) -> Array:
        """The coefficients of all `n` columns."""

        def add(x: Array, slot: Array, j: Array, value: Array) -> Array:
            return put(x, j, get(x, j) + value)  # A free slot adds zero to the first.

        return self.fold(add, jnp.zeros(n, self.x.dtype), self.column, self.x)

    def solve(self, g: Array) -> Array:
        """inverse·g."""

        def one_tile(left: Array, u: Array) -> Array:
            def row(i: Array) -> Array:
                return window(self.inverse, (i, left), (1, TILE))[0]

            part = native.subtract_rows(jnp.zeros(TILE, g.dtype), g, row, self.used)
            return with_window(u, (left,), -part)

        return native.strided(self.used, TILE, one_tile, self.x)

    def exchange(
        self, slot: Array, leaves: Array, j: Array, x: Array, sign: Array, u: Array, pivot: Array
    ) -> "ActiveSet":
        """Free `slot` if `leaves`, and otherwise give it to column `j`.

        Either is a rank-one update. A new column brings u = inverse·Aᵀaⱼ, and the `pivot`, which
        is its squared distance from the span of the others.
        """
        used = jnp.maximum(self.used, slot + 1)
        w = control.cond(leaves, lambda: get(self.inverse, slot), lambda: put(u, slot, -1))
        factor = 1 / jnp.where(leaves, -get(w, slot), pivot)
        column = put(self.column, slot, jnp.where(leaves, _FREE, j))

        def one_band(top: Array, inverse: Array) -> Array:
            def one_tile(left: Array, inverse: Array) -> Array:
                def pair(vector: Array) -> tuple[Array, Array]:
                    down, across = window(vector, (top,), (ROWS,)), window(vector, (left,), (TILE,))
                    return down[:, None], across[None]

                (down, across), owners = pair(w), pair(column)
                block = window(inverse, (top, left), (ROWS, TILE)) + factor * down * across
                is_free = (owners[0] | owners[1]) < 0
                return with_window(inverse, (top, left), jnp.where(is_free, 0, block))

            return native.strided(used, TILE, one_tile, inverse)

        free = control.while_loop(
            lambda i: (i < used) & (get(column, i) != _FREE),
            lambda i: i + 1,
            jnp.minimum(self.free, slot),
        )
        return self.replace(
            column=column,
            x=put(self.x, slot, jnp.where(leaves, 0, x)),
            sign=put(self.sign, slot, jnp.where(leaves, 0, sign)),
            inverse=native.strided(used, ROWS, one_band, self.inverse),
            free=free,
            used=used,
        )


class ColumnProducts(Struct):
    """Where the products between columns come from."""

    def new_store(self, slots: int) -> Any:
        """The `store` of an empty active set."""
        return None

    def load(self, active: ActiveSet, j: Array, slot: Array) -> tuple[ActiveSet, Array, Array]:
        """The set ready for column `j` in `slot`, its products with each slot, and ⟨aⱼ, b⟩."""
        raise NotImplementedError

    def correlations(self, active: ActiveSet) -> Array:
        """Aᵀ(b − Ax)."""
        raise NotImplementedError

    def residual(self, active: ActiveSet) -> Array | None:
        """b − Ax, if this has the columns."""
        raise NotImplementedError


class Columns(ColumnProducts):
    """Products computed when needed, from copies of the active columns."""

    A: Dense
    b: Array

    def new_store(self, slots: int) -> Array:
        return jnp.zeros((slots, self.b.size), self.b.dtype)

    def load(self, active: ActiveSet, j: Array, slot: Array) -> tuple[ActiveSet, Array, Array]:
        store = put(active.store, slot, self.A.column(j))
        a = get(store, slot)

        def body(top: Array, g: Array) -> Array:
            return with_window(g, (top,), matmul(window(store, (top, 0), (ROWS, a.size)), a))

        g = native.strided(active.used, ROWS, body, active.x)
        return active.replace(store=store), g, matmul(a, self.b)

    def correlations(self, active: ActiveSet) -> Array:
        return self.A.adjoint(self.residual(active))

    def residual(self, active: ActiveSet) -> Array:
        return native.subtract_rows(self.b, active.x, lambda i: get(active.store, i), active.used)


class Gram(ColumnProducts):
    """Products looked up in AᵀA.

    Attributes:
        gram: AᵀA.
        target: Aᵀb.
        by_column: Aᵀ, or `None` if the residual is not wanted.
        b: likewise.
    """

    gram: Array
    target: Array
    by_column: Array | None = None
    b: Array | None = None

    def load(self, active: ActiveSet, j: Array, slot: Array) -> tuple[ActiveSet, Array, Array]:
        def with_slot(column: Array) -> Array:
            return window(self.gram, (column, j), (1, 1))[0, 0]

        return active, active.apply(with_slot, active.column), get(self.target, j)

    def correlations(self, active: ActiveSet) -> Array:
        return self._subtract(self.target, self.gram, active)

    def residual(self, active: ActiveSet) -> Array | None:
        if self.by_column is None or self.b is None:
            return None
        return self._subtract(self.b, self.by_column, active)

    @staticmethod
    def _subtract(total: Array, rows: Array, active: ActiveSet) -> Array:
        # A free slot's index is clamped to a real row, and its coefficient is zero.
        row = lambda i: get(rows, get(active.column, i))  # noqa: E731
        return native.subtract_rows(total, active.x, row, active.used)
