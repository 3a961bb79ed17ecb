"""A family's loss on some samples, as a function of the scores alone, and its line search.

The intercept is always the best one for the scores, so the residual sums to zero, as a dual point
must. Arrays have a row for each output.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, tree
from jaxcomp.core.struct import Struct, static
from jaxcomp.linear_model.families import Family
from jaxcomp.operators.weighted import Curvature

# The first and the largest `Fit.trust`. More would blur the expansion's residual by its root.
FIRST_TRUST, MOST_TRUST = 64.0, 4096.0
_SHARE = 1e-3  # of the fall that the slope promises, that a step must gain
_MAX_TRIALS = 200  # of one search, the intercept's included


class Fit(Struct):
    """The loss at a point.

    Attributes:
        scores: Ax.
        intercept: a column.
        excess: each sample's weighted loss above its infimum.
        bend: the weighted ℓ''.
        trust: the multiple of a sample's excess that its expansion may promise to gain. It bounds
            the curvature below where there is none, and falls when a step is cut short.
        pearson: `Loss.pearson`, where that cannot be found from the others.
    """

    scores: Array
    intercept: Array
    excess: Array
    bend: Array
    trust: Array
    pearson: Array | None = None


class Line(Struct):
    """Where a step leads.

    Attributes:
        scores, turn: the scores at its end, and its change in the intercept.
        added: from a share of the way to the penalty's change over it.
        terms, penalty: the size of the terms in each output's scores, and the penalty, at its
            start. φ's rounding is relative to them.
    """

    scores: Array
    turn: Array
    added: Callable[[Any], Array]
    terms: Array
    penalty: Array


class _Search(Struct):
    """A line search from `fit`, where the residual is `r`, and then those of the intercept.

    Attributes:
        share: how much of the way to the new x has been gone.
        reach: how much of it the present line covers: all for the first, and then none.
        turn: the change in the intercept along the line.
        length: the step to try.
        promise: φ's slope along the line.
    """

    fit: Fit
    r: Array
    share: Array
    reach: Array
    turn: Array
    length: Array
    promise: Array
    trials: Array


class Loss(Struct):
    """Σ sharesᵢ·ℓ(offsetᵢ + intercept + scoresᵢ, yᵢ), less its infimum. The shares sum to 1."""

    family: Family
    y: Array
    shares: Array
    offset: Array | None
    has_intercept: bool = static()

    def first_intercept(self) -> Array:
        """About the best one for scores of zero."""
        guess = self.family.link(jnp.sum(self.shares * self.y, axis=1, keepdims=True))
        if self.offset is not None:
            guess -= jnp.sum(self.shares * self.offset, axis=1, keepdims=True)
        return jnp.where(jnp.isfinite(guess) & self.has_intercept, guess, 0)

    def at(self, scores: Array, intercept: Array, trust: Array) -> tuple[Fit, Array]:
        """The loss at these scores, and the residual."""
        z = scores + intercept if self.offset is None else scores + (intercept + self.offset)
        z = jnp.where(self.shares > 0, z, 0)  # A sample without weight must not overflow.
        slope, bend = self.family.derivatives(z, self.y)
        excess = jnp.maximum(self.family.excess(z, self.y), 0)
        fit = Fit(scores, intercept, self.shares * excess, self.shares * bend, trust)
        return fit, -self.shares * slope

    def at_best_intercept(self, scores: Array, guess: Array) -> tuple[Fit, Array]:
        """The same, from a guess at the intercept."""
        zero = jnp.zeros((), scores.dtype)
        fit, r = self.at(scores, guess, zero + FIRST_TRUST)
        if not self.has_intercept:
            return fit, r
        nothing = jax.tree_util.Partial(jnp.multiply, zero)
        return self.search(fit, r, Line(scores, 0 * guess, nothing, 0 * guess, zero))[:2]

    def pearson(self, fit: Fit, r: Array) -> Array:
        """ℓ'²/ℓ'' for each term of the excess."""
        ratios = jnp.where(r == 0, 0, r * (r / fit.bend))
        return jnp.sum(ratios, axis=0, keepdims=True) if self.family.is_coupled else ratios

    def hessian(self, fit: Fit) -> Curvature:
        """That of the loss in the scores."""
        return Curvature.of(fit.bend, self.family.is_coupled, self.has_intercept)

    def curvature(self, fit: Fit, r: Array) -> Curvature:
        """The curvature of the expansion."""
        least = jnp.where(fit.excess > 0, r * (r / fit.excess) / (2 * fit.trust), 0)
        weights = jnp.maximum(fit.bend, least)
        return Curvature.of(weights, self.family.is_coupled, self.has_intercept)

    def norm(self, r: Array) -> Array:
        """The norm of a residual that is dual to the columns' weighted norms."""
        return jnp.sqrt(jnp.sum(jnp.where(self.shares > 0, 1 / self.shares, 0) * r**2))

    def sizes(self, fit: Fit) -> Array:
        """What the rounding of each score is relative to, if nothing cancels in Ax."""
        sizes = abs(fit.scores) + (abs(fit.intercept) + (0 if self.family.is_residual else 1))
        return sizes if self.offset is None else sizes + abs(self.offset)

    def slips(self, fit: Fit, r: Array, sizes: Array) -> Array:
        """The rounding errors of `r`."""
        bend = fit.bend
        if self.family.is_coupled:
            others = 1 - bend / jnp.where(bend > 0, self.shares, 1)
            bend = jnp.minimum(bend, abs(r) + bend * others)
        return tree.epsilon(r) * (abs(r) + bend * sizes)

    def blur(self, r: Array, sizes: Array) -> Array:
        """That of the loss."""
        return tree.epsilon(r) * jnp.sum(abs(r) * sizes)

    @jax.jit  # Working sets of all sizes share one trace.
    def search(self, fit: Fit, r: Array, line: Line) -> tuple[Fit, Array, Array]:
        """Backtrack along the line. Returns the fit, the residual, and the share of the way."""
        one = jnp.ones_like(fit.trust)
        promise = line.added(one) - jnp.sum(r * (line.scores - fit.scores + line.turn))
        first = _Search(fit, r, 0 * one, one, line.turn, one, promise, jnp.int32(0))
        end = control.while_loop(
            lambda now: now.trials < _MAX_TRIALS,
            lambda now: self._trial(fit.scores, line, now),
            control.vary_like(first, self, line),
        )
        return end.fit, end.r, end.share

    def _trial(self, start: Array, line: Line, now: _Search) -> _Search:
        fit, t, eps = now.fit, now.length, tree.epsilon(now.r)
        share = now.share + t * now.reach
        reached = jnp.where(share == 1, line.scores, start + share * (line.scores - start))
        reached = jnp.where(share == 0, start, reached)
        new, r = self.at(reached, fit.intercept + t * now.turn, fit.trust)
        added = jnp.where(share > 0, line.added(t * now.reach), 0)
        change = jnp.sum(new.excess - fit.excess) + added
        blur = self.blur(now.r, self.sizes(fit) + line.terms)
        blur += eps * (jnp.sum(fit.excess) + line.penalty)
        accepted = (change <= _SHARE * t * jnp.minimum(now.promise, 0) + 4 * blur) | (t == 0)

        turn = self.curvature(new, r).level(r)
        totals, slips = jnp.sum(r, axis=1), jnp.sum(self.slips(new, r, self.sizes(new)), axis=1)
        is_best = ~jnp.any(abs(totals) > 2 * slips) | (not self.has_intercept)
        trials = jnp.where(is_best, _MAX_TRIALS, now.trials + 1)
        promise = -jnp.sum(totals * turn[:, 0])
        onward = _Search(new, r, share, 0 * t, turn, 1 + 0 * t, promise, trials)
        # The minimum of a parabola, within bounds that an overflow cannot upset.
        cut = jnp.fmin(jnp.fmax(t * now.promise / (2 * (t * now.promise - change)), 1 / 16), 0.5)
        back = now.replace(length=jnp.where(t > eps**2, cut * t, 0), trials=now.trials + 1)
        return tree.where(accepted, onward, back)
