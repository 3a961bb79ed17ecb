"""The sequence of models, for an f that is not a convex quadratic or has no minimum.

A model that is not convex or not bounded is damped, and its minimum becomes the next centre. There
the same face is tried without damping, and only such an attempt can end the solve.
"""

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import tree
from jaxcomp.core.struct import Struct
from jaxcomp.linalg.matrices import Matrix
from jaxcomp.polyhedral import path
from jaxcomp.polyhedral.model import Damping, Model, rounding
from jaxcomp.polyhedral.path import Path

_IDLE = 24  # models in a row that do not lower φ
_KICK = 1e-2  # the anchor's distance from the centre, as a share of the last step


class Stage(Struct):
    """A model, and where its path begins."""

    model: Model
    start: Path

    @staticmethod
    def of(model: Model) -> "Stage":
        """With the usual start."""
        return Stage(model, path.start(model))

    @property
    def stiffness(self) -> Array:
        """A curvature that is large for this model, even if it has none."""
        return self.model.curvature + self.start.force / self.start.length

    def with_rows(self, K: Matrix | None) -> "Stage":
        """With or without the rows' matrix. Kept out of a loop's carry, a batch can share it."""
        return self.replace(model=self.model.replace(K=K))


class Course(Struct):
    """What one model hands to the next.

    Attributes:
        first, lowest: φ at the first centre, and the least at any later one.
        idle: the models since that fell.
        is_trusted: whether the last step went all the way, so that a warm attempt needs no damping.
        has_ray: whether φ is unbounded below, provided that any point is feasible.
    """

    centre: Array
    first: Array
    lowest: Array
    models: Array
    idle: Array
    is_trusted: Array
    has_ray: Array

    @staticmethod
    def of(centre: Array, value: Array) -> "Course":
        """At the first model."""
        zero, no = jnp.int32(0), jnp.asarray(False)
        return Course(centre, value, jnp.full_like(value, jnp.inf), zero, zero, ~no, no)

    @property
    def is_stuck(self) -> Array:
        """Whether to give up."""
        return self.idle > _IDLE

    def after(
        self, stage: Stage, damping: Damping, centre: Array, value: Array, share: Array
    ) -> tuple["Course", Damping]:
        """With a new centre, which is this `share` of the way to the last model's minimum.

        The damping pulls towards a point beside the centre, which takes x off a saddle. With a ray
        it is strong, since all that is left to find is a feasible point.
        """
        model, least = stage.model, jnp.where(self.has_ray, 1, 1e-3) * stage.stiffness
        weight = jnp.where(share == 1, damping.weight / 2, damping.weight)
        weight = jnp.where(share > 0.1, weight, jnp.maximum(4 * weight, least))
        step = jnp.where(share > 0, model.length(centre - self.centre), stage.start.length)
        anchor = centre + _KICK * step * model.X * tree.irregular(centre, self.models)

        has_fallen = (share > 0) & (value < self.lowest - rounding(value) * abs(value))
        course = self.replace(
            centre=centre,
            lowest=jnp.where(has_fallen, value, self.lowest),
            models=self.models + 1,
            idle=jnp.where(has_fallen, 0, self.idle + 1),
            is_trusted=share == 1,
        )
        return course, Damping(weight, anchor)
