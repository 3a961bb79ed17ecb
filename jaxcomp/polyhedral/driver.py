"""The loop: steps along the path until the active rows show, then attempts at an exact finish.

A convex quadratic f ends with its first success. Under `vmap` the members of a group wait for each
other, so that they make their attempts together.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, tree
from jaxcomp.core.driver import Driver, Loop, Options, empty_history, run_to_end
from jaxcomp.core.solution import Counts, History, Status
from jaxcomp.core.stopping import RUNNING, UNDECIDED, Check, first_status
from jaxcomp.polyhedral import finish, newton, pivoting, proofs
from jaxcomp.polyhedral.course import Stage
from jaxcomp.polyhedral.face import Face
from jaxcomp.polyhedral.finish import Attempt, Tolerance
from jaxcomp.polyhedral.model import Model
from jaxcomp.polyhedral.pivoting import Pivoted
from jaxcomp.polyhedral.programme import Programme
from jaxcomp.polyhedral.search import warm_guess
from jaxcomp.polyhedral.state import InteriorState
from jaxcomp.staging import regrouping

# Any multipliers of the rows, and whether they and the centre may be an earlier solution.
Start = tuple[Array | None, Array]


class InteriorDriver(Driver):
    """An iteration is a pivot, a step along the path or a new model. Attempts are not counted."""

    problem: Programme
    rule: Tolerance
    first: Stage

    @staticmethod
    def of(programme: Programme, u: Array, rule: Tolerance, options: Options) -> "InteriorDriver":
        """With a first model at u."""
        u = u if programme.is_quadratic else programme.projected(u)
        model = Model.of(u, *programme.evaluate(u), programme.hessian(u), *programme.linear_rows(u))
        return InteriorDriver(programme, None, rule, options, Stage.of(model))

    def stage(self, state: InteriorState) -> Stage:
        """The present model."""
        return self.first if state.stage is None else state.stage.with_rows(self.first.model.K)

    def run(self, start: Start, valid: Array) -> Loop:
        loop, model = self.begin(start, valid), self.first.model
        if self.options.progress:
            return run_to_end(self.advance, loop, self.options, self.decide)

        def is_unfinished(loop: Loop) -> Array:
            return loop.status <= RUNNING

        def one_round(driver: InteriorDriver, loop: Loop) -> Loop:
            return driver.decide(run_to_end(driver.advance, loop, driver.options))

        memory = (3 * model.H.entries.size + 16 * model.Z.size) * model.Z.dtype.itemsize
        return regrouping.while_loop(is_unfinished, one_round, self, loop, memory)

    def begin(self, start: Start, valid: Array) -> Loop:
        (y, is_warm), model = start, self.first.model
        guess = warm_guess(model, jnp.zeros_like(model.Z) if y is None else y)
        pivoted = self._pivoted(guess, is_wanted=y is None)
        guess = tree.where(pivoted.is_complete, pivoted.face, guess)
        is_warm |= pivoted.is_complete
        state = InteriorState.of(self.problem, self.first, guess, is_warm)
        status = first_status(
            (~valid, Status.INVALID_INPUT),
            (~model.is_finite(), Status.NON_FINITE),
            ((self.options.max_steps <= pivoted.steps) & ~is_warm, Status.MAX_STEPS),
            (True, state.search.status),
        )
        check = Check(self.first.start.gap_total, status, Counts.zero(), None)
        history = empty_history(self.options.history_length, model.f.dtype)
        if history is not None:
            entries = History(pivoted.values, check.residual, state.L, state.counts)
            is_past = jnp.arange(pivoted.values.size) < pivoted.steps
            entries = jax.tree.map(lambda entry: entry.astype(model.f.dtype), entries)
            history = tree.where(is_past, entries, history)
        return Loop(state, check, status, pivoted.steps, jnp.int32(0), history)

    def advance(self, loop: Loop) -> Loop:
        """The solve after a step along the path."""
        model = self.stage(loop.state).model
        search = loop.state.search.after_step(model)
        state, u = loop.state.replace(search=search), search.path.u
        if loop.history is not None:
            state = state.replace(value=model.evaluate(u)[0] + model.penalty(model.rows(u)))
        check = loop.check.replace(residual=search.path.gap_total, status=search.status)
        return self.noted(
            loop.replace(num_steps=loop.num_steps + 1), state, check, jnp.asarray(True)
        )

    def decide(self, loop: Loop) -> Loop:
        """The solve after an attempt, if it is waiting for one."""
        is_due, found = loop.status == UNDECIDED, self._attempt(loop.state)
        state, is_new, status = self._after(loop.state, found, is_due)
        is_counted = is_new & (loop.num_steps < self.options.max_steps)
        steps = loop.num_steps + is_counted.astype(loop.num_steps.dtype)
        stage = self.stage(state)
        is_stuck = state.search.is_exhausted | state.course.is_stuck
        status = first_status(
            (status != RUNNING, status),
            (is_stuck & state.best.is_near(stage.model, stage.start.length), Status.STALLED),
            (is_stuck, Status.LINE_SEARCH_FAILED),
            (is_new & (steps >= self.options.max_steps), Status.MAX_STEPS),
            (True, state.search.status),
        )
        is_reported = (is_new | (status > RUNNING)) & jnp.isfinite(state.best.error)
        residual = jnp.where(is_reported, state.best.error, loop.check.residual)
        check = loop.check.replace(residual=residual, status=status)
        state = state.replace(value=state.best.value)
        decided = self.noted(loop.replace(num_steps=steps), state, check, steps > 0)
        return tree.where(is_due, decided, loop)

    def _pivoted(self, otherwise: Face, is_wanted: bool) -> Pivoted:
        model, length = self.first.model, self.options.history_length or 0
        none = control.vary_like(Pivoted.none(otherwise, length), model)
        is_apt = self.problem.is_quadratic and pivoting.suits(model)
        if not (is_wanted and is_apt) or control.is_sharded(self):
            return none
        return control.on_platform(
            lambda: pivoting.guess(model, self.options.max_steps, length), lambda: none
        )

    def _attempt(self, state: InteriorState) -> Attempt:
        model, search = self.stage(state).model, state.search
        guess = search.next_guess(model)
        # f's own gradient has more digits than the product with its Hessian.
        f, g = (self.problem if self.problem.is_quadratic else model).evaluate(guess.u)
        return finish.attempt(model, state.damping, search.path, guess, f, g, search.delta)

    def _after(
        self, old: InteriorState, found: Attempt, is_due: Array
    ) -> tuple[InteriorState, Array, Array]:
        """The next state, whether it has a new centre or damping, and any verdict."""
        programme, stage, answer = self.problem, self.stage(old), found.answer
        is_solved = old.search.accepts(found) & self.rule.admits(answer)
        is_plain = old.damping.weight == 0
        is_exact = is_solved & is_plain
        ray = jnp.where(is_solved, answer.face.u - old.course.centre, found.ray)
        is_unbounded = proofs.is_unbounded(programme, stage.model, ray) & ~is_exact
        is_new = is_solved | is_unbounded | old.search.needs_damping(found, stage.start)

        is_better = found.is_definite & is_plain & (answer.defect <= old.best.defect)
        best = tree.where(is_solved | is_better, answer, old.best)
        state = old.replace(best=best, search=old.search.after_failure(found))
        if programme.is_quadratic:
            is_new, is_done = is_new & ~is_exact, is_exact
            course = old.course.replace(has_ray=old.course.has_ray | is_unbounded)
            state = state.replace(course=course, counts=old.counts.plus(f=1, grad=1))
            centre = jnp.where(is_solved, answer.face.u, course.centre)
            moved = state.at_centre(stage, centre, best.value, jnp.where(is_solved, 1, 0))
            state = tree.where(is_new, moved, state)
        else:
            state, is_done = control.when(
                is_new & is_due,
                lambda: newton.step(programme, self.rule, stage, state, old.damping, is_solved),
                (state, jnp.asarray(False)),
            )
        # Without damping, x may be so large that its rounding hides any violation.
        is_feasible = is_solved | (found.is_feasible & ~is_plain)
        verdict = first_status(
            (found.is_infeasible & ~is_solved, Status.INFEASIBLE),
            (state.course.has_ray & is_feasible, Status.NO_MINIMUM),
            (is_done, Status.CONVERGED),
        )
        return state, is_new, verdict
