"""A model whose loss is not quadratic: its expansion, the way to a proposal, and its gap."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomp.core import tree
from jaxcomp.linear_model.model.base import Expanded, Iterate, Model, Quadratic
from jaxcomp.linear_model.model.certificate import Certificate, Misfit
from jaxcomp.linear_model.model.loss import FIRST_TRUST, MOST_TRUST, Line, Loss
from jaxcomp.operators.base import Operator
from jaxcomp.operators.weighted import Curvature, Weighted, each_output

_MOST_STRESS = 1e6  # φ may be zero


class Generalised(Model):
    """`loss` of the scores Ax, plus the penalty. `norms` are weighted by the samples' shares.

    Attributes:
        null: the loss without coefficients.
        small: the φ below which the gap is to shrink in proportion to it. Where classes are nearly
            separable, φ is so far below `null` that a share of that would say nothing of it.
    """

    loss: Loss
    null: Array
    small: Array
    is_quadratic = False

    @property
    def dtype(self) -> np.dtype:
        return self.loss.y.dtype

    @property
    def has_separate_rows(self) -> bool:
        return not self.loss.family.is_relative

    @property
    def scale(self) -> Array:
        return self.null

    def correlations(self, r: Array) -> Array:
        return each_output(self.A.adjoint, r.ravel(), self.outputs).ravel()

    def for_steps(self, noise: Array) -> Operator:
        unit = jnp.sqrt(self.null) if self.loss.family.is_residual else jnp.ones_like(noise)
        return self.A.for_steps(self.norms[: self.A.shape[1]], jnp.where(unit > 0, unit, 1))

    def scores(self, x: Array) -> Array:
        """Ax, in a row for each output."""
        return each_output(self.A.forward, x, self.outputs)

    def at(self, x: Array, scores: Array, intercept: Array) -> Iterate:
        """The iterate at `x`, which has these scores, given a guess at its intercept."""
        fit, r = self.loss.at_best_intercept(scores, intercept)
        return Iterate(x, r, self.correlations(r), fit)

    def hessian(self, point: Iterate) -> Curvature:
        return self.loss.hessian(point.fit)

    def is_near(self, v: Array, hessian: Curvature) -> Array:
        """It is if the change in each score is well under 1."""
        return jnp.all(abs(v) <= hessian.roots / 4) | self.loss.family.is_residual

    def expansion(self, point: Iterate) -> tuple[Quadratic, Iterate]:
        fit, groups = point.fit, self.penalty.groups
        curvature = self.loss.curvature(fit, point.r)
        A, r = Weighted(self.A, curvature, self.outputs), curvature.whitened(point.r)
        r = curvature.centred(r).ravel()
        # The weighted norms would take a pass over A, and an estimate serves as a metric.
        means = jnp.sum(curvature.diagonal(), axis=1, keepdims=True)
        norms = (self.norms.reshape(self.outputs, -1) * jnp.sqrt(means)).ravel()
        norms = norms if groups is None else groups.metric(norms)
        b = r + A.image(fit.scores)
        slips, root = self.loss.slips(fit, point.r, self.loss.sizes(fit)), jnp.sqrt(jnp.mean(means))
        expanded = Expanded(
            length=self.loss.norm(point.r) / root,
            size=self.loss.norm(slips / tree.epsilon(b)) / root,
            straight=jnp.sum(jnp.where(fit.bend == 0, fit.excess, 0)),
        )
        unit = jnp.sqrt(self.null * jnp.mean(jnp.sum(fit.bend, axis=1)))
        penalty = self.penalty.for_expansion(point.x, unit, fit.trust >= FIRST_TRUST)
        return Quadratic(A, norms, penalty, b, expanded), Iterate(point.x, r, point.c)

    def propose(
        self, point: Iterate, x: Array, r: Array | None = None, c: Array | None = None
    ) -> Iterate:
        """Only x, the scores and the intercept are new."""
        fit, scores = point.fit, self.scores(x)
        curvature = self.loss.curvature(fit, point.r)
        turn = curvature.level(point.r - curvature.transposed(curvature.root(scores - fit.scores)))
        return point.replace(x=x, fit=fit.replace(scores=scores, intercept=fit.intercept + turn))

    def search(self, point: Iterate, proposal: Iterate) -> Iterate:
        fit, x = point.fit.replace(trust=proposal.fit.trust), proposal.x
        line = Line(
            scores=proposal.fit.scores,
            turn=proposal.fit.intercept - fit.intercept,
            added=self.penalty.change_along(point.x, x),
            terms=self._terms(point.x),
            penalty=self.penalty.total(point.x),
        )
        end, r, share = self.loss.search(fit, point.r, line)
        # Going all the way keeps the zeros of x exact.
        x = jnp.where(share == 1, x, point.x + share * (x - point.x))
        x = jnp.where(share == 0, point.x, x)
        trust = jnp.clip(fit.trust * jnp.where(share == 1, 8, share), 1, MOST_TRUST)
        return Iterate(x, r, self.correlations(r), end.replace(trust=trust))

    def value(self, point: Iterate) -> Array:
        return jnp.sum(point.fit.excess) + self.penalty.total(point.x)

    def stress(self, value: Array) -> Array:
        return jnp.where(value < self.small, jnp.minimum(self.small / value, _MOST_STRESS), 1)

    def certify(self, point: Iterate) -> Certificate:
        fit, r, loss = point.fit, point.r, self.loss
        sizes = loss.sizes(fit) + self._terms(point.x)
        noise, blur = loss.norm(loss.slips(fit, r, sizes)), loss.blur(r, sizes)
        # Each sample's share of the gap has two bounds: this one, and one from convexity.
        pearson = loss.pearson(fit, r)

        def gap(shrink: Array) -> Array:
            return (1 - shrink) * jnp.sum(jnp.fmin(fit.excess, (1 - shrink) * pearson))

        size = noise / tree.epsilon(r)
        cancelled = self.A.cancelled(point.x) if self.outputs == 1 else None
        misfit = Misfit(jnp.sum(fit.excess), gap, loss.norm(r), size, noise, cancelled, self.null)
        proof = self.penalty.certify(point.x, point.c, self.norms, misfit).replace(blur=blur)
        if not self.penalty.is_convex:  # Its stand-in for a gap says nothing of φ.
            return proof
        return proof.replace(first_order_gap=proof.first_order_gap * self.stress(proof.value))

    def _terms(self, x: Array) -> Array:
        """The size of the terms in each output's scores."""
        squares = (self.norms * x).reshape(self.outputs, -1) ** 2
        return jnp.sqrt(jnp.sum(squares, axis=1, keepdims=True))
