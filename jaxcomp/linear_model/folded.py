"""MCP and SCAD in the engine, which then seeks a stationary point.

FISTA takes their own prox. The exact solvers take the tangent, a weighted L1 norm that lies above
the penalty: Zou and Li's local linear approximation.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxcomp.core.struct import static
from jaxcomp.linear_model import policy
from jaxcomp.linear_model.generalised import Generalised
from jaxcomp.linear_model.model import Certificate, Iterate, Model, maxima, sums
from jaxcomp.linear_model.problem import Lasso
from jaxcomp.prox.nonconvex import Folded


class FoldedModel(Generalised):
    """A loss plus the penalty `kind`, with the weights `lam`."""

    kind: type[Folded] = static()
    gamma: Array
    is_convex: ClassVar[bool] = False

    def restricted(self, indices: Array, densely: bool = False) -> Self:
        gamma = self.select(self.gamma, indices) if self.gamma.ndim else self.gamma
        return super().restricted(indices, densely).replace(gamma=gamma)

    def penalty(self, x: Array) -> Array:
        return self.kind.costs(x, self.lam, self.gamma)

    def quadratic(self, point: Iterate) -> tuple[Lasso, Iterate]:
        lasso, start = super().quadratic(point)
        lasso = lasso.replace(lam=self.kind.rates(point.x, self.lam, self.gamma))
        unit = jnp.sqrt(self.null * jnp.mean(jnp.sum(point.fit.bend, axis=1)))
        # After steps that were cut short, only the tangent is sure to give a way down.
        bold = point.fit.trust >= policy.TRUST[0]
        fields: dict[str, Any] = {"kind": self.kind, "weights": self.lam, "gamma": self.gamma}
        return _Expansion(**vars(lasso), **fields, unit=unit, bold=bold), start

    def added(self, x: Array, end: Array) -> Callable[[Any], Array]:
        return lambda share: sums(self.penalty(x + share * (end - x)) - self.penalty(x))[0]

    def certify(self, point: Iterate) -> Certificate:
        slips, blur = self._noise(point.fit, point.r, self._rounding(point.x)[0])
        rates = self.kind.rates(point.x, self.lam, self.gamma)
        proof = _stationarity(self, point.x, point.c, rates, self._norm(slips), jnp.sqrt(self.null))
        return proof.replace(value=self.value(point), blur=blur)


class _Expansion(Lasso):
    """The loss's expansion, with the tangent's weights for `lam`.

    Attributes:
        unit: the factor that turns a violation into what stands in for the gap.
        bold: whether `prox` and `penalty` are the penalty's own, and not the tangent's.
    """

    _: dataclasses.KW_ONLY
    kind: type[Folded] = static()
    weights: Array
    gamma: Array
    unit: Array
    bold: Array

    def prox(self, v: Array, step: Array) -> Array:
        own = self.kind.shrink(v, step, self.weights, self.gamma)
        return jnp.where(self.bold, own, super().prox(v, step))

    def penalty(self, x: Array) -> Array:
        own = self.kind.costs(x, self.weights, self.gamma)
        return jnp.where(self.bold, own, super().penalty(x))

    def certify_given(self, x: Array, c: Array, rr: Array, noise: Array) -> Certificate:
        rates = jnp.where(self.bold, self.kind.rates(x, self.weights, self.gamma), self.lam)
        proof = _stationarity(self, x, c, rates, noise, self.unit)
        return proof.replace(value=rr / 2 + sums(self.penalty(x))[0])


def _stationarity(
    model: Model, x: Array, c: Array, rates: Array, noise: Array, unit: Array
) -> Certificate:
    """For the gap, the largest distance of a unit column's correlation from the subgradients."""
    off = jnp.where(x == 0, jnp.maximum(abs(c) - rates, 0), c - jnp.sign(x) * rates)
    (violation,) = maxima(off * model.inverse_norms())
    residual = jnp.maximum(violation - 4 * noise, 0) * unit
    return Certificate(residual, residual, jnp.ones_like(noise), violation, residual, noise)
