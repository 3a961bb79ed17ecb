"""When a solve has converged, and when it cannot."""

from collections.abc import Iterable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, inputs, line_search, tree
from jaxcomp.core.inputs import Checked, Requirement
from jaxcomp.core.method import State
from jaxcomp.core.problem import Problem
from jaxcomp.core.solution import Counts, Status
from jaxcomp.core.struct import Struct, static
from jaxcomp.core.tree import PyTree, Scalar

RUNNING, UNDECIDED = -1, -2


class Check(Struct):
    """A stopping rule's finding about a state.

    Attributes:
        residual: the quantity that the rule watches.
        status: a `Status`, `RUNNING`, or from a `passive` rule `UNDECIDED`.
        counts: the oracle calls that the rule itself has made.
        memo: whatever else the rule carries along.
    """

    residual: Array
    status: Array
    counts: Counts
    memo: Any


class StoppingRule(Checked):
    """Decides on `CONVERGED` and `STALLED`. The driver owns every other status."""

    def init(self, problem: Any, state: Any) -> Check:
        """The finding at the start."""
        raise NotImplementedError

    def update(self, problem: Any, state: Any, check: Check, num_steps: Array) -> Check:
        """The finding after an accepted step; after a rejected one the result is discarded."""
        raise NotImplementedError

    def passive(self) -> Self:
        """The rule for steps inside a block. Where it would call the oracle, it is `UNDECIDED`."""
        return self


def first_status(*cases: tuple[Any, Any]) -> Array:
    """The status of the first (condition, status) pair that holds, else `RUNNING`."""
    result = jnp.int32(RUNNING)
    for condition, status in reversed(cases):
        result = jnp.where(condition, jnp.int32(status), result)
    return result


def default_tolerance(x: PyTree) -> float:
    """The `tol` that `minimize` uses when given none."""
    return 1e-8 if tree.real_dtype(x).itemsize == 8 else 4e-6


class Plateau(Struct):
    """Watches a method for the point where rounding ends its progress.

    Attributes:
        best: the smallest residual so far.
        f: f when it last changed by more than rounding.
        lowest: φ when it last fell by more than rounding.
        idle: iterations since `best` or `lowest` improved.
        still: iterations since `best` improved or `f` changed.
    """

    best: Array
    f: Array
    lowest: Array
    idle: Array
    still: Array

    @staticmethod
    def at(state: State) -> "Plateau":
        """No plateau yet."""
        unknown, zero = jnp.full_like(state.residual, jnp.inf), jnp.int32(0)
        return Plateau(unknown, state.oracle.f, state.value, zero, zero)

    def after(self, state: State, residual: Array | None = None) -> "Plateau":
        """The watch after an iteration that ended at `state`, where the rule saw `residual`.

        By default that is the state's own, with its rounding: under too large an L steps are lost
        and the residual reads as zero, and L's fall is then the progress.
        """
        residual = state.residual + state.rounding if residual is None else residual
        better = residual < self.best
        moved = abs(state.oracle.f - self.f) > 16 * tree.epsilon(state.x) * abs(self.f)
        fell = self.lowest - state.value > 16 * tree.epsilon(state.x) * abs(state.value)
        return Plateau(
            best=jnp.where(better, residual, self.best),
            f=jnp.where(moved, state.oracle.f, self.f),
            lowest=jnp.where(fell, state.value, self.lowest),
            idle=jnp.where(better | fell, 0, self.idle + 1),
            still=jnp.where(better | moved, 0, self.still + 1),
        )

    def reached(self, state: State, slope: Array, num_steps: Array) -> Array:
        """Whether to give up, given `slope` = ‖∇f‖*.

        Patience grows with the run, because the ripples of accelerated methods do.
        """
        at_rounding = state.residual <= 16 * (state.rounding + tree.epsilon(state.x) * slope)
        # An f with cancellation inside is noisier than its size shows, and only time reveals that.
        return (at_rounding & (self.idle > 30 + num_steps // 8)) | (
            self.still > 200 + num_steps // 2
        )


class _Growth(Struct):
    """‖x‖ and φ at the last two iterates that doubled ‖x‖, the older first."""

    older: tuple[Array, Array]
    newer: tuple[Array, Array]

    def after(self, size: Array, value: Array) -> "_Growth":
        return tree.where(size > 2 * self.newer[0], _Growth(self.newer, (size, value)), self)

    def has_ended(self, size: Array, state: State) -> Array:
        """Whether the slope of φ is now well below what it was on the way here.

        Down an endless valley it never is, while the tolerance grows with x until it is met.
        """
        distance, gain = size - self.older[0], abs(self.older[1] - state.value)
        gain += 16 * tree.epsilon(state.x) * abs(state.value)
        level = 4 * (state.residual + state.rounding) * distance <= gain
        return level | (distance < size / 4) | (self.older[1] == state.value)


class _Scale(Struct):
    """The memo of `SmallResidual`."""

    sensitivity: Array  # `line_search.sensitivity`, when it was last measured
    remeasure_below: Array  # the residual at which to measure it again
    first_residual: Array
    first_size: Array  # ‖x₀‖
    least_size: Array  # what ‖x‖ counts as at least
    growth: _Growth
    plateau: Plateau


class SmallResidual(StoppingRule):
    """Stop when the residual is one that changing x by a relative `tol` could cause.

    That is residual + rounding ≤ atol + tol·sensitivity, where the sensitivity of ∇f is measured
    at the point being judged. It scales with φ and does not depend on the start. Since measuring
    costs a gradient or two, it is done only to confirm a verdict, and now and then in between.
    """

    tol: Scalar
    atol: Scalar
    is_passive: bool = static(default=False)

    def requirements(self) -> Iterable[Requirement]:
        yield inputs.finite_non_negative("tol", self.tol)
        yield inputs.finite_non_negative("atol", self.atol)

    def passive(self) -> Self:
        return self.replace(is_passive=True)

    def init(self, problem: Problem, state: State) -> Check:
        measured = state.rounding / tree.epsilon(state.x)  # the first L came from the same probe
        size = problem.metric.norm(state.x)
        # A solution at the origin has no size, so x counts as at least the rounding of the start.
        # That is capped at the rounding of 1, or a far start would loosen the answer.
        capped = jax.tree.map(lambda leaf: jnp.minimum(abs(leaf), 1), state.x)
        memo = _Scale(
            sensitivity=measured,
            remeasure_below=state.residual / 100,
            first_residual=state.residual,
            first_size=size,
            least_size=tree.epsilon(state.x) * problem.metric.norm(capped),
            growth=_Growth((size, state.value), (size, state.value)),
            plateau=Plateau.at(state),
        )
        slope = problem.metric.dual_norm(state.oracle.grad)
        converged, proxes = self._confirmed(problem, state, memo, slope, jnp.asarray(True))
        status = first_status((converged, Status.CONVERGED))
        return Check(state.residual, status, Counts.zero().plus(prox=proxes), memo)

    def update(self, problem: Problem, state: State, check: Check, num_steps: Array) -> Check:
        memo, size = check.memo, problem.metric.norm(state.x)
        memo = memo.replace(
            plateau=memo.plateau.after(state), growth=memo.growth.after(size, state.value)
        )
        slope = problem.metric.dual_norm(state.oracle.grad, unit=state.L)
        stuck = memo.plateau.reached(state, slope, num_steps)
        moved = size != memo.first_size
        due = self._met(problem, state, memo, slope, moved) | stuck
        if self.is_passive:
            return Check(state.residual, first_status((due, UNDECIDED)), check.counts, memo)
        due = state.accepted & (due | (state.residual < memo.remeasure_below))

        def measure() -> tuple[Array, ...]:
            fresh = memo.replace(sensitivity=line_search.sensitivity(problem, state.oracle))
            verdict = self._confirmed(problem, state, fresh, slope, moved)
            return fresh.sensitivity, state.residual / 100, *verdict

        unchanged = (memo.sensitivity, memo.remeasure_below, *[jnp.asarray(False)] * 2)
        measured, next_at, converged, proxes = control.when(due, measure, unchanged)
        memo = memo.replace(sensitivity=measured, remeasure_below=next_at)
        # Stuck with hardly any progress is not the dtype's doing.
        far = (state.residual + state.rounding > (measured + slope) / 10) & (
            state.residual + state.rounding > memo.first_residual / 1000
        )
        # An unbounded problem ends where the next square would overflow.
        runaway = jnp.maximum(size**2, abs(state.oracle.f)) > jnp.finfo(size.dtype).max ** 0.9
        status = first_status(
            (converged, Status.CONVERGED),
            (stuck & runaway, Status.NON_FINITE),
            (stuck & far, Status.LINE_SEARCH_FAILED),
            (stuck, Status.STALLED),
        )
        calls = jnp.where(due, len(line_search.probe_distances(state.x)), 0)
        return Check(state.residual, status, check.counts.plus(calls, calls, proxes), memo)

    def _confirmed(
        self, problem: Problem, state: State, memo: _Scale, slope: Array, trust_zero: Array
    ) -> tuple[Array, Array]:
        """Whether the solve has converged, and whether it took a prox to tell.

        A coordinate that a bound or a kink holds exactly adds no rounding to the residual, so its
        part of ∇f, however large, must not excuse the others.
        """
        point = state.oracle

        def free_slope() -> Array:
            T = problem.descend(point.x, point.grad, 1 / state.L)
            free = jax.tree.map(lambda t, x, g: jnp.where(t != x, g, 0), T, point.x, point.grad)
            return problem.metric.dual_norm(free, unit=state.L)

        def explained(slope: Array) -> Array:
            return state.residual <= self._limit(problem, state, memo, slope)

        met = self._met(problem, state, memo, slope, trust_zero)
        doubtful = met & ~explained(jnp.zeros_like(slope))
        return met & explained(control.when(doubtful, free_slope, slope)), doubtful

    def _met(
        self, problem: Problem, state: State, memo: _Scale, slope: Array, trust_zero: Array
    ) -> Array:
        limit = self._limit(problem, state, memo, slope)
        # Where f is flat there is no scale at all, and nothing for a lost step to hide.
        flat = trust_zero & (slope == 0) & (state.residual == 0)
        return flat | ((state.residual + state.rounding <= limit) & jnp.isfinite(limit))

    def _limit(self, problem: Problem, state: State, memo: _Scale, slope: Array) -> Array:
        eps, dtype = tree.epsilon(state.x), state.residual.dtype
        tol, atol = jnp.asarray(self.tol, dtype), jnp.asarray(self.atol, dtype)
        # The line search's own L‖x‖ caps a probe that strayed onto a steep wall.
        scale = jnp.minimum(memo.sensitivity, 1000 * state.rounding / eps)
        size = problem.metric.norm(state.x)
        scale *= jnp.maximum(1, memo.least_size / jnp.where(size > 0, size, jnp.inf))
        # ∇f is large where a constraint holds x back; it earns only an allowance for rounding.
        relative = tol * scale + jnp.minimum(tol, eps**0.75) * slope
        return atol + jnp.where(memo.growth.has_ended(size, state), relative, 0)


class KnownValue(StoppingRule):
    """Stop when φ(x) − φ* ≤ atol + tol·(φ(x₀) − φ*), the rule of the paper's Section 6."""

    optimal_value: Scalar
    tol: Scalar
    atol: Scalar

    def requirements(self) -> Iterable[Requirement]:
        yield inputs.finite("optimal_value", self.optimal_value)
        yield inputs.finite_non_negative("tol", self.tol)
        yield inputs.finite_non_negative("atol", self.atol)

    def init(self, problem: Problem, state: State) -> Check:
        gap = self._gap(state)
        limit = jnp.asarray(self.atol + self.tol * gap, gap.dtype)
        status = first_status((gap <= limit, Status.CONVERGED))
        return Check(gap, status, Counts.zero(), (limit, Plateau.at(state)))

    def update(self, problem: Problem, state: State, check: Check, num_steps: Array) -> Check:
        gap, (limit, plateau) = self._gap(state), check.memo
        plateau = plateau.after(state, gap)
        slope = problem.metric.dual_norm(state.oracle.grad, unit=state.L)
        status = first_status(
            (gap <= limit, Status.CONVERGED),
            (plateau.reached(state, slope, num_steps), Status.STALLED),
        )
        return Check(gap, status, check.counts, (limit, plateau))

    def _gap(self, state: State) -> Array:
        return state.value - jnp.asarray(self.optimal_value, state.value.dtype)
