"""Cox's loss in the engine. Its Hessian couples all rows, but has a root that is cheap to apply.

That Hessian is a sum of variances of the change in the scores, one over each risk set. Risk sets
are nested, so by Welford's identity it is a weighted sum of squared contrasts: each row's change,
less the hazard-weighted mean of those before it. This is exact without ties. With them, it is the
Hessian for the ties taken one after another.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import tree
from jaxcomp.linalg.recurrence import accumulate
from jaxcomp.linear_model.model.loss import Fit, Loss
from jaxcomp.linear_model.survival import Cox, RiskSets
from jaxcomp.operators.weighted import Curvature


class Contrasts(Curvature):
    """`weights` are those of the contrasts, in the order of `risk`.

    Attributes:
        rest: the share of the hazard up to each place that is not its own.
    """

    risk: RiskSets
    rest: Array

    def root(self, z: Array) -> Array:
        z = self.risk.sorted(z)
        steps = jnp.where(self.risk.opens, 0, z - jnp.roll(z, 1))
        return self.roots * accumulate(jnp.where(self.risk.opens, 0, jnp.roll(self.rest, 1)), steps)

    def transposed(self, v: Array) -> Array:
        factors = jnp.where(jnp.roll(self.risk.opens, -1), 0, self.rest)
        tails = accumulate(factors, (self.roots * v)[0], reverse=True)
        return self.risk.unsorted(tails - jnp.roll(tails, -1))

    def whitened(self, r: Array) -> Array:
        return super().whitened(self.slopes(r))

    def slopes(self, r: Array) -> Array:
        """The residual in terms of the contrasts."""
        goes_on = ~jnp.roll(self.risk.opens, -1)
        tails = accumulate(goes_on.astype(r.dtype), self.risk.sorted(r), reverse=True)
        return (tails - jnp.where(goes_on, self.rest * jnp.roll(tails, -1), 0))[None]


class CoxLoss(Loss):
    """`Fit.bend` is each row's expected events, which is at least its curvature."""

    family: Cox

    def at(self, scores: Array, intercept: Array, trust: Array) -> tuple[Fit, Array]:
        def total(z: Array) -> tuple[Array, tuple[Array, Array]]:
            events = self.family.events(z, self.y, self.shares)
            return jnp.sum(events.excess), events

        slope, (excess, pearson) = jax.grad(total, has_aux=True)(self._with_offset(scores))
        expected = jnp.maximum(self.shares * self.y + slope, 0)
        return Fit(scores, intercept, jnp.maximum(excess, 0), expected, trust, pearson), -slope

    def pearson(self, fit: Fit, r: Array) -> Array:
        assert fit.pearson is not None
        return fit.pearson

    def hessian(self, fit: Fit) -> Contrasts:
        risk, weights = self.family.risk, self.family.risk.sorted(self.shares)
        _, own, before = risk.hazards(risk.sorted(self._with_offset(fit.scores)), weights)
        total = jnp.where(own + before > 0, own + before, 1)
        rest = before / total
        later = accumulate(jnp.roll(rest, -1), weights * risk.sorted(self.y), reverse=True)
        bends = (own / total * rest * later)[None]
        return Contrasts(bends, jnp.sqrt(bends), None, None, risk, rest)

    def curvature(self, fit: Fit, r: Array) -> Contrasts:
        hessian, risk = self.hessian(fit), self.family.risk
        slopes = abs(hessian.slopes(r))
        is_contrast = (risk.sorted(self.shares) > 0) & ~risk.opens & (slopes > 0)
        least = slopes * (slopes / jnp.maximum(risk.sorted(fit.excess), slopes)) / (2 * fit.trust)
        weights = jnp.maximum(hessian.weights, jnp.where(is_contrast, least, 0))
        return hessian.replace(weights=weights, roots=jnp.sqrt(weights))

    def noise(self, fit: Fit, r: Array, terms: Array | float = 0.0) -> tuple[Array, Array]:
        """An event's term is a difference even where it is nearly zero."""
        slips, blur = super().noise(fit, r, terms)
        return slips, blur + tree.epsilon(r) * jnp.sum(self.shares * self.y)

    def _with_offset(self, scores: Array) -> Array:
        return scores if self.offset is None else scores + self.offset
