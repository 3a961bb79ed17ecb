"""Cox's partial likelihood, with Efron's rule for ties, and with strata.

Rows are sorted by stratum and then by falling time, with the censored first among equal times. The
rows at risk at an event are then those from its stratum's start to the end of its run of ties.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomp.core import inputs
from jaxcomp.core.elementary import exp, log
from jaxcomp.core.inputs import Requirement
from jaxcomp.core.struct import Struct
from jaxcomp.linalg.recurrence import accumulate
from jaxcomp.linear_model.families import Family

_MOST_EXPONENT = 30.0  # for a row without weight, whose score may be anything


class RiskSets(Struct):
    """The order of the rows. All but `places` have an entry for each row in that order.

    Attributes:
        order: the row that comes in each place.
        places: the place of each row.
        opens: whether a stratum begins here.
        first, last: the places at which this run of ties begins and ends.
    """

    order: Array
    places: Array
    opens: Array
    first: Array
    last: Array

    @staticmethod
    def of(y: Any) -> "RiskSets":
        """From columns of times, events and perhaps strata. NumPy keeps the times' own digits."""
        xp: Any = np if isinstance(y, np.ndarray) else jnp
        strata = y[:, 2] if y.shape[1] == 3 else 0 * y[:, 1]
        keys = xp.stack([y[:, 1], -y[:, 0], strata])
        order = xp.lexsort(keys)
        changes = xp.pad(xp.diff(keys[:, order]) != 0, ((0, 0), (1, 0)), constant_values=True)
        runs = xp.cumsum(changes.any(axis=0), dtype=np.int32)
        first, end = (xp.searchsorted(runs, runs, side) for side in ("left", "right"))
        order, places, first, last = (
            v.astype(np.int32) for v in (order, xp.argsort(order), first, end - 1)
        )
        return RiskSets(order, places, changes[2], first, last)

    @property
    def is_first(self) -> Array:
        """Whether a run begins at each place."""
        return self.first == jnp.arange(len(self.first), dtype=np.int32)

    @property
    def is_last(self) -> Array:
        """Whether one ends there."""
        return jnp.roll(self.is_first, -1)

    def sorted(self, values: Array) -> Array:
        """A row of values for the samples, as a vector in this order."""
        return jnp.asarray(values)[0, self.order]

    def unsorted(self, values: Array) -> Array:
        """The reverse."""
        return values[self.places][None]

    def over_ties(self, values: Array) -> Array:
        """The sum of `values` in each place's run."""
        return jax.ops.segment_sum(values, self.first, len(values))[self.first]

    def hazards(self, z: Array, weights: Array) -> "Hazards":
        """For sorted scores and weights."""
        top = self._running_top(lax.stop_gradient(z), weights > 0)
        top = top[self.last]
        own = weights * _relative(z, top)
        factors = jnp.where(self.opens, 0, _relative(jnp.roll(top, 1), top))
        return Hazards(top, own, (factors * jnp.roll(accumulate(factors, own), 1))[self.first])

    def _running_top(self, z: Array, counts: Array) -> Array:
        """About the largest score so far in each stratum. Each is lifted above those before it."""
        lowest = jnp.min(z, where=counts, initial=jnp.inf)
        z = jnp.where(counts, z, lowest)
        lift = (jnp.max(z) - lowest) * (jnp.cumsum(self.opens, dtype=np.int32) - 1).astype(z.dtype)
        return lax.cummax(z + lift) - lift


class Hazards(NamedTuple):
    """weight·eᶻ for each place, and its sum over the stratum's earlier runs, in units of e^top."""

    top: Array
    own: Array
    others: Array


class Events(NamedTuple):
    """Each event's term of the loss, as one of a softmax over its risk set.

    Attributes:
        excess: the weighted term above its infimum.
        pearson: its weighted χ², which bounds its share of the duality gap.
    """

    excess: Array
    pearson: Array


class Cox(Family):
    """Minus the log of the partial likelihood, over the total weight. Its y is the events.

    The k-th of d tied events has their mean weight, and k/d of each of them at risk.

    Attributes:
        table: the caller's y, and `risk` its order; `None` until `with_targets`.
    """

    table: Any = None
    risk: Any = None
    may_recede = is_relative = True
    needed = "event"

    def with_targets(self, y: Any) -> tuple["Cox", Any]:
        if y.ndim != 2 or y.shape[1] not in (2, 3) or not len(y):
            raise ValueError(
                "y must have a column of times, one of events and perhaps one of strata, "
                f"got shape {y.shape}"
            )
        y = np.asarray(y, float) if inputs.is_readable(y) else lax.stop_gradient(y)
        y = y.astype(np.int32) if y.dtype.kind in "bu" else y
        return Cox(y, RiskSets.of(y)), y[:, 1]

    def requirements(self) -> Iterable[Requirement]:
        if self.table is not None:
            yield inputs.finite_non_negative("the times in y's first column", self.table[:, 0])
            yield inputs.finite("the strata in y's third column", self.table[:, 2:])

    def labels(self, y: Any) -> Requirement:
        return Requirement(
            "the events in y's second column", y, lambda v: (v == 0) | (v == 1), "0 or 1"
        )

    def conditions(self, y: Any, weights: Any) -> list[Requirement]:
        count = "the number of events in y" if weights is None else "the events' sample_weight"
        total = (y if weights is None else y * weights).sum()
        return [Requirement(count, total, lambda v: v > 0, "positive")]

    def classes(self, y: Array) -> Array:
        return y[0] > 0

    def mean(self, z: Array, y: Array, shares: Array) -> Array:
        return self.mean_excess(z, y, shares) + self.mean_least(y, shares)

    def mean_excess(self, z: Array, y: Array, shares: Array) -> Array:
        return jnp.sum(self.events(z, y, shares).excess)

    def mean_least(self, y: Array, shares: Array) -> Array:
        """For weights whose mean, but for zeros, is 1."""
        weight, at_risk, _ = self.ties(y, shares)
        return jnp.sum(weight * log(at_risk * jnp.count_nonzero(shares).astype(shares.dtype)))

    def events(self, z: Array, y: Array, shares: Array) -> Events:
        """The terms, in the order of the rows. They are zero for the censored."""
        risk = self.risk
        z, weights = risk.sorted(z), risk.sorted(shares)
        weight, at_risk, total = self.ties(y, shares)
        top, own, others = risk.hazards(z, weights)
        # The hazard at risk, over the weight of the tied rows that are.
        hazard = others / at_risk + risk.over_ties(own) / total
        depths = jnp.where(weights > 0, top - z, 0)
        excess = log(jnp.where(weight > 0, hazard, 1)) + risk.over_ties(weights * depths) / total
        pearson = hazard * risk.over_ties(weights * exp(depths)) / total - 1
        pearson = jnp.where(weight > 0, weight * jnp.maximum(pearson, 0), 0)
        return Events(risk.unsorted(weight * excess), risk.unsorted(pearson))

    def ties(self, y: Array, shares: Array) -> tuple[Array, Array, Array]:
        """Each term's weight, the weight of its ties that is at risk, and all of their weight."""
        risk, weights = self.risk, self.risk.sorted(shares)
        has_term = (weights > 0) & (risk.sorted(y) > 0)
        seen = jnp.cumsum(has_term, dtype=np.int32)
        before = (seen - has_term)[risk.first]
        k, d = ((v - before).astype(weights.dtype) for v in (seen, seen[risk.last]))
        total = jnp.where(has_term, risk.over_ties(weights), 1)
        mean = total / jnp.where(has_term, d, 1)
        return jnp.where(has_term, mean, 0), jnp.where(has_term, k * mean, 1), total


def _relative(z: Array, top: Array) -> Array:
    return exp(jnp.where(z - top > _MOST_EXPONENT, _MOST_EXPONENT, z - top))
