"""A sparse matrix with its columns centred, which would be dense if it were formed."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomp.core.native import take
from jaxcomp.operators.base import Operator, product
from jaxcomp.operators.sparse import Sparse


class Centred(Operator):
    """The real matrix sparse − outer(row_scales, means).

    Attributes:
        squares: the squared norms of its columns. They are given, because expanding the square here
            would cancel away their digits in float32.
    """

    sparse: Sparse
    row_scales: Array
    means: Array
    squares: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.sparse.shape

    def forward(self, x: Array) -> Array:
        return self.sparse.forward(x) - self.row_scales * product(self.means, x)

    def adjoint(self, r: Array) -> Array:
        return self.sparse.adjoint(r) - self.means * product(self.row_scales, r)

    def squared_norms(self) -> Array:
        return self.squares

    def working_sizes(self) -> tuple[int, ...]:
        return self.sparse.working_sizes()

    def columns(self, indices: Array) -> tuple["Centred", Array]:
        sparse, kept = self.sparse.columns(indices)
        means, squares = (jnp.where(kept, take(v, indices), 0) for v in (self.means, self.squares))
        return Centred(sparse, self.row_scales, means, squares), kept

    def has_room(self, wanted: Array, size: int) -> Array:
        return self.sparse.has_room(wanted, size)

    def prepared(self) -> "Centred":
        return self.replace(sparse=self.sparse.prepared())

    def astype(self, dtype: np.dtype) -> "Centred":
        vectors = (v.astype(dtype) for v in (self.row_scales, self.means, self.squares))
        return Centred(self.sparse.astype(dtype), *vectors)
