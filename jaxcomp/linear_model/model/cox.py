"""Cox's loss in the engine. Its Hessian couples all rows, but has a root that is cheap to apply.

That Hessian is a sum of variances of the change in the scores, one over each risk set. Risk sets
are nested, so by Welford's identity it is a weighted sum of squared contrasts, one for each place.
At the start of a run of ties, the contrast is the run's mean less the mean of the runs before it.
Elsewhere it is the row's change less the mean of those before it in the run. Means weigh by hazard.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomp.core import tree
from jaxcomp.linalg.recurrence import accumulate
from jaxcomp.linear_model.model.loss import Fit, Loss
from jaxcomp.linear_model.survival import Cox, RiskSets
from jaxcomp.operators.weighted import Curvature


class Contrasts(Curvature):
    """`weights` are those of the contrasts, in the order of `risk`.

    Attributes:
        within: the share of its run's hazard up to each place that comes before it.
        between: the share of the hazard up to the end of its run that comes before that run.
    """

    risk: RiskSets
    within: Array
    between: Array

    def root(self, z: Array) -> Array:
        risk, z = self.risk, self.risk.sorted(z)
        inside = _less_running_mean(z, self.within, risk.is_first)
        means = (z - self.within * inside)[risk.last]
        across = _less_running_mean(means, jnp.where(risk.is_last, self.between, 1), risk.opens)
        return self.roots * jnp.where(risk.is_first, across, inside)[None]

    def transposed(self, v: Array) -> Array:
        return jax.vjp(self.root, v)[1](v)[0]

    def whitened(self, r: Array) -> Array:
        return super().whitened(self.slopes(r))

    def slopes(self, r: Array) -> Array:
        """The residual in terms of the contrasts."""
        risk, r = self.risk, self.risk.sorted(r)
        so_far = accumulate((~risk.is_first).astype(r.dtype), r)
        goes_on = (~jnp.roll(risk.opens, -1)).astype(r.dtype)
        later = (goes_on * jnp.roll(accumulate(goes_on, r, reverse=True), -1))[risk.last]
        across = so_far[risk.last] + (1 - self.between) * later
        return jnp.where(risk.is_first, across, r - (1 - self.within) * so_far)[None]


def _less_running_mean(values: Array, rest: Array, starts: Array) -> Array:
    """Each value less the mean of those since the last start. All but `rest` of a mean is new."""
    steps = jnp.where(starts, 0, values - jnp.roll(values, 1))
    return accumulate(jnp.where(starts, 0, jnp.roll(rest, 1)), steps)


def _share(part: Array, whole: Array) -> Array:
    return part / jnp.where(whole > 0, whole, 1)


def _compares(risk: RiskSets, counts: Array) -> Array:
    """Whether each contrast has rows that count on both of its sides."""
    seen = jnp.cumsum(counts, dtype=np.int32)
    before = seen - counts.astype(np.int32)
    across = (seen[risk.last] > before) & (before > lax.cummax(jnp.where(risk.opens, before, 0)))
    return jnp.where(risk.is_first, across, counts & (before > before[risk.first]))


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
        _, own, others = risk.hazards(risk.sorted(self._with_offset(fit.scores)), weights)
        so_far = accumulate((~risk.is_first).astype(own.dtype), own)
        tied = so_far[risk.last]
        within = _share(jnp.where(risk.is_first, 0, jnp.roll(so_far, 1)), so_far)
        between = _share(others, others + tied)

        # Each event's term has a share of its risk set's hazard in its own run, and one before it.
        weight, at_risk, total = self.family.ties(self.y, self.shares)
        near = tied * at_risk / total
        near, far = _share(near, near + others), _share(others, near + others)
        passed = accumulate(jnp.where(risk.is_last, between, 1), weight * far, reverse=True)
        later = _share(tied, others + tied) * jnp.roll(passed, -1)[risk.last]
        inside = _share(own, tied) * within * (later + risk.over_ties(weight * near))
        across = between * later + risk.over_ties(weight * near * far)
        bends = jnp.where(risk.is_first, across, inside)[None]
        return Contrasts(bends, jnp.sqrt(bends), None, None, risk, within, between)

    def curvature(self, fit: Fit, r: Array) -> Contrasts:
        hessian, risk = self.hessian(fit), self.family.risk
        slopes = abs(hessian.slopes(r))
        is_contrast = _compares(risk, risk.sorted(self.shares) > 0) & (slopes > 0)
        least = slopes * (slopes / jnp.maximum(risk.sorted(fit.excess), slopes)) / (2 * fit.trust)
        weights = jnp.maximum(hessian.weights, jnp.where(is_contrast, least, 0))
        return hessian.replace(weights=weights, roots=jnp.sqrt(weights))

    def blur(self, r: Array, sizes: Array) -> Array:
        """An event's term is a difference even where it is nearly zero."""
        return super().blur(r, sizes) + tree.epsilon(r) * jnp.sum(self.shares * self.y)

    def _with_offset(self, scores: Array) -> Array:
        return scores if self.offset is None else scores + self.offset
