"""MCP and SCAD in the engine, which then seeks a stationary point.

FISTA takes their own prox. The exact solvers take the tangent, a weighted L1 norm that lies above
the penalty: Zou and Li's local linear approximation.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core.struct import static
from jaxcomp.linear_model.model.certificate import Certificate, Misfit
from jaxcomp.linear_model.model.penalty import BlockPenalty, reciprocal
from jaxcomp.prox.nonconvex import Folded
from jaxcomp.staging.reductions import maxima, sums


class FoldedPenalty(BlockPenalty):
    """The penalty `kind`, with the weights `lam`."""

    kind: type[Folded] = static()
    gamma: Array
    is_convex: ClassVar[bool] = False

    def for_expansion(self, x: Array, unit: Array, is_trusted: Array) -> BlockPenalty:
        rates = self._rates(x)
        return _Tangent(rates, self.l2, self.positive, None, self.box, self, unit, is_trusted)

    def prox(self, v: Array, step: Array) -> Array:
        return self.clipped(self.kind.shrink(v, step, self.lam, self.gamma))

    def terms(self, x: Array) -> Array:
        return self.kind.costs(x, self.lam, self.gamma)

    def change_along(self, x: Array, end: Array) -> Callable[[Any], Array]:
        return jax.tree_util.Partial(_change, self, x, end)

    def certify(self, x: Array, c: Array, norms: Array, misfit: Misfit) -> Certificate:
        assert misfit.scale is not None
        return _stationarity(self, x, c, norms, misfit, jnp.sqrt(misfit.scale))

    def _rates(self, x: Array) -> Array:
        return self.kind.rates(x, self.lam, self.gamma)


class _Tangent(BlockPenalty):
    """`lam` is the tangent of `folded`.

    Attributes:
        unit: the factor that turns a violation into what stands in for the gap.
        is_trusted: whether `prox` and `terms` are the folded penalty's own. After steps that were
            cut short, only the tangent is sure to give a way down.
    """

    folded: FoldedPenalty
    unit: Array
    is_trusted: Array

    def prox(self, v: Array, step: Array) -> Array:
        return jnp.where(self.is_trusted, self.folded.prox(v, step), super().prox(v, step))

    def terms(self, x: Array) -> Array:
        return jnp.where(self.is_trusted, self.folded.terms(x), super().terms(x))

    def certify(self, x: Array, c: Array, norms: Array, misfit: Misfit) -> Certificate:
        return _stationarity(self, x, c, norms, misfit, self.unit)

    def _rates(self, x: Array) -> Array:
        return jnp.where(self.is_trusted, self.folded._rates(x), self.lam)


def _change(penalty: FoldedPenalty, x: Array, end: Array, share: Array) -> Array:
    return sums(penalty.terms(x + share * (end - x)) - penalty.terms(x))[0]


def _stationarity(
    penalty: BlockPenalty, x: Array, c: Array, norms: Array, misfit: Misfit, unit: Array
) -> Certificate:
    """For the gap, the largest distance of a unit column's correlation from the subgradients."""
    rates, noise, c = penalty._rates(x), misfit.noise, penalty.unopposed(x, c)
    off = jnp.where(x == 0, jnp.maximum(penalty.pull(c) - rates, 0), c - jnp.sign(x) * rates)
    (violation,) = maxima(off * reciprocal(norms))
    residual = jnp.maximum(violation - 4 * noise, 0) * unit
    value = misfit.value + penalty.total(x)
    return Certificate(value, residual, jnp.ones_like(noise), violation, residual, noise)
