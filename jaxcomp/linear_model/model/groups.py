"""Σ weight_g·‖x_g‖ as the engine needs it, on the flat vector of all outputs' coefficients."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core.struct import Struct
from jaxcomp.prox.groups import AxisGroups, LabelledGroups
from jaxcomp.prox.separable import weighted
from jaxcomp.staging.native import take


class Groups(Struct):
    """Disjoint groups of coefficients.

    Attributes:
        weights: one for each group.
        labels: each coefficient's group, in a row for each output. `None` makes a group of each
            column's coefficients.
    """

    weights: Array
    labels: Array | None

    def restricted(self, indices: Array) -> "Groups":
        """Their parts in the columns `indices`."""
        if self.labels is None:
            return Groups(take(self.weights, indices), None)
        return Groups(self.weights, self.labels[:, indices])

    def spread(self, numbers: Array, like: Array) -> Array:
        """Each group's number, for each of its coefficients."""
        if self.labels is None:
            return jnp.tile(numbers, like.size // numbers.size)
        return take(numbers, self.labels.ravel())

    def sums(self, values: Array) -> Array:
        """The sum of `values` in each group."""
        if self.labels is None:
            return jnp.sum(values.reshape(-1, self.weights.size), axis=0)
        return jax.ops.segment_sum(values, self.labels.ravel(), self.weights.size)

    def largest(self, values: Array) -> Array:
        """The largest of `values` in each coefficient's group."""
        if self.labels is None:
            return self.spread(jnp.max(values.reshape(-1, self.weights.size), axis=0), values)
        peaks = jax.ops.segment_max(values, self.labels.ravel(), self.weights.size)
        return self.spread(peaks, values)

    def shares(self, sizes: Array) -> Array:
        """weight_g·sizeⱼ / ‖sizes_g‖: the slope of the penalty, and the weights that imply it."""
        squares = self.sums(sizes**2)
        rates = jnp.where(
            squares > 0, self.weights / jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0
        )
        return weighted(self.spread(rates, sizes), sizes)

    def metric(self, norms: Array) -> Array:
        """Norms to take steps by. One number for a column keeps its prox in closed form."""
        return self.largest(norms) if self.labels is None else norms

    def prox(self, v: Array, steps: Array) -> Array:
        """The prox, for steps that come from `metric`."""
        if self.labels is not None:
            labels = self.labels.ravel()
            return LabelledGroups(self.weights, labels, self.weights.size).prox(v, steps)
        count = self.weights.size
        thresholds = weighted(self.weights, steps[:count])
        return AxisGroups(thresholds, 0).prox(v.reshape(-1, count), 1.0).ravel()
