"""The stopping rule of `minimize`: a Newton step would gain almost nothing."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import inputs, tree
from jaxcomp.core.inputs import Requirement
from jaxcomp.core.method import State
from jaxcomp.core.problem import Problem
from jaxcomp.core.solution import Counts, Status
from jaxcomp.core.stopping import UNDECIDED, Check, Plateau, StoppingRule, first_status
from jaxcomp.core.struct import Struct, static
from jaxcomp.core.tree import PyTree, Scalar
from jaxcomp.newton import recession, verdict
from jaxcomp.newton.evidence import Evidence, Progress
from jaxcomp.newton.hessian import is_dense
from jaxcomp.newton.step import Newton, Request
from jaxcomp.newton.verdict import Origin


class _Start(Origin):
    """Also the residual at x₀."""

    residual: Array

    @staticmethod
    def at(problem: Problem, state: State, residual: Array, step: Array) -> "_Start":
        return _Start(state.value, jnp.maximum(problem.metric.norm(state.x), step), residual)


class _Memo(Struct):
    """What the rule has learnt.

    Attributes:
        below: the residual under which another test is worth its cost.
        beyond: the ‖x‖ above which one is, under a method that asks for none.
        passed: whether the last test was passed.
        receding: whether it found signs that φ has no minimum.
    """

    start: _Start
    progress: Progress
    plateau: Plateau | None
    below: Array
    beyond: Array | None
    passed: Array
    receding: Array


class NearMinimum(StoppingRule):
    """Converged when a Newton step would lower φ by less than `tol`, in all and in each variable.

    The test is dear, so `update` asks for it only when the residual is small or no longer falls.
    Once it is passed, x is polished until a relative change of `tol` could explain the residual.

    Attributes:
        guided: whether the method takes the Newton steps, and asks for them of its own accord.
            Its first one measures the start.
    """

    tol: Scalar
    atol: Scalar
    guided: bool = static(default=False)

    def requirements(self) -> Iterable[Requirement]:
        yield inputs.finite_non_negative("tol", self.tol)
        yield inputs.finite_non_negative("atol", self.atol)

    def init(self, problem: Problem, state: State) -> Check:
        never, no = jnp.full_like(state.value, jnp.inf), jnp.asarray(False)
        if self.guided:
            start = _Start.at(problem, state, jnp.zeros_like(never), jnp.zeros_like(never))
            plateau, beyond = None, None
        else:
            start = _Start.at(problem, state, state.residual, state.residual / state.L)
            plateau, beyond = Plateau.at(state), verdict.FAR * start.norm
        memo = _Memo(start, Progress.at(state.value), plateau, never, beyond, no, no)
        return self.update(problem, state, Check(never, no, Counts.zero(), memo), jnp.int32(0))

    def update(self, problem: Problem, state: Any, check: Check, num_steps: Array) -> Check:
        memo, residual = check.memo, state.residual + state.rounding
        tol = jnp.asarray(self.tol, residual.dtype)
        goal = self._goal(problem, state, tol)
        if not self.guided:  # The first L is rough, and must not keep a warm start from its test.
            goal *= jnp.where(num_steps == 0, 64, 1)
        small = residual <= goal / tree.epsilon(state.x) * state.rounding
        # Near a minimum at the origin, or with none at all, the residual never is small against x.
        due = (small | (residual <= goal * memo.start.residual)) & (residual <= memo.below)
        done = self._meets_atol(residual)
        if self.guided:
            done |= memo.passed & small
            due |= memo.passed | (num_steps == 0)
        else:
            # The first residual is for the measured L, and would hide the fall of a huge L0.
            plateau = tree.where(num_steps == 0, memo.plateau, memo.plateau.after(state))
            slope = problem.metric.dual_norm(state.oracle.grad, unit=state.L)
            stuck = plateau.reached(state, slope, num_steps)
            memo = memo.replace(plateau=plateau, progress=memo.progress.ended(stuck))
            due |= stuck | (problem.metric.norm(state.x) > memo.beyond)
        status = first_status((done, Status.CONVERGED), (due, UNDECIDED))
        return Check(state.residual, status, check.counts, memo)

    def _meets_atol(self, residual: Array) -> Array:
        atol = jnp.asarray(self.atol, residual.dtype)
        return (residual <= atol) & (atol > 0)

    def _goal(self, problem: Problem, state: Any, tol: Array) -> Array:
        """The residual to wait for, relative to L‖x‖.

        With no dense Hessian the test is dear, so wait for a residual too small to hide a gain.
        """
        if is_dense(problem, state.x):
            return tol
        metric = (state.view(problem) if self.guided else problem).metric
        error = tol / 2 * abs(state.value) / (state.L * metric.squared_norm(state.x))
        least = verdict.least_curvature(tol, state.counts.grad)
        harmless = verdict.harmless_slope(error, jnp.ones_like(tol), least)
        return jnp.fmin(jnp.maximum(harmless / 2, 16 * tree.epsilon(tol)), tol)

    def judge(
        self, problem: Problem, state: State, check: Check, request: Request, newton: Newton
    ) -> Check:
        memo, residual, is_first = check.memo, check.residual, check.counts.grad == 1
        start, progress, norm = memo.start, memo.progress, problem.metric.norm(state.x)
        if self.guided:
            residual = jnp.where(is_first, problem.metric.dual_norm(newton.slope), residual)
            step = problem.metric.norm(_first_step(newton, state.value))
            start = tree.where(is_first, _Start.at(problem, state, residual, step), start)
            progress = progress.after(state.value, newton)

        evidence = Evidence.of(request, newton)
        is_far = start.is_far(norm)
        signs = recession.signs(problem, state, evidence, start, memo.receding)
        passed = evidence.is_minimum(progress, is_far) & ~jnp.any(signs.found)
        passed &= ~(memo.receding & start.has_run_away(state.value, norm))

        # On an asymptote φ has ceased to depend on some combination of the variables.
        is_adrift = passed & newton.is_flat & start.is_far(norm / verdict.FAR)
        is_adrift &= abs(state.value) <= abs(start.value)  # Off a saddle, φ grows along with x.

        is_polished = evidence.is_stationary
        if self.guided:  # It takes the step that passed, unless x₀ was already the answer.
            is_polished = memo.passed | (is_polished & is_first)
        meets_atol = self._meets_atol(residual + state.rounding)
        status = verdict.status(
            is_minimum=(passed & (is_polished | progress.is_slow)) | meets_atol,
            has_no_minimum=is_adrift | (signs.levels_off & (memo.receding | progress.is_stuck)),
            is_stuck=progress.is_stuck,
            is_rounded=evidence.is_rounded(problem, state),
        )
        memo = memo.replace(
            start=start,
            progress=progress,
            below=(residual + state.rounding) / 10,
            beyond=None if self.guided else jnp.maximum(memo.beyond, verdict.FAR * norm),
            passed=passed,
            receding=jnp.any(signs.found),
        )
        return Check(residual, status, check.counts.plus(f=signs.values), memo)

    def explain(self, problem: Problem, state: State, check: Check, status: Array) -> Array:
        memo = check.memo
        has_run_away = memo.start.has_run_away(state.value, problem.metric.norm(state.x))
        return verdict.final_status(status, memo.passed, memo.receding | has_run_away)


def _first_step(newton: Newton, value: Array) -> PyTree:
    """How far each variable may be expected to move: by its slope, or off a saddle."""

    def length(slope: Array, curvature: Array) -> Array:
        return jnp.maximum(abs(slope) / curvature, jnp.sqrt(abs(value) / curvature))

    return jax.tree.map(length, newton.slope, newton.scales.diagonal)
