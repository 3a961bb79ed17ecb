"""The loop: steps along the path until the active rows show, then attempts at an exact finish.

A convex quadratic f ends with its first success. Under `vmap` the members wait for each other, so
that they make their attempts together.
"""

import os

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, regrouping, tree
from jaxcomp.core.driver import Driver, Loop, Options, empty_history, run_to_end
from jaxcomp.core.solution import Counts, History, Status
from jaxcomp.core.stopping import RUNNING, UNDECIDED, Check, first_status
from jaxcomp.core.struct import Struct
from jaxcomp.polyhedral import finish, newton, path, pivoting, proofs
from jaxcomp.polyhedral.course import Course, Stage
from jaxcomp.polyhedral.face import Face, Weights
from jaxcomp.polyhedral.finish import Answer, Attempt, Tolerance
from jaxcomp.polyhedral.model import Damping, Model
from jaxcomp.polyhedral.pivoting import Pivoted
from jaxcomp.polyhedral.programme import Programme
from jaxcomp.polyhedral.search import Search, warm_guess

_SETTLED = 10  # models after which long steps are a sign that there is no minimum
_FAR = 100  # times its expected size, at which u suggests that the model is unbounded


class InteriorState(Struct):
    """`best` is the answer so far, and `value` is φ at the latest point. A quadratic has no new `stage`."""

    stage: Stage | None
    search: Search
    course: Course
    best: Answer
    value: Array
    counts: Counts

    L = property(lambda self: self.search.damping.weight)


class InteriorDriver(Driver):
    """An iteration is a step along the path, or a new model. Attempts are not counted."""

    problem: Programme
    rule: Tolerance
    first: Stage

    @staticmethod
    def of(programme: Programme, u: Array, rule: Tolerance, options: Options) -> "InteriorDriver":
        """With a first model at u."""
        u = u if programme.is_quadratic else programme.projected(u)
        K, origin = programme.linear_rows(u)
        model = Model.of(u, *programme.evaluate(u), programme.hessian(u), K, origin)
        return InteriorDriver(programme, None, rule, options, Stage(model, path.start(model)))

    def stage(self, state: InteriorState) -> Stage:
        """The present model."""
        return self.first if state.stage is None else state.stage.with_rows(self.first.model.K)

    def run(self, start: tuple[Array | None, Array], valid: Array) -> Loop:
        loop = self.begin(start, valid)
        if self.options.progress:
            return run_to_end(self.advance, loop, self.options, self.decide)

        def one_round(driver: InteriorDriver, loop: Loop) -> Loop:
            return driver.decide(run_to_end(driver.advance, loop, driver.options))

        model = self.first.model
        bytes = (3 * model.H.entries.size + 16 * model.Z.size) * model.Z.dtype.itemsize
        return regrouping.while_loop(
            lambda now: now.status <= RUNNING, one_round, self, loop, bytes
        )

    def begin(self, start: tuple[Array | None, Array], valid: Array) -> Loop:
        """From the rows' multipliers, and whether they and the centre may show the active rows."""
        (y, is_warm), model, first = start, self.first.model, self.first.start
        u, zero = model.centre, jnp.zeros_like(model.f)
        guess = warm_guess(model, jnp.zeros_like(model.Z) if y is None else y)
        pivoted = self._pivoted(guess, y is None)
        guess, is_warm = (
            tree.where(pivoted.is_complete, pivoted.face, guess),
            is_warm | pivoted.is_complete,
        )
        value = model.f + model.penalty(model.rows(u))
        state = InteriorState(
            stage=None if self.problem.is_quadratic else self.first.with_rows(None),
            search=Search.of(Damping(zero, u), first, guess, is_warm),
            course=Course.of(u, value),
            best=Answer(guess, Weights(zero + 1, zero + 1, zero), value, *[zero + jnp.inf] * 2),
            value=value,
            counts=Counts.zero().plus(f=1, grad=1, hessian=self.problem.products(u)),
        )
        status = first_status(
            (~valid, Status.INVALID_INPUT),
            (~model.is_finite(), Status.NON_FINITE),
            ((self.options.max_steps <= pivoted.steps) & ~is_warm, Status.MAX_STEPS),
            (True, state.search.status),
        )
        check = Check(first.gap_total, status, Counts.zero(), None)
        history = empty_history(self.options.history_length, zero.dtype)
        if history is not None:
            entries = History(pivoted.values, check.residual, zero, state.counts)
            is_past = jnp.arange(pivoted.values.size) < pivoted.steps
            history = jax.tree.map(
                lambda new, old: jnp.where(is_past, new.astype(old.dtype), old), entries, history
            )
        return Loop(state, check, status, pivoted.steps, jnp.int32(0), history)

    def _pivoted(self, otherwise: Face, is_wanted: bool) -> Pivoted:
        model, length = self.first.model, self.options.history_length or 0
        none = control.vary_like(Pivoted.none(otherwise, length), model)
        is_apt = (
            self.problem.is_quadratic and pivoting.suits(model) and not control.is_sharded(self)
        )
        if not (is_wanted and is_apt):
            return none
        return control.on_platform(
            lambda: pivoting.guess(model, self.options.max_steps, length), lambda: none
        )

    def advance(self, loop: Loop) -> Loop:
        """The solve after a step along the path."""
        model = self.stage(loop.state).model
        search = loop.state.search.after_step(model)
        state, u = loop.state.replace(search=search), search.path.u
        if loop.history is not None:
            state = state.replace(value=model.evaluate(u)[0] + model.penalty(model.rows(u)))
        check = loop.check.replace(residual=search.path.gap_total, status=search.status)
        return self.noted(loop.replace(num_steps=loop.num_steps + 1), state, check, True)

    def decide(self, loop: Loop) -> Loop:
        """The solve after an attempt, if it is waiting for one."""
        return tree.where(loop.status == UNDECIDED, self._decided(loop), loop)

    def _decided(self, loop: Loop) -> Loop:
        programme, state = self.problem, loop.state
        model, search, course = self.stage(state).model, state.search, state.course
        weight = jnp.where(search.is_warm & course.is_trusted, 0, search.damping.weight)
        damping, guess = search.damping.replace(weight=weight), search.next_guess(model)
        # f's own gradient has more digits than the product with its Hessian.
        f, g = (programme if programme.is_quadratic else model).evaluate(guess.u)
        found = finish.attempt(model, damping, search.path, guess, f, g, search.delta)

        answer, is_solved = found.answer, self._is_solved(found, search)
        is_exact = is_solved & (weight == 0)
        ray = jnp.where(is_solved, answer.face.u - course.centre, found.ray)
        is_unbounded = proofs.is_unbounded(programme, model, ray) & ~is_exact
        is_feasible_with_ray = course.has_ray & found.is_feasible & (weight > 0)
        is_better = found.is_definite & (weight == 0) & (answer.defect <= state.best.defect)
        state = state.replace(
            best=tree.where(is_solved | is_better, answer, state.best),
            search=search.after_failure(found),
        )
        is_new = is_solved | is_unbounded | self._needs_damping(found, loop.state, weight)
        if programme.is_quadratic:
            is_new, is_done = is_new & ~is_exact, is_exact
            state = self._after_quadratic(state, is_new, is_solved, is_unbounded)
        else:
            state, is_done = control.when(
                is_new & (loop.status == UNDECIDED),
                lambda: self._recentred(state, damping, is_solved),
                (state, jnp.asarray(False)),
            )

        is_counted = is_new & (loop.num_steps < self.options.max_steps)
        steps = loop.num_steps + is_counted.astype(loop.num_steps.dtype)
        is_stuck = state.search.is_exhausted | state.course.is_stuck
        status = first_status(
            (found.is_infeasible & ~is_solved, Status.INFEASIBLE),
            (is_feasible_with_ray | (is_solved & state.course.has_ray), Status.NO_MINIMUM),
            (is_done, Status.CONVERGED),
            (is_stuck & state.best.is_near(), Status.STALLED),
            (is_stuck, Status.LINE_SEARCH_FAILED),
            (is_new & (steps >= self.options.max_steps), Status.MAX_STEPS),
            (True, state.search.status),
        )
        if os.environ.get("TRACE"): jax.debug.print("n={} dist={:.1e} doubt={:.1e} delta={:.0e} warm={} tries={} rounds={} act={} defect={:.1e} err={:.1e} val={:.6e} def={} chg={} near={} solved={} unb={} new={} damp={:.1e} len={:.1e} force={:.1e} st={}", loop.num_steps, search.path.distance, search.path.doubt, search.delta, search.is_warm, search.tries, search.rounds, answer.face.is_active.sum(), answer.defect, answer.error, answer.value, found.is_definite, found.has_changed, found.is_near, is_solved, is_unbounded, is_new, damping.weight, search.path.length, search.path.force, status)  # fmt: skip
        residual = jnp.where(jnp.isfinite(state.best.error), state.best.error, loop.check.residual)
        check = loop.check.replace(residual=residual, status=status)
        state = state.replace(value=state.best.value)
        return self.noted(loop.replace(num_steps=steps), state, check, steps > 0)

    def _is_solved(self, found: Attempt, search: Search) -> Array:
        # A row with y = 0 hides any negative curvature across it. The path does not end at one.
        is_firm = ~(search.is_warm & found.has_changed)
        has_digits = found.is_near | (search.tries > 0)
        return found.is_definite & self.rule.admits(found.answer) & is_firm & has_digits

    def _needs_damping(self, found: Attempt, state: InteriorState, weight: Array) -> Array:
        search, expected = state.search, self.stage(state).start.length
        is_indefinite = search.has_failed | (~found.is_definite & ~search.is_warm)
        has_strayed = (search.rounds >= 2) & (search.path.length > _FAR * expected)
        return is_indefinite | (has_strayed & (weight == 0))

    def _after_quadratic(
        self, state: InteriorState, is_new: Array, is_solved: Array, is_unbounded: Array
    ) -> InteriorState:
        """A quadratic keeps its model, so only the damping is new."""
        best, course = state.best, state.course.replace(has_ray=state.course.has_ray | is_unbounded)
        centre, share = jnp.where(is_solved, best.face.u, course.centre), jnp.where(is_solved, 1, 0)
        course, damping = course.after(self.first, state.search.damping, centre, best.value, share)
        search = Search.of(damping, self.first.start, best.face, is_solved)
        course, search = tree.where(is_new, (course, search), (state.course, state.search))
        return state.replace(course=course, search=search, counts=state.counts.plus(f=1, grad=1))

    def _recentred(
        self, state: InteriorState, used: Damping, is_solved: Array
    ) -> tuple[InteriorState, Array]:
        """The state with a model at the next centre, and whether the solve has converged there."""
        programme, old, best, course = (
            self.problem,
            self.stage(state).model,
            state.best,
            state.course,
        )
        target = programme.sharpened(
            best.face.u, best.face.y, old.X**2 / self.stage(state).stiffness
        )
        target = jnp.where(is_solved, target, old.centre)
        move = newton.move(programme, old, used.diagonal(old), target)
        origin = programme.rows(0 * move.u)
        model = Model.of(move.u, move.f, move.g, programme.hessian(move.u), old.K, origin)
        stage, step = Stage(model, path.start(model)), move.u - old.centre
        value, share = (
            move.f + model.penalty(model.rows(move.u)),
            jnp.where(is_solved, move.share, 0),
        )

        has_ray = (course.models >= _SETTLED) & newton.runs_away(programme, model, step)
        course = course.replace(has_ray=has_ray)
        course, damping = course.after(stage, state.search.damping, move.u, value, share)
        face = best.face.replace(u=move.u)
        search = Search.of(damping, stage.start, face, is_solved)

        is_exact = (share == 1) & (used.weight == 0)
        limits = self.rule.relative(value), self.rule.allowed(value), abs(course.first - value)
        is_done = is_exact & newton.is_negligible(model, step, move.decrement, *limits)
        error, defect = (jnp.where(is_exact, each, jnp.inf) for each in (move.decrement, 0 * value))
        best = Answer(face, best.weights, value, error, defect)
        products = programme.products(move.u)
        counts = state.counts.plus(f=move.trials, grad=move.trials, prox=1, hessian=products)
        return InteriorState(stage.with_rows(None), search, course, best, value, counts), is_done
