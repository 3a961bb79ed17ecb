"""The stopping rule of `minimize`: a Newton step would change almost nothing."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, hessian, inputs, tree
from jaxcomp.core.inputs import Requirement
from jaxcomp.core.method import State
from jaxcomp.core.newton import Newton, Request, level_of, small_residual
from jaxcomp.core.problem import Problem
from jaxcomp.core.solution import Counts, Status
from jaxcomp.core.stopping import UNDECIDED, Check, Plateau, StoppingRule, first_status
from jaxcomp.core.struct import Struct, static
from jaxcomp.core.tree import PyTree, Scalar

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
        receding: whether it found φ lower still, further out.
        best: the lowest φ, predicted gain and relative step that any test saw.
        futile: the tests since one of those improved.
    """

    start: _Start
    plateau: Plateau
    below: Array
    beyond: Array
    passed: Array
    receding: Array
    best: Array
    futile: Array


class NearMinimum(StoppingRule):
    """Converged when a Newton step would lower φ by under tol·|φ|, and move no variable by more
    than √tol of its size. Neither depends on the units of any variable.

    The test is dear, so `update` asks for it only once the residual is small or has stopped falling.
    The solve goes on until a relative change of `tol` in x could explain the residual.

    Attributes:
        guided: whether the method takes the Newton steps, and asks for tests of its own accord.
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
        start = _Start(state.value, state.residual, sizes, norm)
        memo = _Memo(
            start,
            Plateau.at(state),
            never,
            _far(start),
            no,
            no,
            jnp.stack([never] * 3),
            jnp.int32(0),
        )
        return self.update(problem, state, Check(never, no, Counts.zero(), memo), jnp.int32(0))

    def update(self, problem: Problem, state: State, check: Check, num_steps: Array) -> Check:
        memo, tol = check.memo, self._tol(state)
        # The residual to reach hides no gain, whatever the curvature, unless rounding forbids.
        level = level_of(state.value, memo.start.value - state.value, tol)
        metric = (state.view(problem) if self.guided else problem).metric
        goal = jnp.minimum(
            tol, small_residual(tol, level / (state.L * metric.squared_norm(state.x))) / 2
        )
        if hessian.is_dense(problem, state.x):
            # A method that will take an exact Newton step can be tested sooner.
            due = _is_within(state, tol**0.75 if self.guided else tol) | (memo.passed & self.guided)
        else:
            due = _is_within(state, jnp.maximum(goal, jnp.minimum(tol, 16 * tree.epsilon(tol))))
        due |= state.residual <= tol**2 * memo.start.residual
        due &= state.residual + state.rounding <= memo.below
        if not self.guided:
            memo = memo.replace(plateau=memo.plateau.after(state))
            slope = problem.metric.dual_norm(state.oracle.grad, unit=state.L)
            stuck = memo.plateau.reached(state, slope, num_steps)
            memo = memo.replace(futile=jnp.where(stuck, _PATIENCE, memo.futile * 0))
            due |= stuck | (problem.metric.norm(state.x) > memo.beyond)
        atol = jnp.asarray(self.atol, tol.dtype)
        small = (state.residual + state.rounding <= atol) & (atol > 0)
        done = small | (memo.passed & _is_within(state, goal))
        status = first_status((done, Status.CONVERGED), (due, UNDECIDED))
        return Check(state.residual, status, check.counts, memo)

    def judge(
        self, problem: Problem, state: State, check: Check, request: Request, newton: Newton
    ) -> Check:
        memo, tol, eps = check.memo, self._tol(state), tree.epsilon(state.x)
        D, value = newton.scales.diagonal, abs(state.value)
        # A variable that ends at zero has no size of its own.
        sizes = tree.add_scaled(newton.scales.sizes, tol**1.5, memo.start.sizes)
        gain = newton.gain + newton.doubt
        allowed = tol * jnp.maximum(value, tol * request.fall)  # A minimum of zero has no size.
        level = gain <= allowed
        moved = _largest_ratio(newton.step, sizes)
        alone = jax.tree.map(
            jnp.abs, tree.divide(newton.slope, D)
        )  # each variable's own Newton step
        shares = jax.tree.map(
            lambda r, d: jnp.sqrt(r) * jnp.sqrt(jnp.maximum(r, abs(d))), alone, newton.step
        )
        share = _largest_ratio(shares, sizes)

        seen = jnp.stack([state.value, newton.gain, moved])
        margin = jnp.stack([16 * eps * value, newton.gain, moved])
        better = (seen + margin < memo.best) & (newton.solved | (jnp.arange(3) == 0))
        futile = jnp.where(jnp.any(better) & self.guided, 0, memo.futile + self.guided)
        stuck = futile >= _PATIENCE

        # Where nothing more is gained, what rounding x to the dtype costs is allowed for.
        size = tree.norm(tree.multiply(state.x, jax.tree.map(jnp.sqrt, D)))
        rounding = 8 * eps * (size + jnp.sqrt(value))
        blurred = jax.tree.map(lambda s, d: s + rounding * jax.lax.rsqrt(d * tol), sizes, D)
        limited = (level | (gain <= rounding**2)) & (_largest_ratio(shares, blurred) <= tol**0.5)
        passed = level & (share <= tol**0.5)
        if self.guided and hessian.is_dense(problem, state.x):
            passed &= (moved <= tol**0.5) | (share <= tol)
        passed |= (
            (futile > 0) & limited & (stuck | (_largest_ratio(newton.step, blurred) <= tol**0.5))
        )
        passed &= (newton.solved | stuck) & ((tol >= eps) | (newton.gain == 0))

        norm = problem.metric.norm(state.x)
        away = norm > _far(memo.start)
        fading = (newton.gain <= allowed) & newton.solved & (moved > tol**0.5)
        receding = control.when(
            away | fading,
            lambda: _recedes(problem, state, newton, memo.start, away),
            jnp.asarray(False),
        )
        passed &= ~receding
        # A method that takes the step ends after it, unless x₀ was already the answer.
        first = memo.best[0] == jnp.inf
        settled = memo.passed | (futile > 0) | (moved <= eps)
        settled |= (
            first & (moved <= tol) if self.guided else _is_within(state, tol) | (moved <= tol)
        )
        status = first_status(
            (passed & settled, Status.CONVERGED),
            (receding & ~away, Status.NO_MINIMUM),
            (stuck & _is_rounding(problem, state, newton), Status.STALLED),
            (stuck, Status.LINE_SEARCH_FAILED),
        )
        below = (state.residual + state.rounding) * jnp.where(passed, tol**0.5, 0.1)
        again = (level & newton.solved & (passed | hessian.is_dense(problem, state.x))) | (
            newton.counts.prox == 0
        )
        memo = memo.replace(
            below=jnp.where(again & self.guided, jnp.inf, below),
            beyond=jnp.maximum(memo.beyond, 1000 * norm),
            passed=passed,
            receding=receding,
            best=jnp.where(better, seen, memo.best),
            futile=futile,
        )
        return Check(check.residual, status, check.counts.plus(f=away | fading), memo)

    def explain(self, problem: Problem, state: State, check: Check, status: Array) -> Array:
        start, norm = check.memo.start, problem.metric.norm(state.x)
        overflow = jnp.maximum(norm**2, -state.value) > float(jnp.finfo(norm.dtype).max) ** 0.8
        ran_away = (
            (norm > _far(start)) & (state.value < start.value) & (check.memo.receding | overflow)
        )
        passed = check.memo.passed & (status == Status.MAX_STEPS.value)
        status = jnp.where(passed, Status.CONVERGED.value, status)
        return jnp.where(
            ran_away & (status != Status.CONVERGED.value), Status.NO_MINIMUM.value, status
        )

    def _tol(self, state: State) -> Array:
        return jnp.asarray(self.tol, state.residual.dtype)


def _is_within(state: State, tol: Array) -> Array:
    """Whether a relative change of `tol` in x could explain the residual."""
    return state.residual + state.rounding <= tol / tree.epsilon(state.x) * state.rounding


def _largest_ratio(step: PyTree, sizes: PyTree) -> Array:
    return tree.max_abs(jax.tree.map(lambda d, s: jnp.where(d == 0, 0, abs(d) / s), step, sizes))


def _far(start: _Start) -> Array:
    """The ‖x‖ beyond which x may be running away."""
    return 1e4 * start.norm


def _recedes(problem: Problem, state: State, newton: Newton, start: _Start, away: Array) -> Array:
    """Whether φ is lower further out.

    That is where the coordinates that ran `away` are twice as large, or else along the Newton step,
    at a few times the size of x.
    """
    x, step, D = state.x, newton.step, newton.scales.diagonal
    weighted = tree.multiply(x, D)
    reach = 4 * jnp.sqrt(tree.inner(weighted, x) / tree.inner(tree.multiply(step, D), step))
    large = jax.tree.map(
        lambda x, b: jnp.where(abs(x) * jnp.sqrt(b) > 100 * start.norm, x, 0),
        x,
        problem.metric.entries(x),
    )
    far = tree.add(x, tree.where(away, large, tree.scale(reach, step)))
    psi = problem.psi(far)
    lower = problem.smooth(far) + psi < state.value
    # A penalty that grows will win in the end, however slight it is.
    return lower & (away | ((tree.inner(weighted, step) > 0) & (psi <= problem.psi(x))))


def _is_rounding(problem: Problem, state: State, newton: Newton) -> Array:
    """Whether rounding, rather than a kink or a wrong gradient, explains why a solve is stuck."""
    eps, scales, norm = tree.epsilon(state.x), newton.scales, problem.metric.dual_norm
    terms = jax.tree.map(
        lambda s, d: d * s + jnp.sqrt(d) * jnp.sqrt(abs(state.value)), scales.sizes, scales.diagonal
    )
    return norm(newton.slope) <= eps ** (2 / 3) * (norm(terms) + norm(state.oracle.grad))
