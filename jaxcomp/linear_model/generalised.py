"""A loss that is not quadratic, minimised by proximal Newton steps.

Each step hands the loss's second-order expansion to an inner solver as a `Lasso`, and searches
along the line to its answer. The intercept is always the best one for x, so the residual sums to
zero, as a dual point must.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomp.core import control, tree
from jaxcomp.core.struct import Struct, static
from jaxcomp.linear_model import policy
from jaxcomp.linear_model.families import Family
from jaxcomp.linear_model.inner.work import Work
from jaxcomp.linear_model.model import Certificate, InnerSolver, Iterate, Misfit, Model, sums
from jaxcomp.linear_model.problem import Lasso
from jaxcomp.operators.base import Operator
from jaxcomp.operators.weighted import Curvature, Weighted, each_output

T = TypeVar("T")

_SHARE = 1e-3  # of the fall that the slope promises, that a step must gain
_MOST_STRESS = 1e6  # φ may be zero
_MAX_TRIALS = 200  # of one search, the intercept's included


class Fit(Struct):
    """The loss at a point. Arrays have a row for each output.

    Attributes:
        scores: Ax.
        intercept: a column.
        excess: each sample's weighted loss above its infimum.
        bend: the weighted ℓ''.
        trust: the multiple of a sample's excess that its expansion may promise to gain. It bounds
            the curvature below where there is none, and falls when a step is cut short.
    """

    scores: Array
    intercept: Array
    excess: Array
    bend: Array
    trust: Array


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


class Generalised(Model):
    """Σ sharesᵢ·ℓ(offsetᵢ + intercept + (Ax)ᵢ, yᵢ) plus the penalty, less the loss's infimum.

    Attributes:
        shares: the samples' weights, which sum to 1, as a row. `norms` are weighted by them.
        null: the loss without coefficients.
        small: the φ below which the gap is to shrink in proportion to it. Where classes are nearly
            separable, φ is so far below `null` that a share of that would say nothing of it.
    """

    family: Family
    y: Array
    shares: Array
    offset: Array | None
    null: Array
    small: Array
    has_intercept: bool = static()

    @property
    def dtype(self) -> np.dtype:
        return self.y.dtype

    @property
    def scale(self) -> Array:
        return self.null

    def correlations(self, r: Array) -> Array:
        return each_output(self.A.adjoint, r.ravel(), self.outputs).ravel()

    def for_steps(self, noise: Array) -> Operator:
        unit = jnp.sqrt(self.null) if self.family.is_residual else jnp.ones_like(noise)
        return self.A.for_steps(self.norms[: self.A.shape[1]], jnp.where(unit > 0, unit, 1))

    def scores(self, x: Array) -> Array:
        """Ax, in a row for each output."""
        return each_output(self.A.forward, x, self.outputs)

    def at_origin(self) -> Iterate:
        """The iterate at x = 0."""
        mean = jnp.sum(self.shares * self.y, axis=1, keepdims=True)
        guess = self.family.link(mean)
        if self.offset is not None:
            guess -= jnp.sum(self.shares * self.offset, axis=1, keepdims=True)
        guess = jnp.where(jnp.isfinite(guess) & self.has_intercept, guess, 0)
        return self.at(jnp.zeros_like(self.norms), jnp.zeros_like(self.y), guess)

    def at(self, x: Array, scores: Array, intercept: Array) -> Iterate:
        """The iterate at `x`, which has these scores, given a guess at its intercept."""
        fit, r = self.fitted(scores, intercept, jnp.asarray(policy.TRUST[0], x.dtype))
        if self.has_intercept:
            zero = jnp.zeros_like(fit.trust)
            end = self._search(_Search(fit, r, zero, zero, 0 * intercept, zero, zero, jnp.int32(0)))
            fit, r = end.fit, end.r
        return Iterate(x, r, self.correlations(r), fit)

    def fitted(self, scores: Array, intercept: Array, trust: Array) -> tuple[Fit, Array]:
        """The loss at these scores, and the residual."""
        z = self._total(scores, intercept)
        slope, bend = self.family.derivatives(z, self.y)
        excess = jnp.maximum(self.family.excess(z, self.y), 0)
        fit = Fit(scores, intercept, self.shares * excess, self.shares * bend, trust)
        return fit, -self.shares * slope

    def curvature(self, fit: Fit, r: Array) -> Curvature:
        """The curvature of the expansion."""
        least = jnp.where(fit.excess > 0, r * (r / fit.excess) / (2 * fit.trust), 0)
        return Curvature.of(
            jnp.maximum(fit.bend, least), self.family.is_coupled, self.has_intercept
        )

    def quadratic(self, point: Iterate) -> tuple[Lasso, Iterate]:
        curvature = self.curvature(point.fit, point.r)
        A, r = Weighted(self.A, curvature, self.outputs), curvature.whitened(point.r)
        r = curvature.centred(r).ravel()
        # The weighted norms would take a pass over A, and an estimate serves as a metric.
        means = jnp.sum(curvature.diagonal(), axis=1, keepdims=True)
        norms = (self.norms.reshape(self.outputs, -1) * jnp.sqrt(means)).ravel()
        norms = norms if self.groups is None else self.groups.metric(norms)
        b = r + A.image(point.fit.scores)
        # b is huge where there is little curvature, but A is as small there.
        slips = self._noise(point.fit, point.r, 0.0)[0] / tree.epsilon(b)
        size = self._norm(slips) / jnp.sqrt(jnp.mean(means))
        lasso = Lasso(A, self.lam, self.l2, norms, self.positive, self.groups, b, size)
        return lasso, Iterate(point.x, r, point.c)

    def added(self, x: Array, end: Array) -> Callable[[Any], Array]:
        """At least the penalty's change over a share of the way from `x` to `end`."""
        (whole,) = sums(self.penalty(end) - self.penalty(x))
        return lambda share: share * whole

    def propose(self, point: Iterate, x: Array, r: Array | None = None) -> Iterate:
        """Only x, the scores and the intercept are new."""
        fit, scores = point.fit, self.scores(x)
        curvature = self.curvature(fit, point.r)
        turn = curvature.level(point.r - curvature.transposed(curvature.root(scores - fit.scores)))
        return point.replace(x=x, fit=fit.replace(scores=scores, intercept=fit.intercept + turn))

    def search(self, point: Iterate, proposal: Iterate) -> Iterate:
        fit, x, scores = (
            point.fit.replace(trust=proposal.fit.trust),
            proposal.x,
            proposal.fit.scores,
        )
        turn, one = proposal.fit.intercept - fit.intercept, jnp.ones_like(fit.trust)
        added = self.added(point.x, x)
        promise = added(one) - jnp.sum(point.r * (scores - fit.scores + turn))
        first = _Search(fit, point.r, 0 * one, one, turn, one, promise, jnp.int32(0))
        end = self._search(first, scores, added, self._rounding(point.x))
        # Going all the way keeps the zeros of x exact.
        x = jnp.where(end.share == 1, x, point.x + end.share * (x - point.x))
        x = jnp.where(end.share == 0, point.x, x)
        trust = jnp.clip(fit.trust * jnp.where(end.share == 1, 8, end.share), 1, policy.TRUST[1])
        return Iterate(x, end.r, self.correlations(end.r), end.fit.replace(trust=trust))

    def solved_by(
        self, solver: InnerSolver[T], point: Iterate, goal: Array, gap: Array, work: Work, carry: T
    ) -> tuple[Iterate, Work, T]:
        value = self.value(point)
        enough = jnp.maximum(goal / 2, policy.FORCING * gap) / self._stress(value)
        x, _, after, carry = solver(*self.quadratic(point), enough, work.unrecorded(), carry)
        return self.propose(point, x), work.after_unrecorded(after, value), carry

    def minimise(
        self,
        solver: InnerSolver[T],
        point: Iterate,
        goal: Array,
        last: Certificate,
        work: Work,
        carry: T,
    ) -> tuple[Iterate, Work, T]:
        def newton_step(now: tuple[Any, ...]) -> tuple[Any, ...]:
            point, work, carry, last, _ = now
            gap = last.first_order_gap
            proposal, work, carry = self.solved_by(solver, point, goal, gap, work, carry)
            point = self.search(point, proposal)
            proof = self.certify(point)
            more = proof.improves_on(last) & (proof.first_order_gap > goal)
            return point, work.spent(), carry, proof, more & (work.steps < work.limit)

        first = control.vary_like((point, work, carry, last, jnp.asarray(True)), self)
        return control.while_loop(lambda now: now[4], newton_step, first)[:3]

    def value(self, point: Iterate) -> Array:
        """φ, less the loss's infimum."""
        return jnp.sum(point.fit.excess) + sums(self.penalty(point.x))[0]

    def certify(self, point: Iterate) -> Certificate:
        fit, r = point.fit, point.r
        slips, blur = self._noise(fit, r, self._rounding(point.x)[0])
        noise = self._norm(slips)
        # Each sample's share of the gap has two bounds: this one, and one from convexity.
        pearson = jnp.where(r == 0, 0, r * (r / fit.bend))
        pearson = jnp.sum(pearson, axis=0, keepdims=True) if self.family.is_coupled else pearson

        def gap(shrink: Array) -> Array:
            return (1 - shrink) * jnp.sum(jnp.fmin(fit.excess, (1 - shrink) * pearson))

        size = noise / tree.epsilon(r)
        misfit = Misfit(jnp.sum(fit.excess), gap, self._norm(r), size, noise, is_expanded=True)
        proof = self.certify_with(point.x, point.c, misfit)
        stressed = proof.first_order_gap * self._stress(proof.value)
        return proof.replace(first_order_gap=stressed, blur=blur)

    def _stress(self, value: Array) -> Array:
        """The factor by which the gap must fall below the goal."""
        return jnp.where(value < self.small, jnp.minimum(self.small / value, _MOST_STRESS), 1)

    def _norm(self, r: Array) -> Array:
        """The norm of a residual that is dual to `norms`."""
        return jnp.sqrt(jnp.sum(jnp.where(self.shares > 0, 1 / self.shares, 0) * r**2))

    def _total(self, scores: Array, intercept: Array) -> Array:
        """All that the loss sees. A sample without weight must not overflow."""
        z = scores + intercept if self.offset is None else scores + (intercept + self.offset)
        return jnp.where(self.shares > 0, z, 0)

    def _rounding(self, x: Array) -> tuple[Array, Array]:
        """The size of the terms in each output's scores, and the penalty."""
        terms = jnp.sum((self.norms * x).reshape(self.outputs, -1) ** 2, axis=1, keepdims=True)
        return jnp.sqrt(terms), sums(self.penalty(x))[0]

    def _noise(self, fit: Fit, r: Array, terms: Any) -> tuple[Array, Array]:
        """The rounding errors of `r`, and that of the loss."""
        size = abs(fit.scores) + abs(fit.intercept) + terms + (0 if self.family.is_residual else 1)
        size = size if self.offset is None else size + abs(self.offset)
        bend = fit.bend
        if self.family.is_coupled:
            bend = jnp.minimum(
                bend, abs(r) + bend * (1 - bend / jnp.where(bend > 0, self.shares, 1))
            )
        return tree.epsilon(r) * (abs(r) + bend * size), tree.epsilon(r) * jnp.sum(abs(r) * size)

    def _search(
        self,
        first: _Search,
        scores: Array | None = None,
        added: Callable[[Array], Array] = jnp.zeros_like,
        sizes: Any = (0.0, 0.0),
    ) -> _Search:
        """Backtrack on the way to `scores`, a share of which raises the penalty by `added`."""
        eps, start = tree.epsilon(first.r), first.fit.scores
        scores = start if scores is None else scores

        def trial(now: _Search) -> _Search:
            fit, t = now.fit, now.length
            share = now.share + t * now.reach
            reached = jnp.where(share == 1, scores, start + share * (scores - start))
            reached = jnp.where(share == 0, start, reached)
            new, r = self.fitted(reached, fit.intercept + t * now.turn, fit.trust)
            change = jnp.sum(new.excess - fit.excess) + jnp.where(
                share > 0, added(t * now.reach), 0
            )
            blur = self._noise(fit, now.r, sizes[0])[1] + eps * (jnp.sum(fit.excess) + sizes[1])
            accepted = (change <= _SHARE * t * jnp.minimum(now.promise, 0) + 4 * blur) | (t == 0)

            turn = self.curvature(new, r).level(r)
            totals, slips = jnp.sum(r, axis=1), jnp.sum(self._noise(new, r, 0.0)[0], axis=1)
            is_best = ~jnp.any(abs(totals) > 2 * slips) | (not self.has_intercept)
            trials = jnp.where(is_best, _MAX_TRIALS, now.trials + 1)
            promise = -jnp.sum(totals * turn[:, 0])
            onward = _Search(new, r, share, 0 * t, turn, 1 + 0 * t, promise, trials)
            # The minimum of a parabola, within bounds that an overflow cannot upset.
            cut = jnp.fmin(
                jnp.fmax(t * now.promise / (2 * (t * now.promise - change)), 1 / 16), 0.5
            )
            back = now.replace(length=jnp.where(t > eps**2, cut * t, 0), trials=now.trials + 1)
            return tree.where(accepted, onward, back)

        first = control.vary_like(first, self, scores)
        return control.while_loop(lambda now: now.trials < _MAX_TRIALS, trial, first)
