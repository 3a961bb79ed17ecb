"""The state of a solve, and the first one."""

import jax.numpy as jnp
from jax import Array

from jaxcomp.core.solution import Counts
from jaxcomp.core.struct import Struct
from jaxcomp.polyhedral.course import Course, Stage
from jaxcomp.polyhedral.face import Face, Weights
from jaxcomp.polyhedral.finish import Answer
from jaxcomp.polyhedral.model import Damping
from jaxcomp.polyhedral.programme import Programme
from jaxcomp.polyhedral.search import Search


class InteriorState(Struct):
    """What changes during a solve.

    Attributes:
        stage: the latest model, without its rows; `None` for a quadratic, which keeps its first.
        best: the answer so far.
        value: φ at the latest point.
    """

    stage: Stage | None
    search: Search
    course: Course
    best: Answer
    value: Array
    counts: Counts

    L = property(lambda self: self.search.damping.weight)

    @staticmethod
    def of(programme: Programme, first: Stage, guess: Face, is_warm: Array) -> "InteriorState":
        """At the centre of the first model."""
        model, u = first.model, first.model.centre
        value = model.f + model.penalty(model.rows(u))
        zero, one, unknown = (jnp.full_like(value, each) for each in (0, 1, jnp.inf))
        return InteriorState(
            stage=None if programme.is_quadratic else first.with_rows(None),
            search=Search.of(Damping(zero, u), first.start, guess, is_warm),
            course=Course.of(u, value),
            best=Answer(guess.replace(u=u), Weights(one, one, one, zero), value, unknown, unknown),
            value=value,
            counts=Counts.zero().plus(f=1, grad=1, hessian=programme.products(u)),
        )

    @property
    def damping(self) -> Damping:
        """That of the next attempt. A face that the last model found is first tried without."""
        damping, is_bold = self.search.damping, self.search.is_warm & self.course.is_trusted
        return damping.replace(weight=jnp.where(is_bold, 0, damping.weight))

    def at_centre(self, stage: Stage, u: Array, value: Array, share: Array) -> "InteriorState":
        """With a new search about u, which is this `share` of the way to the last minimum."""
        course, damping = self.course.after(stage, self.search.damping, u, value, share)
        search = Search.of(damping, stage.start, self.best.face.replace(u=u), share > 0)
        return self.replace(course=course, search=search)
