"""The matrix A, behind the few operations that the solver needs."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomp.core.struct import Struct


def abs_squared(x: Array) -> Array:
    """|x|², entry by entry."""
    return jnp.real(jnp.conj(x) * x)


class Operator(Struct):
    """A linear map from n coefficients to m observations."""

    @property
    def shape(self) -> tuple[int, int]:
        """(m, n)."""
        raise NotImplementedError

    def forward(self, x: Array) -> Array:
        """Ax."""
        raise NotImplementedError

    def adjoint(self, r: Array) -> Array:
        """Aᴴr."""
        raise NotImplementedError

    def squared_norms(self) -> Array:
        """‖aⱼ‖² for each column, or an estimate that is zero only for a zero column."""
        raise NotImplementedError

    def mean_squares(self, shares: Array) -> Array | None:
        """Σ sharesᵢ·|aᵢⱼ|² for each column, if the entries are known."""
        return None

    def spreads(self, shares: Array, centred: bool) -> Array:
        """That or an estimate, perhaps about each column's weighted mean; zero for a constant."""
        if (squares := self.mean_squares(shares)) is None:
            return self.squared_norms() / self.shape[0]
        if not centred:
            return squares
        rest = squares - abs_squared(self.adjoint(shares))
        return jnp.where(rest > 16 * jnp.finfo(rest.dtype).eps * squares, rest, 0 * squares)

    def cancelled(self, x: Array) -> Array | None:
        """The size of any terms that Ax adds and takes off again. Their rounding stays."""
        return None

    def working_sizes(self) -> tuple[int, ...]:
        """The numbers of columns, ascending, that are worth taking out to work on alone."""
        return ()

    def arrange(self, indices: Array) -> Array:
        """Indices that come in order of importance, in the order that `columns` wants them."""
        return indices

    def columns(self, indices: Array) -> tuple["Operator", Array | None]:
        """Some distinct columns.

        If there may be no room for the last ones, they are zero, and a mask marks the others.
        """
        raise NotImplementedError

    def has_room(self, wanted: Array, size: int) -> Array:
        """Whether `size` columns that start with those in the mask `wanted` will keep them."""
        return jnp.asarray(True)

    @property
    def is_stored(self) -> bool:
        """Whether `as_rows` is possible."""
        return False

    @property
    def column_cost(self) -> float:
        """The time that a product spends on a column, in entries of a dense one."""
        return self.shape[0]

    def as_rows(self, indices: Array | None) -> Array:
        """Some distinct columns, or all, as the rows of an array."""
        raise NotImplementedError

    def divided(self, divisors: Array) -> "Operator":
        """A stored A, with each column over a positive number."""
        raise NotImplementedError

    def gram(self, weights: Array | None = None) -> Array:
        """Aᵀ·diag(weights)·A, for a stored and real A."""
        raise NotImplementedError

    @property
    def longest_row(self) -> Array | None:
        """The most entries in a row, if A is sparse and `gram` is worth taking by its rows."""
        return None

    def over(self, matrix: "Operator") -> "Operator":
        """The same map with `matrix` for the stored one, which it must equal."""
        return matrix

    def for_steps(self, norms: Array, unit: Array) -> "Operator":
        """A faster operator that is good to about seven digits, for images of size near `unit`."""
        return self

    def rounded(self) -> "Operator":
        """The same operator, with products at the speed and precision of the matrix units."""
        return self

    def prepared(self) -> "Operator":
        """The same operator, with whatever `columns` needs worked out once."""
        return self

    def for_many_solves(self) -> "Operator":
        """The same operator, rearranged at a cost that only many calls of `columns` repay."""
        return self

    def is_valid(self) -> Array:
        """Whether this is a linear map."""
        return jnp.asarray(True)

    def astype(self, dtype: np.dtype) -> "Operator":
        """The same operator in the type that the solver computes in."""
        raise NotImplementedError
