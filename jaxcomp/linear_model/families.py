"""The losses of linear models, as functions of the scores.

Scores z and targets y have a row for each output and a column for each sample.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomp.core import inputs
from jaxcomp.core.elementary import exp, expm1, log, log1p, x_log_x
from jaxcomp.core.inputs import Checked, Requirement
from jaxcomp.core.tree import Scalar


class Family(Checked):
    """A convex loss ℓ(z, y).

    The duality gap needs no conjugate but `least`, provided that a sample's share of it, at a dual
    point of s times the slope, is at most (1 − s)²·ℓ'²/ℓ''. The built-in losses are such.

    Attributes:
        has_gap: whether that holds and `least` is known.
        is_residual: whether ℓ depends on z − y alone, and so has the units of y.
        may_recede: whether ℓ may near its infimum only as z grows without limit.
        may_overflow: whether ℓ may grow exponentially.
        is_coupled: whether a sample's outputs share one loss, as in a softmax.
        is_relative: whether the loss only compares samples, so that it has no intercept.
        needed: what a sample of class 1 has, if a fit needs only those of the `classes`.
    """

    has_gap: ClassVar[bool] = True
    is_residual: ClassVar[bool] = False
    may_recede: ClassVar[bool] = False
    may_overflow: ClassVar[bool] = False
    is_coupled: ClassVar[bool] = False
    is_relative: ClassVar[bool] = False
    needed: ClassVar[str | None] = None

    def with_targets(self, y: Any) -> tuple["Family", Any]:
        """The family for the caller's y, and what is left of that for its methods."""
        return self, y

    def labels(self, y: Any) -> Requirement:
        """The condition on the caller's y."""
        return inputs.finite("y", y)

    def conditions(self, y: Any, weights: Any) -> list[Requirement]:
        """Any further ones, on y and the samples' weights together."""
        return []

    def classes(self, y: Array) -> Array | None:
        """Each sample's class, if folds are to have equal shares of each."""
        return None

    def terms(self, z: Array, y: Array) -> Array:
        """ℓ for each entry, or in a single row if it `is_coupled`."""
        raise NotImplementedError

    def least(self, y: Array) -> Array:
        """The infimum of each term over z."""
        return jnp.zeros_like(y)

    def excess(self, z: Array, y: Array) -> Array:
        """Each term less its infimum: half the deviance."""
        return self.terms(z, y) - self.least(y)

    def mean(self, z: Array, y: Array, shares: Array) -> Array:
        """The loss, for weights that sum to 1."""
        return jnp.sum(shares * self.terms(self._without_overflow(z, y, shares), y))

    def mean_excess(self, z: Array, y: Array, shares: Array) -> Array:
        """The same less its infimum."""
        return jnp.sum(shares * self.excess(self._without_overflow(z, y, shares), y))

    def mean_least(self, y: Array, shares: Array) -> Array:
        """That infimum."""
        return jnp.sum(shares * self.least(y))

    def derivatives(self, z: Array, y: Array) -> tuple[Array, Array]:
        """ℓ' and ℓ''; if it `is_coupled`, the probabilities for the latter."""
        return jax.jvp(jax.grad(lambda z: jnp.sum(self.terms(z, y))), (z,), (jnp.ones_like(z),))

    def link(self, mean: Array) -> Array:
        """About the best constant score for targets of this mean."""
        return jnp.zeros_like(mean)

    def _without_overflow(self, z: Array, y: Array, weights: Array) -> Array:
        """z, but cut back in a sample without weight whose term would make its share 0·∞.

        Any other such sample keeps its score, on which the derivative in its weight depends.
        """
        if not self.may_overflow:
            return z
        huge = float(jnp.finfo(z.dtype).max) ** 0.9
        overflows = (weights == 0) & ~(abs(self.terms(lax.stop_gradient(z), y)) < huge)
        limit = math.log(huge) / 2
        return jnp.where(overflows, jnp.clip(z, -limit, limit), z)


class LeastSquares(Family):
    """½|z − y|²."""

    is_residual = True

    def terms(self, z: Array, y: Array) -> Array:
        return jnp.real(jnp.conj(z - y) * (z - y)) / 2


class Huber(Family):
    """½r² where |r| ≤ delta, and delta·(|r| − delta/2) elsewhere, for r = z − y."""

    delta: Scalar = 1.0
    is_residual = True

    def requirements(self) -> Iterable[Requirement]:
        yield Requirement("delta", self.delta, lambda v: v > 0, "positive")

    def terms(self, z: Array, y: Array) -> Array:
        r, limit = z - y, jnp.asarray(self.delta, z.dtype)
        slope = jnp.where(r > limit, limit, jnp.where(r < -limit, -limit, r))
        return slope * (r - slope / 2)


class Logistic(Family):
    """log(1 + eᶻ) − y·z."""

    may_recede = True

    def labels(self, y: Any) -> Requirement:
        description = "between 0 and 1 (labels of -1 and 1 become `y > 0`)"
        return Requirement("y", y, lambda v: (v >= 0) & (v <= 1), description)

    def classes(self, y: Array) -> Array:
        return y[0] > 0.5

    def terms(self, z: Array, y: Array) -> Array:
        # Each branch is the whole formula, so derivatives of any order hold at z = 0, which `abs`
        # and `maximum` would not give. Neither branch subtracts large numbers.
        margin = jnp.where(z > 0, z, -z)
        return log1p(exp(-margin)) + margin * jnp.where(z > 0, 1 - y, y)

    def derivatives(self, z: Array, y: Array) -> tuple[Array, Array]:
        odds = exp(-abs(z))  # of the less likely label
        unlikely = odds / (1 + odds)
        return jnp.where(z > 0, 1 - y - unlikely, unlikely - y), unlikely * (1 - unlikely)

    def least(self, y: Array) -> Array:
        return -x_log_x(y) - x_log_x(1 - y)

    def link(self, mean: Array) -> Array:
        return jnp.log(mean) - jnp.log1p(-mean)


class SquaredHinge(Family):
    """max(0, 1 − t·z)², where t is 1 for the label 1, and −1 for the labels 0 and −1."""

    def labels(self, y: Any) -> Requirement:
        return Requirement("y", y, lambda v: (v == 0) | (abs(v) == 1), "0 or 1, or -1 or 1,")

    def classes(self, y: Array) -> Array:
        return y[0] > 0

    def terms(self, z: Array, y: Array) -> Array:
        shortfall = 1 - jnp.where(y > 0, z, -z)
        return jnp.where(shortfall < 0, 0, shortfall) ** 2


class Counting(Family):
    """A loss for amounts that may be zero, and have the mean eᶻ."""

    may_recede = True
    needed = "positive y"

    def labels(self, y: Any) -> Requirement:
        return inputs.finite_non_negative("y", y)

    def classes(self, y: Array) -> Array:
        return y[0] > 0

    def link(self, mean: Array) -> Array:
        return jnp.log(mean)


class Poisson(Counting):
    """eᶻ − y·z."""

    may_overflow = True

    def terms(self, z: Array, y: Array) -> Array:
        return exp(z) - y * z

    def least(self, y: Array) -> Array:
        return y - x_log_x(y)

    def excess(self, z: Array, y: Array) -> Array:
        t = z - log(jnp.where(y > 0, y, 1))
        return jnp.where(y > 0, y * (expm1(t) - t), exp(z))


class Gamma(Family):
    """z + y·e⁻ᶻ, for a mean of eᶻ."""

    may_overflow = True

    def labels(self, y: Any) -> Requirement:
        return inputs.positive("y", y)

    def terms(self, z: Array, y: Array) -> Array:
        return z + y * exp(-z)

    def least(self, y: Array) -> Array:
        return 1 + log(y)

    def excess(self, z: Array, y: Array) -> Array:
        t = log(y) - z
        return expm1(t) - t

    def link(self, mean: Array) -> Array:
        return jnp.log(mean)


class Multinomial(Family):
    """log Σₖ exp(zₖ) − Σₖ yₖ·zₖ, for class probabilities y."""

    may_recede = is_coupled = True

    def labels(self, y: Any) -> Requirement:
        def is_distribution(y: Any) -> Any:
            return (y >= 0) & (abs(y.sum(axis=1, keepdims=True) - 1) < 1e-5)

        return Requirement("y", y, is_distribution, "non-negative, with rows that sum to 1,")

    def classes(self, y: Array) -> Array:
        return jnp.argmax(y, axis=0)

    def terms(self, z: Array, y: Array) -> Array:
        return _cross_entropy(z, y)

    def least(self, y: Array) -> Array:
        return -jnp.sum(x_log_x(y), axis=0, keepdims=True)

    def derivatives(self, z: Array, y: Array) -> tuple[Array, Array]:
        _, odds, top, rest = _below_top(z)
        return jax.grad(lambda z: jnp.sum(self.terms(z, y)))(z), odds / (top + rest)

    def link(self, mean: Array) -> Array:
        return jnp.log(mean)


class Pointwise(Family):
    """A user's function of one score and one target."""

    function: Callable[[Array, Array], Array]
    has_gap = False
    may_overflow = True

    def terms(self, z: Array, y: Array) -> Array:
        def term(z: Array, y: Array) -> Array:
            value = self.function(z, y)
            if not inputs.is_numeric(value) or jnp.shape(value) or jnp.iscomplexobj(value):
                raise TypeError("a pointwise loss must return one real number for one score")
            return jnp.asarray(value, z.dtype)

        return jax.vmap(jax.vmap(term))(z, y)


def _below_top(z: Array) -> tuple[Array, Array, Array, Array]:
    """z less each sample's largest; its exponential; and that summed over the top and the rest.

    Keeping the top's 1 apart keeps the small loss, slope and curvature of a confident sample.
    """
    z = z - lax.stop_gradient(jnp.max(z, axis=0, keepdims=True))
    odds = exp(z)
    top, rest = (jnp.sum(jnp.where(part, odds, 0), 0, keepdims=True) for part in (z == 0, z != 0))
    return z, odds, top, rest


@jax.custom_jvp
def _cross_entropy(z: Array, y: Array) -> Array:
    z, _, top, rest = _below_top(z)
    return log1p(rest + (top - 1)) - jnp.sum(y * z, axis=0, keepdims=True)


@_cross_entropy.defjvp
def _cross_entropy_jvp(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    (z, odds, top, rest), y = _below_top(primals[0]), primals[1]
    is_top = z == 0
    share = jnp.where(is_top, (odds - top) - rest, odds) * (1 / (top + rest))
    change = ((is_top.astype(z.dtype) - y) + share) * tangents[0] - z * tangents[1]
    return _cross_entropy(*primals), jnp.sum(change, axis=0, keepdims=True)


def class_labels(y: Any, classes: int) -> Requirement:
    """The condition on labels that stand for probabilities of 0 and 1."""
    description = f"a whole number from 0 to {classes - 1}"
    return Requirement("y", y, lambda v: (v >= 0) & (v < classes) & (v == v.round()), description)


def sample_weights(weights: Any) -> Requirement:
    """The condition on the samples' weights."""

    def holds(weights: Any) -> Any:
        return (weights >= 0) & (weights < np.inf) & (weights > 0).any()

    return Requirement("sample_weight", weights, holds, "finite, non-negative and not zero")
