"""The search for one model's active rows: when to leave the path, and what to try next.

An attempt that fails hands its better guess to another, and after a few the path goes on.
"""

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import tree
from jaxcomp.core.stopping import RUNNING, UNDECIDED
from jaxcomp.core.struct import Struct
from jaxcomp.polyhedral import path
from jaxcomp.polyhedral.face import Face
from jaxcomp.polyhedral.finish import Attempt
from jaxcomp.polyhedral.model import Damping, Model, rounding
from jaxcomp.polyhedral.path import Path

_CLEAR = 0.1  # the path's `doubt` at which its guess is worth an attempt
_WILD = 100  # that above which the residuals are still large, whatever μ is
_STRETCH = 16  # steps after which one is made in any case
_TRIES = 3  # attempts in a row, and one more if the last was all but right
_ROUNDS = 12  # returns to the path
_FAR = 100  # times its expected size, at which u has strayed
_GOAL = 1e-10  # the first `Search.goal`, if the dtype can show it


class Search(Struct):
    """The work on one model.

    Attributes:
        guess: the face for the next attempt, if `tries` is not zero or `is_warm`.
        is_warm: whether the guess is the start's or the last model's, and the path has not begun.
        goal: the path's `distance` at which attempts begin, even if some rows stay in doubt.
        delta: δ for the next attempt.
        steps: those on the path since the last attempt.
        has_failed: whether the path met a matrix that was not definite.
    """

    damping: Damping
    path: Path
    guess: Face
    is_warm: Array
    goal: Array
    delta: Array
    steps: Array
    tries: Array
    rounds: Array
    has_failed: Array

    @staticmethod
    def of(damping: Damping, first: Path, guess: Face, is_warm: Array) -> "Search":
        """At its start."""
        zero, no, eps = jnp.int32(0), jnp.asarray(False), tree.epsilon(first.mu)
        goal, delta = (jnp.full_like(first.mu, each) for each in (max(eps, _GOAL), eps**0.5))
        return Search(damping, first, guess, is_warm, goal, delta, zero, zero, zero, no)

    @property
    def status(self) -> Array:
        """`UNDECIDED` if an attempt is due, and else `RUNNING`."""
        is_clear = (self.steps > 0) & (self.path.doubt <= _CLEAR)
        is_close = (self.path.distance <= self.goal) & (self.path.doubt <= _WILD)
        has_arrived = is_clear | is_close | (self.steps >= _STRETCH)
        is_due = has_arrived | self.has_failed | self.is_warm | (self.tries > 0)
        return jnp.where(is_due, jnp.int32(UNDECIDED), jnp.int32(RUNNING))

    @property
    def is_exhausted(self) -> Array:
        """Whether to give up."""
        return self.rounds > _ROUNDS

    def after_step(self, model: Model) -> "Search":
        """The search after a step along the path."""
        new, is_definite = path.step(model, self.damping, self.path)
        is_sound = is_definite & jnp.isfinite(new.mu + new.length + new.force)
        new = tree.where(is_sound, new, self.path)
        return self.replace(path=new, steps=self.steps + 1, has_failed=~is_sound)

    def next_guess(self, model: Model) -> Face:
        """The face to try."""
        is_active, y = path.guess(model, self.path)
        has_own = self.is_warm | (self.tries > 0)
        return tree.where(has_own, self.guess, Face(self.path.u, y, is_active))

    def accepts(self, found: Attempt) -> Array:
        """Whether that is a local minimum, if it meets the optimality conditions."""
        # A row with y near zero hides any descent across it that is slight, or of second order. So
        # the guess must stand, unless the path has shown twice that the minimum is degenerate.
        is_firm = ~found.has_changed | (self.rounds > 0)
        return found.is_definite & ~self.has_failed & is_firm & found.is_near

    def needs_damping(self, found: Attempt, start: Path) -> Array:
        """Whether the model is not convex, or the path suggests that it is not bounded."""
        is_indefinite = self.has_failed | (~found.is_definite & ~self.is_warm)
        has_strayed = (self.rounds >= 2) & (self.path.length > _FAR * start.length)
        return is_indefinite | (has_strayed & (self.damping.weight == 0))

    def after_failure(self, found: Attempt) -> "Search":
        """With the new guess, or else back on the path with a nearer goal.

        If the guess stands, its system was not solved, and δ moves to favour the part that lagged.
        """
        is_close = found.has_changed & (found.answer.defect <= tree.epsilon(self.goal) ** 0.5)
        retries = found.is_definite & jnp.isfinite(found.answer.defect)
        retries &= self.tries + 1 < _TRIES + is_close
        goes_on, factor = ~retries & ~self.is_warm, tree.epsilon(self.goal) ** 0.15
        delta = self.delta * jnp.where(found.rows_lag, factor, 1 / factor)
        return self.replace(
            guess=found.answer.face,
            is_warm=self.is_warm & retries,
            goal=jnp.where(goes_on, jnp.minimum(self.goal, self.path.distance * factor), self.goal),
            delta=jnp.where(
                found.has_changed, self.delta, jnp.clip(delta, tree.epsilon(delta) ** 1.4, 1)
            ),
            steps=0 * self.steps,
            tries=jnp.where(retries, self.tries + 1, 0),
            rounds=self.rounds + goes_on.astype(self.rounds.dtype),
        )


def warm_guess(model: Model, y: Array) -> Face:
    """The rows that the centre meets exactly or violates, or whose y is inside its interval."""
    z, y = model.rows(model.centre), jnp.clip(y, model.lower, model.upper)
    is_met = abs(z) <= rounding(z) * model.length(model.centre) * model.Z
    end = jnp.where(z > 0, model.upper, model.lower)
    is_inside = (y != 0) & (model.lower < y) & (y < model.upper)
    is_active = (is_met | is_inside | jnp.isinf(end)) & (model.lower < model.upper)
    return Face(model.centre, jnp.where(is_active, y, end), is_active)
