"""The columns that matter: the support, and those most in violation.

Their number comes from a short ladder of fixed sizes, and a pass takes the smallest that will do.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomp.core.struct import Struct
from jaxcomp.linear_model.engine import policy
from jaxcomp.linear_model.model.base import Iterate, Model
from jaxcomp.linear_model.model.certificate import Certificate
from jaxcomp.operators.dense import Dense


class WorkingSet(Struct):
    """The problem on the columns `indices`, which hold the support, or on all if that is `None`."""

    model: Model
    point: Iterate
    indices: Array | None
    is_complete: Array  # whether no column outside is in violation

    @staticmethod
    def of(
        model: Model, point: Iterate, scores: Array, size: int, densely: bool = False
    ) -> "WorkingSet":
        """The `size` columns with the highest `scores`, perhaps as an array."""
        if size == model.A.shape[1]:
            model = model.replace(A=Dense.of(model.A, None)) if densely else model
            return WorkingSet(model, point, None, jnp.asarray(True))
        best, indices = lax.top_k(scores, size)
        indices = indices if densely else model.A.arrange(indices)
        inside = point.replace(x=model.select(point.x, indices), c=model.select(point.c, indices))
        return WorkingSet(model.restricted(indices, densely), inside, indices, jnp.min(best) <= 0)

    def goal(self, last: Certificate, final: Array) -> Array:
        """The gap to reach here. While columns outside are in violation, more would be wasted."""
        enough = policy.PROGRESS * last.first_order_gap
        return jnp.maximum(final / 2, jnp.where(self.is_complete, 0, enough))

    def select(self, whole: Model, values: Array) -> Array:
        """Of `values` for all coefficients, those here."""
        return values if self.indices is None else whole.select(values, self.indices)

    def place(self, whole: Model, values: Array) -> Array:
        """The reverse, with zeros for the other columns."""
        return values if self.indices is None else whole.place(values, self.indices)

    def extend(self, whole: Model, last: Iterate, inside: Iterate) -> Iterate:
        """The proposal for the whole problem, from one here."""
        if self.indices is None:
            return inside
        # Any other model takes its correlations after its line search.
        c = whole.correlations(inside.r) if whole.is_quadratic else last.c
        return inside.replace(x=whole.place(inside.x, self.indices), c=c)


def support(model: Model, x: Array) -> Array:
    """The number of columns in use."""
    return jnp.count_nonzero(model.by_column(abs(x))).astype(np.int32)


def scores(model: Model, point: Iterate) -> Array:
    """The support first, then by the distance of the dual point past each column's constraint."""
    c = model.penalty.unopposed(point.x, point.c)
    excess = model.penalty.pull(c) - model.penalty.hold(c)
    distance = excess / (model.norms * jnp.sqrt(model.scale))
    distance = jnp.where(jnp.isnan(distance), -jnp.inf, distance)
    # XLA's fast top-k is for float32.
    return model.by_column(jnp.where(point.x != 0, jnp.inf, distance).astype(np.float32))


def level(model: Model, scores: Array, support: Array, sizes: tuple[int, ...]) -> Array:
    """The first size that has room for the support and for many of the columns in violation."""
    chosen = jnp.int32(len(sizes) - 1)
    for index, size in reversed(list(enumerate(sizes[:-1]))):
        violators = jnp.sum(scores > 0, dtype=np.int32) - support
        wanted = scores >= jnp.max(jnp.where(scores == jnp.inf, -jnp.inf, scores))
        fits = (support + jnp.minimum(violators, size // 4) < size) & model.A.has_room(wanted, size)
        chosen = jnp.where(fits, index, chosen)
    return chosen
