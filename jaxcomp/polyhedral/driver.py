"""The loop: steps along the path until the active rows show, then attempts at an exact finish.

An attempt that fails hands its better guess to another, and after a few the path goes on. A convex
quadratic f ends with its first success. Any other gets a new model there, and tries that face first.
Under `vmap` the members wait for each other, so that they make their attempts together.
"""

import os
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, tree
from jaxcomp.core.driver import Driver, Loop, empty_history
from jaxcomp.core.solution import Counts, Status
from jaxcomp.core.stopping import RUNNING, UNDECIDED, Check, first_status
from jaxcomp.core.struct import Struct
from jaxcomp.polyhedral import finish, newton, path, proofs
from jaxcomp.polyhedral.face import Face, Weights
from jaxcomp.polyhedral.finish import Answer, Attempt
from jaxcomp.polyhedral.model import Damping, Model, rounding
from jaxcomp.polyhedral.path import Path
from jaxcomp.polyhedral.programme import Programme

_STRETCH = 16  # steps on the path after which an attempt is made in any case
_TRIES = int(os.environ.get("TRIES", 3))  # attempts in a row
_ROUNDS = 10  # returns to the path on one model
_IDLE = 24  # models in a row that do not lower φ
_SETTLED = 10  # models after which long steps are a sign that there is no minimum
_KICK = 1e-2  # the anchor's distance from the centre, which takes x off a saddle
_FIRST = float(os.environ.get("FIRST", 0.5))
_DELTA = float(os.environ.get("DELTA", 0.45))


class Search(Struct):
    """The work on one model.

    Attributes:
        guess: the face for the next attempt, if `tries` is not zero or `is_warm`.
        is_warm: whether the guess is the start's or the last model's, and the path has not begun.
        goal: the path's `distance` at which attempts begin.
        has_failed: whether the path met a matrix that was not definite.
    """

    damping: Damping
    path: Path
    guess: Face
    is_warm: Array
    goal: Array
    delta: Array
    first_length: Array
    steps: Array
    tries: Array
    rounds: Array
    has_failed: Array

    @staticmethod
    def of(model: Model, damping: Damping, guess: Face, is_warm: Array) -> "Search":
        """At its start."""
        zero, goal = jnp.int32(0), jnp.full_like(model.f, tree.epsilon(model.f) ** _FIRST)
        first = path.start(model, damping)
        return Search(damping, first, guess, is_warm, goal, 0 * goal + tree.epsilon(goal) ** _DELTA, first.length, zero, zero, zero, jnp.asarray(False))

    @property
    def status(self) -> Array:
        """`UNDECIDED` if an attempt is due."""
        has_arrived = (self.path.distance <= self.goal) | (self.steps >= _STRETCH)
        is_due = has_arrived | self.has_failed | self.is_warm | (self.tries > 0)
        return jnp.where(is_due, jnp.int32(UNDECIDED), jnp.int32(RUNNING))


class Course(Struct):
    """The sequence of models.

    Attributes:
        first, lowest: φ at the first centre, and the least at any later one.
        idle: the models since that fell.
        is_trusted: whether the last step went all the way, so that a warm attempt needs no damping.
        has_ray: whether φ is unbounded below, provided that any point is feasible.
    """

    first: Array
    lowest: Array
    models: Array
    idle: Array
    is_trusted: Array
    has_ray: Array


class InteriorState(Struct):
    """`best` is the answer so far, and `value` is φ at the latest point."""

    model: Model
    search: Search
    course: Course
    best: Answer
    value: Array
    counts: Counts

    x = property(lambda self: self.best.face.u)
    L = property(lambda self: self.search.damping.weight)


class InteriorDriver(Driver):
    """`problem` is a `Programme`, and `rule` has `tol` and `atol`."""

    problem: Programme
    rule: Any

    def begin(self, start: tuple[Array, Array, Array], valid: Array) -> Loop:
        """From u, the rows' multipliers, and whether those two may show the active rows."""
        (u, y, is_warm), programme = start, self.problem
        if not programme.is_quadratic:
            u = programme.in_domain(u, 0 * y, jnp.full_like(u, tree.epsilon(u) ** 2))
        model = Model.of(u, *programme.evaluate(u), programme.hessian(u), *programme.linear_rows(u))
        zero, no = jnp.zeros_like(model.f), jnp.asarray(False)
        guess = _warm_guess(model, y)
        search = Search.of(model, Damping(zero, u), guess, is_warm)
        value = model.f + model.penalty(model.rows(u))
        course = Course(value, zero + jnp.inf, jnp.int32(0), jnp.int32(0), ~no, no)
        best = Answer(guess, Weights(zero + 1, zero + 1, zero), value, *[zero + jnp.inf] * 2)
        counts = Counts.zero().plus(f=1, grad=1, hessian=programme.products(u))
        state = InteriorState(model, search, course, best, value, counts)

        is_finite = tree.all_finite((value, model.X, model.Z, search.path.mu, model.g))
        status = first_status(
            (~valid, Status.INVALID_INPUT),
            (~is_finite, Status.NON_FINITE),
            ((self.options.max_steps <= 0) & ~is_warm, Status.MAX_STEPS),
            (True, search.status),
        )
        check = Check(search.path.mu, status, Counts.zero(), None)
        history = empty_history(self.options.history_length, zero.dtype)
        return Loop(state, check, status, jnp.int32(0), jnp.int32(0), history)

    def advance(self, loop: Loop) -> Loop:
        """The solve after a step along the path."""
        state, model, search = loop.state, loop.state.model, loop.state.search
        new, is_definite = path.step(model, search.damping, search.path)
        is_sound = is_definite & jnp.isfinite(new.mu + new.length + new.force)
        new = tree.where(is_sound, new, search.path)
        search = search.replace(path=new, steps=search.steps + 1, has_failed=~is_sound)
        state = state.replace(search=search)
        if loop.history is not None:
            value = model.evaluate(new.u)[0] + model.penalty(model.rows(new.u))
            state = state.replace(value=value)
        check = loop.check.replace(residual=new.mu * new.slack.size, status=search.status)
        return self.noted(loop.replace(num_steps=loop.num_steps + 1), state, check, True)

    def decide(self, loop: Loop) -> Loop:
        """The solve after an attempt, if it is waiting for one."""
        return tree.where(loop.status == UNDECIDED, self._decided(loop), loop)

    def _decided(self, loop: Loop) -> Loop:
        state, search, course = loop.state, loop.state.search, loop.state.course
        is_damped = ~(search.is_warm & course.is_trusted)
        damping = search.damping.replace(weight=jnp.where(is_damped, search.damping.weight, 0))
        found = self._attempt(state, damping)
        answer, is_solved = found.answer, self._is_solved(found, search)
        ray = proofs.direction(state.model, found.ray)
        is_unbounded = proofs.is_unbounded(self.problem, state.model, ray) & ~is_solved
        is_indefinite = search.has_failed | (~found.is_definite & ~search.is_warm)
        is_indefinite |= (search.rounds >= 2) & (search.path.length > 100 * search.first_length) & (damping.weight == 0)

        is_better = found.is_definite & (is_solved | ((answer.defect <= state.best.defect) & (damping.weight == 0)))
        state = state.replace(
            best=tree.where(is_better, answer, state.best),
            search=_after_failure(search, found),
            course=course.replace(has_ray=course.has_ray | (is_unbounded & self.problem.is_quadratic)),
            counts=state.counts.plus(f=self.problem.is_quadratic, grad=self.problem.is_quadratic),
        )
        is_exact = is_solved & (damping.weight == 0)
        is_done = is_exact & self.problem.is_quadratic
        is_new = (is_solved | is_unbounded | is_indefinite) & ~is_done & (loop.status == UNDECIDED)
        state, is_done = control.when(
            is_new, lambda: self._renewed(state, damping, is_solved), (state, is_done)
        )
        state = state.replace(value=state.best.value)

        steps = loop.num_steps + (is_new & (loop.num_steps < self.options.max_steps))
        is_stuck = (state.search.rounds > _ROUNDS) | (state.course.idle > _IDLE)
        status = first_status(
            (found.is_infeasible & ~is_solved, Status.INFEASIBLE),
            ((found.is_feasible & (damping.weight > 0) & course.has_ray) | (is_solved & state.course.has_ray), Status.NO_MINIMUM),
            (is_done, Status.CONVERGED),
            (is_stuck & self._is_near(state.best), Status.STALLED),
            (is_stuck, Status.LINE_SEARCH_FAILED),
            (is_new & (steps >= self.options.max_steps), Status.MAX_STEPS),
            (True, state.search.status),
        )
        if os.environ.get("TRACE"):
            jax.debug.print("n={} dist={:.1e} warm={} tries={} rounds={} act={} defect={:.1e} err={:.1e} val={:.6e} def={} chg={} near={} solved={} unb={} indef={} damp={:.1e} len={:.1e} force={:.1e} st={}", loop.num_steps, search.path.distance, search.is_warm, search.tries, search.rounds, answer.face.is_active.sum(), answer.defect, answer.error, answer.value, found.is_definite, found.has_changed, found.is_near, is_solved, is_unbounded, is_indefinite, damping.weight, search.path.length, search.path.force, status)
        residual = jnp.where(jnp.isfinite(state.best.error), state.best.error, loop.check.residual)
        check = loop.check.replace(residual=residual, status=status)
        return self.noted(loop.replace(num_steps=steps), state, check, steps > 0)

    def _attempt(self, state: InteriorState, damping: Damping) -> Attempt:
        model, search = state.model, state.search
        is_active, y = path.guess(model, search.path)
        has_guess = search.is_warm | (search.tries > 0)
        guess = tree.where(has_guess, search.guess, Face(search.path.u, y, is_active))
        # f's own gradient has more digits than the product with its Hessian.
        f, g = (self.problem if self.problem.is_quadratic else model).evaluate(guess.u)
        return finish.attempt(model, damping, search.path, guess, f, g, search.delta)

    def _tolerance(self, value: Array) -> Array:
        return (self.rule.tol * abs(value) + self.rule.atol).astype(value.dtype)

    def _is_solved(self, found: Attempt, search: Search) -> Array:
        answer = found.answer
        is_accurate = (answer.defect <= self.rule.tol) & (answer.error <= self._tolerance(answer.value))
        # A row with y = 0 hides any negative curvature across it. The path does not end at one.
        is_firm = ~(search.is_warm & found.has_changed)
        return found.is_definite & is_accurate & is_firm & (found.is_near | (search.tries > 0))

    def _is_near(self, best: Answer) -> Array:
        limit = tree.epsilon(best.value) ** 0.5
        return (best.defect <= limit) & (best.error <= limit * abs(best.value))

    def _renewed(
        self, state: InteriorState, damping: Damping, is_solved: Array
    ) -> tuple[InteriorState, Array]:
        """The state with a new model if this one is solved, and else with more damping.

        The flag says that the step was too short to matter, and so the solve has converged.
        """
        programme, old, best, course = self.problem, state.model, state.best, state.course
        scale = old.curvature + state.search.path.force / state.search.first_length
        target = jnp.where(is_solved, best.face.u, old.centre)
        if programme.is_quadratic:
            one = jnp.ones_like(old.f)
            move = newton.Move(target, *old.evaluate(target), one, 0 * one, jnp.int32(0))
            model = old.replace(centre=move.u, f=move.f, g=move.g)
        else:
            inside = newton.in_domain(programme, old, best.face, scale)
            target = jnp.where(is_solved, inside, target)
            move = newton.move(programme, old, damping.diagonal(old), target)
            H = programme.hessian(move.u)
            model = Model.of(move.u, move.f, move.g, H, *programme.linear_rows(move.u))
        step, value = move.u - old.centre, model.f + model.penalty(model.rows(move.u))
        if programme.is_quadratic:
            has_ray = proofs.is_unbounded(programme, model, proofs.direction(model, step))
        else:
            has_ray = (course.models >= _SETTLED) & newton.runs_away(programme, model, step)

        is_whole = is_solved & (move.share == 1)
        weight = state.search.damping.weight
        raised = jnp.maximum(4 * weight, jnp.where(course.has_ray, 1, 1e-3) * scale)
        weight = jnp.where(is_whole, weight / 2, jnp.where(is_solved & (move.share > 0.1), weight, raised))
        kick = _KICK * model.length(step) + rounding(step) ** 0.5 * state.search.first_length * ~is_solved
        anchor = move.u + kick * model.X * tree.irregular(step, course.models)
        has_fallen = is_solved & (value < course.lowest - rounding(value) * abs(value))
        course = course.replace(
            lowest=jnp.where(has_fallen, value, course.lowest),
            models=course.models + 1,
            idle=jnp.where(has_fallen, 0, course.idle + 1),
            is_trusted=is_whole,
            has_ray=course.has_ray | has_ray,
        )
        search = Search.of(model, Damping(weight, anchor), best.face.replace(u=move.u), is_solved)

        is_exact = is_whole & (damping.weight == 0)
        floor = self.rule.tol**2 * abs(course.first - value) + rounding(step) ** 2 * model.curvature * model.length(move.u) ** 2
        is_short = old.length(step) <= jnp.maximum(self.rule.tol, rounding(step)) ** 0.5 * old.length(move.u)
        is_done = is_exact & ((is_short & (move.decrement <= self._tolerance(value))) | (move.decrement <= floor))
        error = jnp.where(is_exact, move.decrement, jnp.inf)
        best = best.replace(face=best.face.replace(u=move.u), value=value, error=error, defect=jnp.where(is_exact, 0, jnp.inf))
        counts = state.counts.plus(f=move.trials, grad=move.trials, hessian=0 if programme.is_quadratic else programme.products(move.u))
        return InteriorState(model, search, course, best, value, counts), is_done


def _after_failure(search: Search, found: Attempt) -> Search:
    """With the new guess, or else back on the path with a nearer goal."""
    retries = found.is_definite & (search.tries + 1 < _TRIES) & jnp.isfinite(found.answer.defect)
    goes_on = ~retries & ~search.is_warm
    nearer = jnp.minimum(search.goal, search.path.distance) * tree.epsilon(search.goal) ** 0.15
    eps = tree.epsilon(search.delta)
    delta = jnp.clip(search.delta * jnp.where(found.rows_lag, eps**0.15, eps**-0.15), 16 * eps, 1)
    return search.replace(
        delta=jnp.where(found.has_changed, search.delta, delta),
        guess=found.answer.face,
        is_warm=search.is_warm & retries,
        goal=jnp.where(goes_on, nearer, search.goal),
        steps=0 * search.steps,
        tries=jnp.where(retries, search.tries + 1, 0),
        rounds=search.rounds + goes_on,
    )


def _warm_guess(model: Model, y: Array) -> Face:
    """The rows that are met exactly or violated at the centre, or whose y is inside its interval."""
    z, y = model.rows(model.centre), jnp.clip(y, model.lower, model.upper)
    is_met = abs(z) <= rounding(z) * model.length(model.centre) * model.Z
    end = jnp.where(z > 0, model.upper, model.lower)
    is_inside = (y != 0) & (model.lower < y) & (y < model.upper)
    is_active = (is_met | is_inside | jnp.isinf(end)) & (model.lower < model.upper)
    return Face(model.centre, jnp.where(is_active, y, end), is_active)
