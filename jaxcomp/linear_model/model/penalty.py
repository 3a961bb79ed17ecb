"""The penalties that have working sets and a duality gap.

With hⱼ(x) = lamⱼ·|x| + (l2ⱼ/2)·|x|² and F the loss, every u gives the lower bound

    D(u) = −F*(−u) − Σ hⱼ*(⟨aⱼ, u⟩),

where hⱼ*(c) = (|c| − lamⱼ)₊² / (2·l2ⱼ), which for l2ⱼ = 0 is the constraint |c| ≤ lamⱼ. Under
`positive`, c stands for |c|. The dual point is a multiple of the residual r = −∇F(Ax). A group's
norm adds to the lamⱼ of its members. A bound that xⱼ has reached takes up any of c that pushes
against it, and the rest is treated as if there were no bounds.
"""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import tree
from jaxcomp.core.penalty import Penalty
from jaxcomp.core.struct import static
from jaxcomp.linear_model.model.certificate import Certificate, Misfit
from jaxcomp.linear_model.model.groups import Groups
from jaxcomp.prox.separable import Box, modulus, soft_threshold, weighted
from jaxcomp.staging.reductions import maxima, sums


class BlockPenalty(Penalty):
    """Σ lamⱼ·|xⱼ| + (l2ⱼ/2)·|xⱼ|² + the norms of `groups`, with x ≥ 0 if `positive`.

    `lam` and `l2` are scalars, or have a weight for each coefficient. So do the bounds of a `box`,
    which comes neither with `positive` nor with `groups`.
    """

    lam: Array
    l2: Array
    positive: bool = static()
    groups: Groups | None
    box: Box | None
    is_convex: ClassVar[bool] = True

    def times(self, factor: Any) -> Self:
        """The penalty with its weights multiplied by a positive `factor`."""
        groups = self.groups and self.groups.replace(weights=self.groups.weights * factor)
        return self.replace(lam=self.lam * factor, l2=self.l2 * factor, groups=groups)

    def restricted(self, indices: Array, select: Callable[[Array], Array]) -> Self:
        """Its part in the columns `indices`, whose coefficients `select` picks."""
        part = jax.tree.map(lambda v: select(v) if v.ndim else v, self.replace(groups=None))
        return part.replace(groups=self.groups and self.groups.restricted(indices))

    def barred(self, mask: Array) -> Self:
        """The penalty that keeps the coefficients in `mask` at zero, or as near as they may be."""
        if self.box is None:
            return self.replace(lam=jnp.where(mask, jnp.inf, self.lam))
        nearest = self.clipped(jnp.zeros(mask.shape, self.lam.dtype))
        return self.replace(box=jax.tree.map(lambda v: jnp.where(mask, nearest, v), self.box))

    @property
    def bounds(self) -> Box | None:
        """Those of either kind."""
        return Box(0.0, jnp.inf) if self.positive else self.box

    @property
    def has_ridge(self) -> Array:
        """Whether any coefficient has a ridge term."""
        return jnp.any(self.l2 > 0) if self.l2.ndim else self.l2 > 0

    def clipped(self, x: Array) -> Array:
        """The nearest point within the bounds."""
        if self.box is not None:
            return self.box.prox(x, 1.0)
        return jnp.where(x > 0, x, 0) if self.positive else x

    def is_inside(self, x: Array) -> Array | bool:
        """Which coefficients are off their bounds."""
        bounds = self.bounds
        return True if bounds is None else (bounds.lower < x) & (x < bounds.upper)

    def unopposed(self, x: Array, c: Array) -> Array:
        """The correlations at `x`, less what pushes against the `box`."""
        if self.box is None:
            return c
        slope = self.slope(x)
        is_opposed = jnp.where(c < slope, x == self.box.lower, x == self.box.upper)
        return jnp.where(is_opposed, slope, c)

    def for_expansion(self, x: Array, unit: Array, is_trusted: Array) -> "BlockPenalty":
        """What a Newton step from `x` adds to the loss's expansion."""
        return self

    def kinks(self, like: Array) -> Array:
        """The slope at zero along each coefficient alone."""
        if self.groups is None:
            return self.lam
        return self.lam + self.groups.spread(self.groups.weights, like)

    def pull(self, c: Array) -> Array:
        """How hard each correlation pulls its coefficient off zero."""
        return c if self.positive else abs(c)

    def hold(self, c: Array) -> Array:
        """The pull that the penalty can resist: lamⱼ, and a share of the group's weight."""
        if self.groups is None:
            return self.lam
        return self.lam + self.groups.shares(jnp.maximum(self.pull(c) - self.lam, 0))

    def prox(self, v: Array, step: Array) -> Array:
        """The prox, with a step for each coordinate."""
        x = self.clipped(soft_threshold(v, self.lam, step) / (1 + step * self.l2))
        return x if self.groups is None else self.groups.prox(x, step / (1 + step * self.l2))

    def terms(self, x: Array) -> Array:
        """The penalty on each coefficient."""
        return weighted(self._rates(x), abs(x)) + self.l2 / 2 * abs(x) ** 2

    def total(self, x: Array) -> Array:
        """Their sum, for an x that is allowed."""
        return sums(self.terms(x))[0]

    def value(self, x: Array) -> Array:
        """The same for any x, and with a derivative at zero."""
        total = jnp.sum(self.terms(modulus(x)))
        return total if self.bounds is None else total + self.bounds.value(x)

    @property
    def convexity(self) -> Array:
        return jnp.min(self.l2)

    def slope(self, x: Array) -> Array:
        """The gradient in the coefficients that are not zero."""
        return weighted(self._rates(x), jnp.sign(x)) + self.l2 * x

    def change_along(self, x: Array, end: Array) -> Callable[[Any], Array]:
        """At least the change over a share of the way from `x` to `end`. It is a pytree."""
        return jax.tree_util.Partial(jnp.multiply, sums(self.terms(end) - self.terms(x))[0])

    def certify(self, x: Array, c: Array, norms: Array, misfit: Misfit) -> Certificate:
        """The gap φ(x) − D(u), as a sum of non-negative terms so that nothing large cancels."""
        c = self.unopposed(x, c)
        pull, size, hold, noise = self.pull(c), abs(x), self.hold(c), misfit.noise
        excess = jnp.maximum(pull - hold, 0)
        # No multiple of r meets a weight of zero, or one that Aᴴb cannot resolve, so those count as
        # the noise. Nor is r shrunk to fit the mere rounding of its own correlations.
        rounding = 4 * tree.epsilon(x) * norms
        lam = jnp.where(hold <= rounding * misfit.size, 4 * noise * norms, hold)
        beyond = jnp.maximum(pull - lam - rounding * misfit.length, 0)
        drift = jnp.maximum(excess - self.l2 * size, 0) * reciprocal(norms)
        infeasibility = jnp.where(pull > lam, pull / lam, 1), beyond
        overshoot, beyond, violation, largest = maxima(*infeasibility, drift, size)
        overshoot = jnp.where(beyond > 0, overshoot, 1)
        shrink = 1 / overshoot
        # A ridge term makes any correlation feasible, so there is a second dual point, which is
        # shrunk only for the columns without one. Unless l2 is tiny, it gives the smaller gap.
        aligned = jnp.real(jnp.conj(c) * x)
        if self.l2.ndim:
            ratio, beyond = maxima(*(jnp.where(self.l2 > 0, 0, v) for v in infeasibility))
            mild = jnp.where(beyond > 0, 1 / ratio, 1)
            excess = jnp.maximum(mild * pull - hold, 0)
            minus_dual = excess * (excess * reciprocal(2 * self.l2)) - mild * aligned
        else:
            mild = jnp.ones_like(shrink)
            minus_dual = excess * (excess / (2 * self.l2)) - aligned

        penalty, ridge = self.terms(x), self.l2 / 2 * size**2
        penalty, shrunk, by_ridge, slackness = sums(
            penalty,
            self._unsigned(penalty - shrink * aligned, x),
            self._unsigned(penalty + minus_dual, x),
            abs(penalty + ridge - jnp.conj(c) * x),
        )
        shrunk = abs(shrunk) + misfit.gap(shrink)
        by_ridge = abs(by_ridge) + misfit.gap(mild) if self.l2.ndim else abs(by_ridge)
        better = self.has_ridge & (by_ridge < shrunk)
        # Each term is known only to its own rounding, and so is the gap.
        gap = jnp.where(better, by_ridge, shrunk) + tree.epsilon(x) * penalty
        if misfit.cancelled is not None:
            gap += tree.epsilon(x) * misfit.cancelled * misfit.length
        # Data whose squares underflow proves nothing, and nor does data whose squares overflow.
        least = float(jnp.finfo(gap.dtype).tiny) / tree.epsilon(x)
        gap = jnp.where((overshoot > 1) | (largest > 0), jnp.maximum(gap, least), gap)
        gap = jnp.where(jnp.isfinite(noise), gap, jnp.nan)
        is_curved = jnp.iscomplexobj(x) or self.groups is not None or misfit.scale is not None
        first_order_gap = jnp.where(better | is_curved, jnp.maximum(gap, slackness), gap)
        shrink = jnp.where(better, mild, shrink)
        return Certificate(misfit.value + penalty, gap, shrink, violation, first_order_gap, noise)

    def _unsigned(self, terms: Array, x: Array) -> Array:
        """The moduli of the gap's terms, but for a group's, which are positive only together."""
        if self.groups is None:
            return abs(terms)
        return jnp.where(self.groups.spread(self.groups.weights, x) > 0, terms, abs(terms))

    def _rates(self, x: Array) -> Array:
        return self.lam if self.groups is None else self.lam + self.groups.shares(abs(x))


def reciprocal(norms: Array) -> Array:
    """1/‖aⱼ‖, or 0 for a zero column."""
    return jnp.where(norms > 0, 1 / norms, 0)
