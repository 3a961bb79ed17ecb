"""The account of work that the inner solvers keep."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import driver
from jaxcomp.core.solution import Counts, History
from jaxcomp.core.struct import Struct
from jaxcomp.linear_model.model.base import Model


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

    def for_expansion(self, model: Model) -> "Work":
        """For steps on the model's expansion. They enter a history only if that is φ itself."""
        return self if model.is_quadratic else self.replace(history=None)

    def after_expansion(self, model: Model, end: "Work", value: Array) -> "Work":
        """After such steps. Otherwise there was at least one, and φ stayed at `value`."""
        if model.is_quadratic:
            return end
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
