"""When a solve has converged, and when it cannot."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import inputs, tree
from jaxcomp.core.inputs import Checked, Requirement
from jaxcomp.core.method import State
from jaxcomp.core.problem import Problem
from jaxcomp.core.solution import Counts, Status
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import Scalar

RUNNING, UNDECIDED = -1, -2


class Check(Struct):
    """A stopping rule's finding about a state.

    Attributes:
        residual: the quantity that the rule watches.
        status: a `Status`, `RUNNING`, or `UNDECIDED`.
        counts: the oracle calls that the rule itself has made.
        memo: whatever else the rule carries along.
    """

    residual: Array
    status: Array
    counts: Counts
    memo: Any


class StoppingRule(Checked):
    """Decides whether a solve has converged or is stuck. The driver owns the limits."""

    def init(self, problem: Any, state: Any) -> Check:
        """The finding at the start."""
        raise NotImplementedError

    def update(self, problem: Any, state: Any, check: Check, num_steps: Array) -> Check:
        """The finding after an accepted step; after a rejected one the result is discarded."""
        raise NotImplementedError

    def judge(self, problem: Any, state: Any, check: Check, request: Any, newton: Any) -> Check:
        """The finding, given the Newton step from x. A rule asks for it by being `UNDECIDED`."""
        return check

    def explain(self, problem: Any, state: Any, check: Check, status: Array) -> Array:
        """The status of a finished solve, or a more telling one."""
        return status


def first_status(*cases: tuple[Any, Any]) -> Array:
    """The status of the first (condition, status) pair that holds, else `RUNNING`."""
    result = jnp.int32(RUNNING)
    for condition, status in reversed(cases):
        result = jnp.where(condition, jnp.int32(status), result)
    return result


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
