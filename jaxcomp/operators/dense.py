"""A matrix that is stored whole."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomp.core import control
from jaxcomp.core.struct import static
from jaxcomp.core.tree import matmul
from jaxcomp.operators.base import Operator, abs_squared
from jaxcomp.staging.native import get, strided, take

_COPY_BYTES = 2**28  # the largest matrix of which a second copy may be kept


class Dense(Operator):
    """An array. Both products read it in storage order: a transpose inside a loop is slow."""

    matrix: Array
    transposed: bool = static(default=False)
    precision: str | None = static(default="highest")

    @staticmethod
    def of(A: Operator, indices: Array | None) -> "Dense":
        """Some distinct columns of a stored operator, or all."""
        return Dense(A.as_rows(indices), transposed=True)

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.matrix.shape
        return (columns, rows) if self.transposed else (rows, columns)

    def forward(self, x: Array) -> Array:
        return self._product(x, on_left=self.transposed)

    def adjoint(self, r: Array) -> Array:
        return jnp.conj(self._product(jnp.conj(r), on_left=not self.transposed))

    def _product(self, v: Array, on_left: bool) -> Array:
        factors = (v, self.matrix) if on_left else (self.matrix, v)
        return jnp.matmul(*factors, precision=self.precision)

    def rounded(self) -> "Dense":
        return self.replace(precision=None)

    def squared_norms(self) -> Array:
        def at_once() -> Array:
            return jnp.sum(abs_squared(self.matrix), axis=int(self.transposed))

        m, n = self.shape
        if self.transposed or m < 8 or n < 2048 or control.is_sharded(self):
            return at_once()

        # On a CPU, XLA's sum down the columns of a wide matrix can take as long as 100 products.
        def add_rows(top: Array, total: Array) -> Array:
            for i in range(8):  # An index past the end is clamped.
                total += jnp.where(top + i < m, abs_squared(get(self.matrix, top + i)), 0)
            return total

        zeros = control.vary_like(jnp.zeros(n, jnp.finfo(self.matrix.dtype).dtype), self)
        return control.on_platform(lambda: strided(jnp.int32(m), 8, add_rows, zeros), at_once)

    def mean_squares(self, shares: Array) -> Array:
        return self.replace(matrix=abs_squared(self.matrix)).adjoint(shares)

    def working_sizes(self) -> tuple[int, ...]:
        m, n = self.shape
        # A solution needs at most m columns, and a set above a third of all saves too little.
        largest = min(n // 3, 2 * m)
        return tuple(
            size
            for size in (min(largest // 4, m // 3), largest)
            if size * m >= 2**15 and size >= 32
        )

    def arrange(self, indices: Array) -> Array:
        return jnp.sort(indices) if self._is_swept() else indices

    def columns(self, indices: Array) -> tuple["Dense", None]:
        if not self._is_swept():
            return Dense(take(self.by_column().matrix, indices), transposed=True), None

        def sweep() -> Array:
            # XLA would go down one column after another, and miss the cache at every entry.
            m, n = self.shape
            return take(
                self.matrix.reshape(-1), n * jnp.arange(m, dtype=np.int32)[:, None] + indices[None]
            )

        return Dense(control.on_platform(sweep, lambda: take(self.matrix.T, indices).T)), None

    @property
    def is_stored(self) -> bool:
        return True

    def as_rows(self, indices: Array | None) -> Array:
        rows = self.by_column().matrix
        return rows if indices is None else take(rows, indices)

    def divided(self, divisors: Array) -> "Dense":
        return self.replace(matrix=self.matrix / jnp.expand_dims(divisors, int(self.transposed)))

    def with_rows_times(self, factors: Array) -> "Dense":
        """diag(factors)·A."""
        return self.replace(matrix=self.matrix * jnp.expand_dims(factors, 1 - self.transposed))

    def for_steps(self, norms: Array, unit: Array) -> Operator:
        if self.matrix.dtype != np.float64 or self.matrix.size < 2**17:
            return self
        scaled = self.divided(jnp.where(norms > 0, norms, 1))
        return _Single(scaled.astype(np.dtype(np.float32)), norms, unit)

    def for_many_solves(self) -> "Dense":
        small = self.matrix.size * self.matrix.dtype.itemsize <= _COPY_BYTES
        wanted = small and self.working_sizes() and not control.is_sharded(self)
        return control.opaque(self.by_column()) if wanted and not self.transposed else self

    def _is_swept(self) -> bool:
        """Whether columns are best taken out in one pass over the rows."""
        return not self.transposed and self.shape[0] >= 512 and self.matrix.size < 2**31

    def by_column(self) -> "Dense":
        """The same matrix, stored with each column contiguous."""
        return self if self.transposed else Dense(self.matrix.T, transposed=True)

    def astype(self, dtype: np.dtype) -> "Dense":
        return self.replace(matrix=self.matrix.astype(dtype))

    def column(self, j: Array) -> Array:
        """aⱼ."""
        axis = 0 if self.transposed else 1
        return jax.lax.dynamic_index_in_dim(
            self.matrix, j, axis, False, allow_negative_indices=False
        )

    def gram(self, weights: Array | None = None) -> Array:
        rows = self.by_column().matrix
        return matmul(rows if weights is None else rows * weights[None], rows.T)


class _Single(Operator):
    """A float64 matrix read in float32, which halves the traffic that a product's time consists of.

    Columns are divided by their `norms` and vectors by `unit`, to stay within float32's range.
    """

    scaled: Dense
    norms: Array
    unit: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.scaled.shape

    def forward(self, x: Array) -> Array:
        image = self.scaled.forward((x * self.norms / self.unit).astype(np.float32))
        return image.astype(x.dtype) * self.unit

    def adjoint(self, r: Array) -> Array:
        image = self.scaled.adjoint((r / self.unit).astype(np.float32))
        return image.astype(r.dtype) * self.norms * self.unit

    def for_many_solves(self) -> "_Single":
        return self.replace(scaled=self.scaled.for_many_solves())

    def gram(self, weights: Array | None = None) -> Array:
        gram = self.scaled.gram(None if weights is None else weights.astype(np.float32))
        return gram.astype(self.norms.dtype) * jnp.outer(self.norms, self.norms)
