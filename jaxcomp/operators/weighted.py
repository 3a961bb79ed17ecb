"""A matrix times the root of a loss's curvature, less what an intercept explains.

Least squares with this operator is the loss's second-order expansion, with the intercept
eliminated. Scores, weights and residuals have a row for each output.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core.struct import Struct, static
from jaxcomp.core.tree import matmul
from jaxcomp.operators.base import Operator


def each_output(apply: Callable[[Array], Array], flat: Array, outputs: int) -> Array:
    """A product with each output's part of `flat`, as the rows of a matrix."""
    return apply(flat)[None] if outputs == 1 else jax.vmap(apply)(flat.reshape(outputs, -1))


class Curvature(Struct):
    """The Hessian W = SᵀS of a loss in the scores.

    Attributes:
        weights: W's diagonal, before any coupling.
        roots: their square roots.
        shares: for a loss that adding to all of a sample's scores leaves alone, the weights over
            their sum in each sample. W is then diag(w) − w·sharesᵀ.
        inverse: that of W summed over the samples, or `None` if there is no intercept.
    """

    weights: Array
    roots: Array
    shares: Array | None
    inverse: Array | None

    @staticmethod
    def of(weights: Array, coupled: bool, intercept: bool) -> "Curvature":
        """From the diagonal."""
        totals, shares, inverse = jnp.sum(weights, axis=1, keepdims=True), None, None
        if coupled:
            sums = jnp.sum(weights, axis=0, keepdims=True)
            shares = weights / jnp.where(sums > 0, sums, 1)
        if intercept and shares is None:
            inverse = jnp.where(totals > 0, 1 / totals, 0)
        elif intercept and shares is not None:
            # The summed W is a graph's Laplacian. Adding a constant matrix fills its null space.
            links = jnp.where(jnp.eye(len(weights), dtype=bool), 0, matmul(weights, shares.T))
            degrees = jnp.sum(links, axis=1)
            filled = jnp.diag(degrees) - links + jnp.outer(degrees, degrees / jnp.sum(degrees))
            inverse = jnp.nan_to_num(jnp.linalg.inv(filled), posinf=0, neginf=0)
        return Curvature(weights, jnp.sqrt(weights), shares, inverse)

    def diagonal(self) -> Array:
        """W's diagonal."""
        return self.weights if self.shares is None else self.weights * (1 - self.shares)

    def root(self, z: Array) -> Array:
        """S·z."""
        if self.shares is not None:
            z = z - jnp.sum(self.shares * z, axis=0, keepdims=True)
        return self.roots * z

    def transposed(self, v: Array) -> Array:
        """Sᵀv."""
        r = self.roots * v
        return r if self.shares is None else r - self.shares * jnp.sum(r, axis=0, keepdims=True)

    def whitened(self, r: Array) -> Array:
        """The v for which Sᵀv = r."""
        return jnp.where(self.roots > 0, r / self.roots, 0)

    def level(self, r: Array) -> Array:
        """The Newton step of the intercept for the residual `r`, as a column."""
        totals = jnp.sum(r, axis=1, keepdims=True)
        if self.inverse is None:
            return jnp.zeros_like(totals)
        return self.inverse * totals if self.shares is None else matmul(self.inverse, totals)

    def centred(self, v: Array) -> Array:
        """`v` less its projection on what an intercept adds to S·z."""
        return v if self.inverse is None else v - self.root(self.level(self.transposed(v)))


class Weighted(Operator):
    """x ↦ centred(S·(inner·x)), from and to flat vectors for all outputs."""

    inner: Operator
    curvature: Curvature
    outputs: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        m, n = self.inner.shape
        return self.outputs * m, self.outputs * n

    def image(self, scores: Array) -> Array:
        """The product with the x that has these scores."""
        return self.curvature.centred(self.curvature.root(scores)).ravel()

    def forward(self, x: Array) -> Array:
        return self.image(each_output(self.inner.forward, x, self.outputs))

    def adjoint(self, r: Array) -> Array:
        r = self.curvature.transposed(self.curvature.centred(r.reshape(self.outputs, -1)))
        return each_output(self.inner.adjoint, r.ravel(), self.outputs).ravel()

    def over(self, matrix: Operator) -> "Weighted":
        return self.replace(inner=matrix)

    def rounded(self) -> "Weighted":
        return self.replace(inner=self.inner.rounded())

    def gram(self, weights: Array | None = None) -> Array:
        assert self.outputs == 1 and weights is None
        own, inverse = self.curvature.weights[0], self.curvature.inverse
        if inverse is None:
            return self.inner.gram(own)
        totals = self.inner.adjoint(own)
        return self.inner.gram(own) - jnp.outer(inverse[0, 0] * totals, totals)

    def as_rows(self, indices: Array | None) -> Array:
        return jax.vmap(lambda column: self.image(column[None]))(self.inner.as_rows(indices))
