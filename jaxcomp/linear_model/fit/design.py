"""The data as it is solved: centred if there is an intercept, with a row for each output."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control
from jaxcomp.core.struct import Struct
from jaxcomp.implicit.rule import frozen
from jaxcomp.linear_model.families import Family
from jaxcomp.linear_model.fit.data import Data
from jaxcomp.linear_model.model.base import Quadratic
from jaxcomp.linear_model.model.generalised import Generalised
from jaxcomp.linear_model.model.loss import Loss
from jaxcomp.linear_model.model.penalty import BlockPenalty
from jaxcomp.operators.base import Operator
from jaxcomp.operators.centred import centre, centre_array
from jaxcomp.operators.weighted import each_output


class Design(Struct):
    """What every model of the same data shares.

    Attributes:
        shares: the samples' weights, which sum to 1, as a row.
        norms: of the columns under those weights, for each output in turn.
        means: what was taken from X's columns.
        level: what was taken from y.
    """

    A: Operator
    y: Array
    shares: Array
    offset: Array | None
    norms: Array
    means: Array | None
    level: Array | None

    @staticmethod
    @functools.partial(jax.jit, static_argnames="is_residual")
    def of(data: Data, is_residual: bool) -> "Design":
        """For a loss that `is_residual`, y takes in the offset and is centred too."""
        dtype, real, means, level = data.dtype, jnp.finfo(data.dtype).dtype, None, None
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
        if data.intercept:
            A, means = centre(A, dtype)
        if data.intercept and is_residual:
            y, level = centre_array(y, axis=1)
        A = A.prepared()
        if data.sample_weight is None:
            shares, norms = jnp.full(m, 1 / m, real), jnp.sqrt(frozen(A).squared_norms()) / m**0.5
        else:
            weights = data.sample_weight.astype(dtype)
            weights = weights / frozen(jnp.max(weights))
            shares = weights / jnp.sum(weights)
            norms = jnp.sqrt(frozen(A).spreads(frozen(shares), data.intercept))
        return Design(A, y, shares[None], offset, jnp.tile(norms, data.outputs), means, level)

    def least_squares(self, penalty: BlockPenalty) -> Quadratic:
        """The sum over rows of equal weight, for one output. Centring has left it no intercept."""
        return Quadratic(self.A, self.norms * self.A.shape[0] ** 0.5, penalty, self.y[0])

    def generalised(self, penalty: BlockPenalty, family: Family) -> Generalised:
        """The weighted mean of any loss. Its null fit will give it a scale."""
        loss = Loss(family, self.y, self.shares, self.offset, self.means is not None)
        one = jnp.ones((), self.y.dtype)
        return Generalised(self.A, self.norms, penalty, loss, null=one, small=0 * one)

    def correlations(self, r: Array) -> Array:
        """Aᵀr, for each output in turn."""
        return each_output(self.A.adjoint, r.ravel(), len(self.y)).ravel()

    def balanced(self, r: Array) -> Array:
        """A residual of `least_squares` as a dual point, which must sum to zero beyond rounding."""
        return r if self.means is None else r - jnp.mean(r)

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
