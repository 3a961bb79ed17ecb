"""The data as it is solved: centred if there is an intercept, with a row for each output."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomp.core import control
from jaxcomp.core.struct import Struct
from jaxcomp.implicit.rule import frozen
from jaxcomp.linear_model.families import Family
from jaxcomp.linear_model.fit.data import Data
from jaxcomp.linear_model.model.base import Quadratic
from jaxcomp.linear_model.model.cox import CoxLoss
from jaxcomp.linear_model.model.generalised import Generalised
from jaxcomp.linear_model.model.loss import Loss
from jaxcomp.linear_model.model.penalty import BlockPenalty
from jaxcomp.linear_model.survival import Cox
from jaxcomp.operators.base import Operator
from jaxcomp.operators.centred import centre, centre_array
from jaxcomp.operators.dense import Dense
from jaxcomp.operators.weighted import each_output


class Design(Struct):
    """What every model of the same data shares.

    Attributes:
        shares: the samples' weights, which sum to 1, as a row.
        norms: of the columns under those weights, for each output in turn.
        means: what was taken from X's columns.
        level: what was taken from y.
        spreads: what the columns were then divided by. The `means` are in those units.
        roots: those of the weights over their mean, if the data `absorbs_weights`.
    """

    A: Operator
    y: Array
    shares: Array
    offset: Array | None
    norms: Array
    means: Array | None
    level: Array | None
    spreads: Array | None
    roots: Array | None

    @staticmethod
    @functools.partial(jax.jit, static_argnames="is_residual")
    def of(data: Data, is_residual: bool) -> "Design":
        """For a loss that `is_residual`, y takes in the offset and is centred too."""
        dtype, means, level, spreads = data.dtype, None, None, None
        A, y = control.opaque(data.A).astype(dtype), control.opaque(data.y).astype(dtype)
        m, offset = A.shape[0], data.offset
        if y.ndim < len(data.shape):
            y = (y[:, None] == jnp.arange(data.outputs, dtype=dtype)[None]).astype(dtype)
        y = y.reshape(m, -1).T
        if offset is not None:
            offset = offset.astype(dtype).reshape(m if offset.ndim else 1, -1).T
            offset = jnp.broadcast_to(offset, y.shape)
        if is_residual and offset is not None:
            y, offset = y - offset, None
        shares = _shares(data.sample_weight, m, jnp.finfo(dtype).dtype)
        absorbed = shares if data.absorbs_weights else None
        if data.intercept and is_residual:
            y, level = centre_array(y, 1, absorbed)
        if data.is_centred:
            A, means = centre(A, dtype, absorbed)
        if data.standardize:
            centred = A if data.is_centred else centre(A, dtype, absorbed)[0]
            squares = centred.spreads(shares, True)
            spreads = jnp.sqrt(jnp.where(squares == 0, 1, squares))
            A, means = A.divided(spreads), None if means is None else means / spreads
        A = A.prepared()
        if data.sample_weight is None:
            norms = jnp.sqrt(frozen(A).squared_norms()) / m**0.5
        else:
            norms = jnp.sqrt(frozen(A).spreads(frozen(shares), data.is_centred))
        norms, means = jnp.tile(norms, data.outputs), means if data.intercept else None
        roots = None if absorbed is None else jnp.sqrt(m * frozen(shares))
        return Design(A, y, shares[None], offset, norms, means, level, spreads, roots)

    def in_own_units(self, x: Array) -> Array:
        """Coefficients of these columns, for those of X."""
        return x if self.spreads is None else x / _beside(self.spreads, x)

    def standardised(self, x: Array | None) -> Array | None:
        """The reverse."""
        return x if self.spreads is None or x is None else x * _beside(self.spreads, x)

    def least_squares(self, penalty: BlockPenalty) -> Quadratic:
        """The sum over the rows, for one output. Centring has left it no intercept."""
        A, b = self.A, self.y[0]
        if self.roots is not None:
            assert isinstance(A, Dense)
            A, b = A.with_rows_times(self.roots), self.roots * b
        return Quadratic(A, self.norms * A.shape[0] ** 0.5, penalty, b)

    def generalised(self, penalty: BlockPenalty, family: Family) -> Generalised:
        """The weighted mean of any loss. Its null fit will give it a scale."""
        kind: type[Loss] = CoxLoss if isinstance(family, Cox) else Loss
        loss = kind(family, self.y, self.shares, self.offset, self.means is not None)
        one = jnp.ones((), self.y.dtype)
        return Generalised(self.A, self.norms, penalty, loss, null=one, small=0 * one)

    def correlations(self, r: Array) -> Array:
        """Aᵀr, for each output in turn."""
        return each_output(self.A.adjoint, r.ravel(), len(self.y)).ravel()

    def balanced(self, r: Array) -> Array:
        """A residual of `least_squares` as a dual point, which must sum to zero beyond rounding."""
        if self.roots is None:
            return r if self.means is None else r - jnp.mean(r)
        r = self.roots * r
        return r if self.means is None else r - frozen(self.shares[0]) * jnp.sum(r)

    def intercept(self, x: Array, inner: Array) -> Array:
        """The intercept for X as given, from the one for the centred problem."""
        if self.means is None:
            return jnp.zeros(x.shape[1:], x.dtype)
        # In reverse mode, a failed solve's NaNs must stay out of shared data.
        means, finite = (jnp.where(jnp.isfinite(v), v, 0) for v in (self.means, x))
        moved = jnp.tensordot(means, finite, 1, precision="highest")
        moved += frozen(0 * jnp.sum(x, 0) + 0 * jnp.sum(self.means))
        inner = inner if self.level is None else inner + self.level
        return inner.reshape(x.shape[1:]) - moved


def _shares(weights: Array | None, rows: int, dtype: np.dtype) -> Array:
    if weights is None:
        return jnp.full(rows, 1 / rows, dtype)
    weights = weights.astype(dtype)
    weights = weights / frozen(jnp.max(weights))
    return weights / jnp.sum(weights)


def _beside(values: Array, x: Array) -> Array:
    """A value for each column, ready to broadcast against the coefficients `x`."""
    return values if x.ndim == 1 else values[:, None]
