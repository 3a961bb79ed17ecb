"""The account of work that the inner solvers of the lasso engine keep."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import driver
from jaxcomp.core.solution import Counts, History
from jaxcomp.core.struct import Struct


class Work(Struct):
    """Iterations and products so far.

    Attributes:
        steps: the iterations.
        limit: the iteration at which the inner solver must hand back.
        counts: forward products as `f` and adjoint ones as `grad`, on whichever columns.
        history: the history, if one was asked for.
        floor: a certified lower bound on φ*, which gives every iteration a gap.
    """

    steps: Array
    limit: Array
    counts: Counts
    history: History | None
    floor: Array

    def spent(self, products: Any = 1, prox: Any = 0) -> "Work":
        """After more pairs of products."""
        return self.replace(counts=self.counts.plus(products, products, prox))

    def unrecorded(self) -> "Work":
        """The same without a history, for steps on a model of φ."""
        return self.replace(history=None)

    def after_unrecorded(self, end: "Work", value: Array) -> "Work":
        """After such steps, at least one, during which φ stayed at `value`."""
        steps, history = jnp.maximum(end.steps, self.steps + 1), self.history
        if history is not None:
            number = jnp.arange(1, history.value.size + 1)
            entries = History(value, value - self.floor, jnp.ones_like(value), end.counts)
            taken = (number > self.steps) & (number <= steps)
            history = jax.tree.map(
                lambda old, new: jnp.where(taken, new.astype(old.dtype), old), history, entries
            )
        return end.replace(steps=steps, limit=self.limit, history=history)

    def stepped(self, taken: Array, value: Array, L: Array) -> "Work":
        """After an iteration that reached `value`, if one was `taken`."""
        steps = self.steps + jnp.int32(taken)
        entry = History(value, value - self.floor, L, self.counts)
        return self.replace(steps=steps, history=driver.record(self.history, steps, taken, entry))
