"""The active columns of the active-set method, and the inverse of their Gram matrix.

Arrays have room for a fixed number of columns, one to a slot. Loops cover only the slots in use, so
a step costs what the support does, not what the room does.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomp.core.struct import Struct
from jaxcomp.least_squares import native
from jaxcomp.least_squares.certificate import Lasso
from jaxcomp.least_squares.native import ROWS, get, window, with_window
from jaxcomp.least_squares.operators import product

_FREE = -1
TILE = 32  # the number of slots is a multiple of this


class Face(Struct):
    """The active set.

    Attributes:
        column: the column in each slot; negative if the slot is free.
        x: its coefficient.
        sign: the sign that the coefficient must keep; 0 if it may cross zero.
        inverse: (AᵀA + l2·I)⁻¹ on the active columns, and zero on free slots.
        used: one past the last slot that was ever taken.
        store: whatever the `Source` keeps for the slots.
    """

    column: Array
    x: Array
    sign: Array
    inverse: Array
    used: Array
    store: Any

    @staticmethod
    def empty(slots: int, dtype: np.dtype, store: Any) -> "Face":
        """No active column."""
        zero, free = jnp.zeros(slots, dtype), jnp.full(slots, _FREE, np.int32)
        return Face(free, zero, zero, jnp.zeros((slots, slots), dtype), jnp.int32(0), store)

    def free_slot(self) -> Array:
        """The first free slot, or the number of slots."""
        return native.first(self.column < 0)

    def gather(self, values: Array) -> Array:
        """The entries of `values` at the active columns, and zero on free slots."""
        return jnp.where(self.column < 0, 0, native.take(values, jnp.maximum(self.column, 0)))

    def scatter(self, n: int) -> Array:
        """The coefficients of all `n` columns."""

        def body(slot: Array, x: Array) -> Array:
            j = jnp.maximum(get(self.column, slot), 0)
            return native.put(x, j, get(x, j) + get(self.x, slot))

        return native.strided(self.used, 1, body, jnp.zeros(n, self.x.dtype))

    def solve(self, g: Array) -> Array:
        """inverse·g."""

        def one_tile(left: Array, u: Array) -> Array:
            def row(i: Array) -> Array:
                return window(self.inverse, (i, left), (1, TILE))[0]

            part = native.subtract_rows(jnp.zeros(TILE, g.dtype), g, row, self.used)
            return with_window(u, (left,), -part)

        return native.strided(self.used, TILE, one_tile, jnp.zeros_like(g))

    def exchange(
        self, slot: Array, leaves: Array, j: Array, x: Array, sign: Array, u: Array, pivot: Array
    ) -> "Face":
        """Free `slot` if `leaves`, and otherwise give it to column `j`.

        Either is a rank-one update. A new column brings u = inverse·Aᵀaⱼ, and the `pivot`, which
        is its squared distance from the span of the others.
        """
        here = lax.iota(np.int32, self.x.size) == slot
        w = jnp.where(leaves, get(self.inverse, slot), jnp.where(here, -1, u))
        v = w / jnp.where(leaves, -get(w, slot), pivot)
        keep = (~(here & leaves)).astype(w.dtype)
        used = jnp.maximum(self.used, slot + 1)

        def one_band(top: Array, inverse: Array) -> Array:
            def one_tile(left: Array, inverse: Array) -> Array:
                w_down, keep_down = (window(a, (top,), (ROWS,))[:, None] for a in (w, keep))
                v_across, keep_across = (window(a, (left,), (TILE,))[None] for a in (v, keep))
                block = window(inverse, (top, left), (ROWS, TILE)) + w_down * v_across
                return with_window(inverse, (top, left), block * keep_down * keep_across)

            return native.strided(used, TILE, one_tile, inverse)

        return self.replace(
            column=jnp.where(here, jnp.where(leaves, _FREE, j), self.column),
            x=jnp.where(here, jnp.where(leaves, 0, x), self.x),
            sign=jnp.where(here, jnp.where(leaves, 0, sign), self.sign),
            inverse=native.strided(used, ROWS, one_band, self.inverse),
            used=used,
        )


class Source(Struct):
    """Where the products between columns come from."""

    def new_store(self, slots: int) -> Any:
        """The `store` of an empty face."""
        return None

    def load(self, face: Face, j: Array, slot: Array) -> tuple[Face, Array, Array]:
        """The face ready for column `j` in `slot`, its products with each slot, and ⟨aⱼ, b⟩."""
        raise NotImplementedError

    def correlations(self, face: Face) -> Array:
        """Aᵀ(b − Ax)."""
        raise NotImplementedError

    def residual(self, face: Face) -> Array | None:
        """b − Ax, if this source has the columns."""
        raise NotImplementedError


class Columns(Source):
    """Products computed when needed, from copies of the active columns."""

    lasso: Lasso

    def new_store(self, slots: int) -> Array:
        return jnp.zeros((slots, self.lasso.b.size), self.lasso.b.dtype)

    def load(self, face: Face, j: Array, slot: Array) -> tuple[Face, Array, Array]:
        store = native.put(face.store, slot, self.lasso.A.column(j))
        a = get(store, slot)

        def body(top: Array, g: Array) -> Array:
            return with_window(g, (top,), product(window(store, (top, 0), (ROWS, a.size)), a))

        g = native.strided(face.used, ROWS, body, jnp.zeros_like(face.x))
        return face.replace(store=store), g, product(a, self.lasso.b)

    def correlations(self, face: Face) -> Array:
        return self.lasso.A.adjoint(self.residual(face))

    def residual(self, face: Face) -> Array:
        return native.subtract_rows(self.lasso.b, face.x, lambda i: get(face.store, i), face.used)


class Gram(Source):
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

    def load(self, face: Face, j: Array, slot: Array) -> tuple[Face, Array, Array]:
        places = j * self.target.size + jnp.maximum(face.column, 0)
        return face, native.take(self.gram.reshape(-1), places), get(self.target, j)

    def correlations(self, face: Face) -> Array:
        return self._subtract(self.target, self.gram, face)

    def residual(self, face: Face) -> Array | None:
        if self.by_column is None or self.b is None:
            return None
        return self._subtract(self.b, self.by_column, face)

    @staticmethod
    def _subtract(total: Array, rows: Array, face: Face) -> Array:
        # A free slot's index is clamped to a real row, and its coefficient is zero.
        row = lambda i: get(rows, get(face.column, i))  # noqa: E731
        return native.subtract_rows(total, face.x, row, face.used)
