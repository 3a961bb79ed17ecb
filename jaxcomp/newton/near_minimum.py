"""The stopping rule of `minimize`: a Newton step would gain almost nothing."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import inputs, tree
from jaxcomp.core.inputs import Requirement
from jaxcomp.core.method import State
from jaxcomp.core.metric import Measured
from jaxcomp.core.problem import Problem
from jaxcomp.core.solution import Counts, Status
from jaxcomp.core.stopping import UNDECIDED, Check, Plateau, StoppingRule, first_status
from jaxcomp.core.struct import Struct, static
from jaxcomp.core.tree import PyTree, Scalar
from jaxcomp.newton import hessian, recession
from jaxcomp.newton.step import Newton, Request, level_of, small_residual

_RUNAWAY = 1e4  # the growth of ‖x‖ at which φ may be unbounded below
_PATIENCE = 8  # Newton steps in a row that achieve nothing, after which a solve is stuck


def default_tolerance(x: PyTree) -> float:
    """The `tol` that `minimize` uses when given none."""
    return 1e-8 if tree.real_dtype(x).itemsize == 8 else 4e-6


class _Start(Struct):
    """What the rule remembers of x₀.

    Attributes:
        sizes: |x₀|, capped at 1 so that a far start loosens nothing.
        norm: ‖x₀‖, or the length of the first step if that is more.
    """

    value: Array
    residual: Array
    sizes: PyTree
    norm: Array


class _Memo(Struct):
    """What the rule has learnt.

    Attributes:
        below: the residual under which another test is worth its cost.
        beyond: the ‖x‖ above which one is.
        passed: whether the last test was passed.
        receding: whether it found signs that φ has no minimum.
        best: the lowest φ, predicted gain and relative step that any test saw.
        last: φ at the last test.
        futile: the tests since one of those improved, but for those where φ clearly fell.
        doubt: the largest `Newton.doubt` since then.
    """

    start: _Start
    plateau: Plateau | None
    below: Array
    beyond: Array
    passed: Array
    receding: Array
    doubt: Array
    best: Array
    last: Array
    futile: Array


class NearMinimum(StoppingRule):
    """Converged when a Newton step would lower φ by less than `tol`, in all and in each variable.

    In all, that is relative to |φ|. A variable's share is relative to what moving it by its own
    size would cost, so that no block of variables hides behind a larger one. Neither has any units.

    The test is dear, so `update` asks for it only when the residual is small or no longer falls. A
    solve that has passed goes on until a relative change of `tol` in x could explain the residual.

    Attributes:
        guided: whether the method takes the Newton steps, and asks for them of its own accord.
    """

    tol: Scalar
    atol: Scalar
    guided: bool = static(default=False)

    def requirements(self) -> Iterable[Requirement]:
        yield inputs.finite_non_negative("tol", self.tol)
        yield inputs.finite_non_negative("atol", self.atol)

    def init(self, problem: Problem, state: State) -> Check:
        sizes = jax.tree.map(lambda leaf: jnp.minimum(abs(leaf), 1), state.x)
        norm = jnp.maximum(problem.metric.norm(state.x), state.residual / state.L)
        never, no = jnp.full_like(state.value, jnp.inf), jnp.asarray(False)
        memo = _Memo(
            start=_Start(state.value, state.residual, sizes, norm),
            plateau=None if self.guided else Plateau.at(state),
            below=never,
            beyond=_RUNAWAY * norm,
            passed=no,
            receding=no,
            doubt=jnp.zeros_like(never),
            best=jnp.stack([never] * 3),
            last=state.value,
            futile=jnp.int32(0),
        )
        return self.update(problem, state, Check(never, no, Counts.zero(), memo), jnp.int32(0))

    def update(self, problem: Problem, state: Any, check: Check, num_steps: Array) -> Check:
        memo, tol = check.memo, jnp.asarray(self.tol, state.residual.dtype)
        level = level_of(state.value, memo.start.value - state.value, tol)
        metric = (state.view(problem) if self.guided else problem).metric
        ratio = level / (state.L * metric.squared_norm(state.x))
        goal = jnp.minimum(tol, small_residual(tol, ratio) / 2)
        if not hessian.is_dense(problem, state.x):
            # Trials reach the goal sooner than Hessian products would, if rounding lets them.
            due = _is_within(state, jnp.clip(16 * tree.epsilon(tol), goal, tol))
        else:
            # An exact Newton step squares the error, so a method that takes it need not wait as
            # long. Nor need a warm start, whose residual is a rough one.
            early = self.guided | (num_steps == 0)
            due = _is_within(state, jnp.where(early, tol**0.75, tol)) | (self.guided & memo.passed)
        # Near a minimum at the origin, or with none at all, the residual never is small against x.
        due |= (state.residual <= tol * memo.start.residual) & (
            abs(state.value) <= tol**0.5 * level
        )
        due |= state.residual <= tol**2 * memo.start.residual
        due &= state.residual + state.rounding <= memo.below
        atol = jnp.asarray(self.atol, tol.dtype)
        done = (state.residual + state.rounding <= atol) & (atol > 0)
        if self.guided:
            done |= memo.passed & _is_within(state, goal)
        else:
            # The first residual is for the measured L, and would hide the fall of a huge L0.
            plateau = tree.where(num_steps == 0, memo.plateau, memo.plateau.after(state))
            slope = problem.metric.dual_norm(state.oracle.grad, unit=state.L)
            stuck = plateau.reached(state, slope, num_steps)
            memo = memo.replace(plateau=plateau, futile=_PATIENCE * jnp.int32(stuck))
            due |= stuck | (problem.metric.norm(state.x) > memo.beyond)
        status = first_status((done, Status.CONVERGED), (due, UNDECIDED))
        return Check(state.residual, status, check.counts, memo)

    def judge(
        self, problem: Problem, state: State, check: Check, request: Request, newton: Newton
    ) -> Check:
        memo, tol, eps = check.memo, request.tol, tree.epsilon(state.x)
        exact = self.guided and hessian.is_dense(problem, state.x)
        # A variable that ends at zero has no size of its own, and nor has a minimum of zero.
        sizes = tree.add_scaled(newton.scales.sizes, tol**1.5, memo.start.sizes)
        # Where the curvature vanishes at the minimum, the model predicts as little as half.
        allowed = tol / 2 * jnp.maximum(abs(state.value), tol * request.fall)
        gain, (moved, share) = abs(newton.gain) + newton.doubt, _relative(newton, sizes)
        root = jax.tree.map(jnp.sqrt, newton.scales.diagonal)
        weight = tree.norm(tree.multiply(sizes, root))
        fair = jnp.fmin(tol**0.5, jnp.sqrt(allowed * tree.real_size(state.x)) / weight)
        passed = (gain <= allowed) & (share <= fair)
        if exact:  # Long steps of little gain are cheap to follow.
            passed &= (moved <= tol**0.5 / 4) | (share <= tol)

        seen = jnp.stack([state.value, newton.gain, moved])
        margin = jnp.stack([16 * eps * abs(state.value), newton.gain, moved])
        better = (seen + margin < memo.best) & (newton.solved | (jnp.arange(3) == 0))
        # A method that has let φ rise may need many good steps to regain its best.
        idle = ~(state.value + eps**0.5 * abs(state.value) < memo.last)
        futile = jnp.where(jnp.any(better), 0, memo.futile + idle) if self.guided else memo.futile
        stuck = futile >= _PATIENCE

        # Where nothing more is gained, what it costs to round x to the dtype is allowed for.
        size = tree.norm(tree.multiply(state.x, root))
        rounding = 8 * eps * (size + jnp.sqrt(abs(state.value)))
        blurred = jax.tree.map(lambda s, r: s + rounding / (r * tol**0.5), sizes, root)
        small = jnp.where(stuck, *_relative(newton, blurred)[::-1]) <= tol**0.5
        small &= (futile > 3) | (share <= jnp.maximum(fair, 16 * eps))
        # Not so if x has run so far that its rounding costs more than φ ever fell.
        norm = problem.metric.norm(state.x)
        far = norm > _RUNAWAY * memo.start.norm
        small &= ~far | (rounding**2 <= request.height)
        # A slope of mere noise can be small by luck, so earlier doubts count too.
        worst = jnp.maximum(gain, memo.doubt)
        passed |= (futile > 0) & small & (worst <= jnp.maximum(allowed, rounding**2))
        passed &= (newton.solved | stuck) & ((tol >= eps) | (newton.gain == 0)) & (size < jnp.inf)

        long = newton.solved & (moved > tol**0.5)
        faded = jnp.minimum(newton.gain, abs(state.value)) <= tol * request.height
        suspect = jnp.stack([far, long & faded, long & (newton.gain <= allowed)])
        # Only a sign that was once seen outright has the benefit of the doubt.
        terms = jnp.where(memo.receding, 32 * request.height, 0)
        large = _RUNAWAY**0.5 * memo.start.norm
        signs = recession.signs(problem, state, newton, suspect, large, terms)
        passed &= ~jnp.any(signs) & ~(memo.receding & _has_run_away(problem, state, memo.start))

        # By how much the residual exceeds what a relative change of `tol` could explain.
        excess = tree.norm(tree.divide(newton.slope, root)) / weight / (4 * tol)
        settled = memo.passed | (futile > 0) | (moved <= eps)
        if self.guided:  # It ends after the step, unless x₀ was already the answer.
            settled |= (memo.best[0] == jnp.inf) & ~(excess > 1) & (moved <= 64 * tol)
            again = passed | (exact & newton.solved & (gain <= allowed)) | jnp.any(signs[1:])
            cut = jnp.where(again | (request.budget == 0), 0, 10)
        else:
            settled |= ~(excess > 1)
            cut = jnp.where(passed, 2 * excess, jnp.where(jnp.any(signs), 1, 10))
        status = first_status(
            (passed & settled, Status.CONVERGED),
            (jnp.any(signs[1:]) & (memo.receding | stuck), Status.NO_MINIMUM),
            (stuck & _is_rounding(problem, state, newton), Status.STALLED),
            (stuck, Status.LINE_SEARCH_FAILED),
        )
        memo = memo.replace(
            below=jnp.where(cut > 0, (state.residual + state.rounding) / cut, jnp.inf),
            beyond=jnp.maximum(memo.beyond, _RUNAWAY * norm),
            passed=passed,
            receding=jnp.any(signs),
            doubt=jnp.maximum(newton.doubt, jnp.where(futile > 0, memo.doubt, 0)),
            best=jnp.where(better, seen, memo.best),
            last=state.value,
            futile=futile,
        )
        return Check(check.residual, status, check.counts.plus(f=3 * jnp.any(suspect)), memo)

    def explain(self, problem: Problem, state: State, check: Check, status: Array) -> Array:
        memo = check.memo
        converged = (status == Status.CONVERGED.value) | (
            memo.passed & (status == Status.MAX_STEPS.value)
        )
        return first_status(
            (converged, Status.CONVERGED),
            (memo.receding | _has_run_away(problem, state, memo.start), Status.NO_MINIMUM),
            (True, status),
        )


def _has_run_away(problem: Problem, state: State, start: _Start) -> Array:
    """Whether φ has fallen, and x has grown, until either is about to overflow."""
    norm = problem.metric.norm(state.x)
    huge = jnp.maximum(norm**2, -state.value) > float(jnp.finfo(norm.dtype).max) ** 0.8
    return huge & (norm > _RUNAWAY * start.norm) & (state.value < start.value)


def _is_within(state: State, tol: Array) -> Array:
    """Whether a relative change of `tol` in x could explain the residual."""
    return state.residual + state.rounding <= tol / tree.epsilon(state.x) * state.rounding


def _relative(newton: Newton, sizes: PyTree) -> tuple[Array, Array]:
    """Over all variables, the largest step, and root of a share of the gain, for their `sizes`.

    A share is slope times step, or what moving that variable alone would gain if that is more.
    """

    def share(slope: Array, step: Array, curvature: Array) -> Array:
        alone = abs(slope) / curvature
        return jnp.sqrt(alone) * jnp.sqrt(jnp.maximum(alone, abs(step)))

    def largest(moves: PyTree) -> Array:
        return tree.max_abs(
            jax.tree.map(lambda d, s: jnp.where(d == 0, 0, abs(d) / s), moves, sizes)
        )

    shares = jax.tree.map(share, newton.slope, newton.step, newton.scales.diagonal)
    return largest(newton.step), largest(shares)


def _is_rounding(problem: Problem, state: State, newton: Newton) -> Array:
    """Whether rounding, rather than a kink or a wrong gradient, explains why a solve is stuck."""
    eps, scales, norm = tree.epsilon(state.x), newton.scales, problem.metric.dual_norm
    # A prox rounds its result at the scale of the metric that it takes.
    pull = Measured.of(problem.penalty, scales.diagonal).apply(scales.sizes)
    level = jnp.sqrt(abs(state.value))
    terms = jax.tree.map(lambda p, d: p + jnp.sqrt(d) * level, pull, scales.diagonal)
    return norm(newton.slope) <= eps ** (2 / 3) * (norm(terms) + norm(state.oracle.grad))
