"""What `lasso` and `glm` both do with a model: one solve, or a path of them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomp.core import control, tree
from jaxcomp.core.solution import Status
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import PyTree
from jaxcomp.linear_model.batching import rule
from jaxcomp.linear_model.batching.prediction import Guess, Reduced
from jaxcomp.linear_model.batching.secant import Secant
from jaxcomp.linear_model.batching.task import Result, Solve, Task
from jaxcomp.linear_model.engine import policy
from jaxcomp.linear_model.engine.state import Start
from jaxcomp.linear_model.fit import polish
from jaxcomp.linear_model.fit.arguments import Settings
from jaxcomp.linear_model.fit.null_fit import NullFit
from jaxcomp.linear_model.fit.null_generalised import GeneralisedNull
from jaxcomp.linear_model.fit.null_quadratic import QuadraticNull
from jaxcomp.linear_model.model.base import Iterate, Model
from jaxcomp.linear_model.model.convert import flatten
from jaxcomp.linear_model.model.penalty import BlockPenalty
from jaxcomp.staging import lean

# From a point of a path to its penalty, and whether that is valid.
PenaltyAt = Callable[[Any], tuple[BlockPenalty, Array]]


class Fitting(Struct):
    """A model with its null fit. Nothing here carries a derivative."""

    model: Model
    null: NullFit
    settings: Settings
    valid: Array

    @staticmethod
    def of(model: Any, settings: Settings, valid: Array, may_be_free: bool = True) -> "Fitting":
        """With the null fit of this model's loss. It fits columns only if some `may_be_free`."""
        tol = jnp.asarray(settings.tol, model.norms.dtype)
        null: NullFit
        if model.is_quadratic:
            null = QuadraticNull.of(model, tol) if may_be_free else QuadraticNull.none(tol)
        else:
            null = GeneralisedNull.of(model, tol, may_be_free, settings.options.lean)
        return Fitting(model, null, settings, valid)

    def start(self) -> Start:
        """Where a first solve begins."""
        x0 = self.settings.x0
        return self.null.start(self.model, None if x0 is None else flatten(x0))

    def single(self) -> Result:
        """The solution."""
        return self._settled(rule.solve(self._task(self.start())))

    def path(self, penalty_at: PenaltyAt, points: PyTree) -> Result:
        """The solutions at the `points`, which are stacked."""

        def at_once(solve: Solve) -> Result:
            def one_point(point: PyTree) -> Result:
                here = self._with(*penalty_at(point))
                return _trimmed(here._settled(solve(here._task(here.start()))))

            return jax.vmap(one_point)(points)

        in_turn = functools.partial(self._in_turn, penalty_at, points)
        options, batching = self.settings.options, self.settings.batching
        return rule.along_path(in_turn, at_once, self.model, options, batching)

    def _in_turn(self, penalty_at: PenaltyAt, points: PyTree, solve: Solve, on_cpu: bool) -> Result:
        start, guesses, secant, shared = self.start(), None, None, self
        posed: Any = self.null.posed(self.model)[0]
        start = start.replace(warm=start.point(posed))
        # Without convexity, each point is to find the minimum next to the last.
        if is_convex := self.model.penalty.is_convex:
            start = start.replace(trend=jnp.zeros_like(start.target))
        count, options = len(jax.tree.leaves(points)[0]), self.settings.options
        if on_cpu and policy.predicts(posed, count, options):
            guesses = self._guesses(posed, penalty_at, points, start)
        else:
            shared = self.replace(model=self.model.replace(A=self.model.A.for_many_solves()))
        if on_cpu and policy.carries_hessian(posed, count, options):
            secant = Secant.at(posed, start.point(posed))
        Carry = tuple[NullFit, Start, Array | None]

        def one_point(carry: Carry, given: tuple[PyTree, Guess | None]) -> tuple[Carry, Result]:
            (null, start, gram), (point, guess) = carry, given
            here = shared.replace(null=null)._with(*penalty_at(point))
            task = here._task(here.null.resumed(here.model, null, start))
            if guess is not None:
                moved = here.null.resumed(here.model, self.null, start.replace(warm=guess.point))
                guess = guess.replace(point=moved.warm)
            if secant is not None:
                guess, gram = secant.replace(gram=gram).guess(task)
            end = solve(task) if guess is None else guess.solve(task, solve)
            assert end.c is not None
            warm = Iterate(end.solution.x, end.r, end.c, end.fit)
            if is_convex:
                start = start.replace(mode=end.mode, trend=warm.x - start.point(here.model).x)
            is_sound = here.valid & tree.all_finite(warm)
            following = tree.where(is_sound, (here.null, start.replace(warm=warm), gram), carry)
            return control.vary_like(following, carry), _trimmed(here._settled(end))

        gram = None if secant is None else secant.gram
        first = control.vary_like((self.null, start, gram), self.model, points)
        return lax.scan(one_point, first, (points, guesses))[1]

    def _guesses(self, model: Any, penalty_at: PenaltyAt, points: PyTree, start: Start) -> Guess:
        """The whole path on the Gram matrix, for the `model` that the first null fit poses."""
        reduced = Reduced.of(model, model.A.gram())

        def one_point(x: Array, point: PyTree) -> tuple[Array, tuple[Array, Array]]:
            penalty, valid = penalty_at(point)
            here = self.replace(model=self.model.replace(penalty=penalty), valid=self.valid & valid)
            x, steps = reduced.minimiser(here._task(start), x)
            return x, (x, steps)

        xs, steps = lax.scan(one_point, control.vary_like(start.point(model).x, points), points)[1]
        return Guess(jax.vmap(model.at)(xs), steps)

    def _with(self, penalty: BlockPenalty, valid: Array) -> "Fitting":
        model = self.model.replace(penalty=penalty)
        return self.replace(model=model, null=self.null.updated(model), valid=self.valid & valid)

    def _task(self, start: Start) -> Task:
        (model, goal), settings = self.null.posed(self.model), self.settings
        valid = self.null.has_minimum(self.valid)
        task = Task(model, start, goal, self.null.tol, valid, settings.options, settings.batching)
        return control.vary_like(task)

    def _settled(self, end: Result) -> Result:
        """The result to report, from where the engine stopped."""
        model, null = self.model, self.null
        if polish.may_help(model):
            is_short = end.solution.status == Status.STALLED.value
            is_short &= end.certificate.gap > null.limit(model, end.solution.x)
            if self.settings.options.lean:
                status = jnp.where(is_short, lean.INCOMPLETE, end.solution.status)
                end = end.replace(solution=end.solution.replace(status=status))
            else:
                refine = functools.partial(polish.polished, null.posed(model)[0], end)
                end = control.when(is_short, refine, end)
        return null.settled(model, end, self.valid)


def _trimmed(result: Result) -> Result:
    """Without what only the next point of a path needs."""
    fit = result.fit and result.fit.replace(scores=None, excess=None, bend=None, pearson=None)
    return result.replace(c=None, fit=fit)
