"""When the solve of a sum has converged, should change its method, or cannot succeed."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, inputs, tree
from jaxcomp.core.inputs import Requirement
from jaxcomp.core.solution import Counts
from jaxcomp.core.stopping import UNDECIDED, Check, StoppingRule, first_status
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import Scalar
from jaxcomp.newton import verdict
from jaxcomp.newton.hessian import Hessian
from jaxcomp.newton.verdict import Origin
from jaxcomp.splitting import certificate
from jaxcomp.splitting.problem import Split
from jaxcomp.splitting.state import SplitState
from jaxcomp.splitting.system import is_factored

_FIRST_RUN = 8  # primal-dual iterations, after which each doubling of their number
_PROGRESS = 100, 3  # must lower the error by this factor, if ADMM can factorise and if not
_PATIENCE = 100, 400  # steps of ADMM that gain nothing: next to a solution, and elsewhere
_POLISH = 6  # further steps of ADMM after the test is passed, while x is not right to `tol`
# By the dtype's bits, the share of φ that rounding x may cost a converged solve, at kinks of g.
_COARSEST = {32: 6e-4, 64: 2e-5}
_FAR = 1000.0  # times x, where φ is looked at if it has all but vanished


class Memo(Struct):
    """What the rule has learnt.

    Attributes:
        origin: φ(x₀), and the largest ‖x‖ in the first two iterations.
        first_size: the size of x₀ and of the slope there.
        best: the least error so far.
        mark: that, at the last doubling of the primal-dual method's iterations.
        lowest: the lowest φ, when it last fell clearly.
        idle: the iterations since either improved.
        is_slow: whether ADMM should take over.
        below: the slope under which another Newton step is worth its cost.
        passed, passes: whether the last iterate passed the test, and how many have.
        stiffness: the factor on ρ in 𝓛. A nonconvex f needs enough of it.
        at_saddle: whether 𝓛 curved downwards in the last test.
    """

    origin: Origin
    first_size: Array
    best: Array
    mark: Array
    lowest: Array
    idle: Array
    is_slow: Array
    below: Array
    passed: Array
    passes: Array
    stiffness: Array
    at_saddle: Array


class SmallBound(StoppingRule):
    """Converged when the `certificate` puts φ within `tol` of a minimum, and x is feasible.

    Each row's and each variable's own residual must be small too, so none hides behind the others.
    """

    tol: Scalar
    atol: Scalar

    def requirements(self) -> Iterable[Requirement]:
        yield inputs.finite_non_negative("tol", self.tol)
        yield inputs.finite_non_negative("atol", self.atol)

    def init(self, split: Split, state: SplitState) -> Check:
        never, no, zero = jnp.full_like(state.L, jnp.inf), jnp.asarray(False), jnp.int32(0)
        norm, one = tree.norm(state.x), jnp.ones_like(never)
        memo = Memo(
            Origin(never, norm), never, never, never, never, zero, no, never, no, zero, one, no
        )
        finite = tree.all_finite(state.point)
        return Check(jnp.where(finite, 0 * one, jnp.nan), jnp.int32(UNDECIDED), Counts.zero(), memo)

    def update(self, split: Split, state: SplitState, check: Check, num_steps: Array) -> Check:
        """`UNDECIDED` asks for `examine`, or for a step of ADMM."""
        memo, now, norm = check.memo, state.residuals, tree.norm(state.x)
        start = (now.value, now.size + now.slope), (memo.origin.value, memo.first_size)
        first_value, first_size = tree.where(memo.origin.value == jnp.inf, *start)
        first_norm = jnp.maximum(memo.origin.norm, jnp.where(num_steps <= 1, norm, 0))
        memo = memo.replace(origin=Origin(first_value, first_norm), first_size=first_size)
        bound = now.slack + now.slope**2 / 2
        error = bound + now.violation * (self._height(state) + self._asked(state, memo))
        better = error < 0.9 * memo.best
        fell = now.value < memo.lowest - tree.epsilon(norm) ** 0.5 * abs(now.value)
        best = jnp.where(better, error, memo.best)
        doubled = (num_steps >= _FIRST_RUN) & (num_steps & (num_steps - 1) == 0) & ~state.by_admm
        is_slow = doubled & ~(_PROGRESS[not is_factored(split, state.x)] * best < memo.mark)
        is_slow |= ~state.by_admm & memo.origin.is_far(norm)
        memo = memo.replace(
            best=jnp.where(is_slow | (num_steps == 0), jnp.inf, best),
            mark=jnp.where(doubled, best, memo.mark),
            lowest=jnp.where(fell, now.value, memo.lowest),
            idle=jnp.where(better | fell | ~state.by_admm, 0, memo.idle + 1),
            is_slow=memo.is_slow | is_slow,
        )
        wanted = self._is_due(state, memo) | memo.is_slow
        return Check(bound, first_status((wanted, UNDECIDED)), check.counts, memo)

    def examine(self, split: Split, state: SplitState, check: Check, H: Hessian) -> Check:
        """The finding with the Newton step on 𝓛, if that is due."""
        memo, now, units, eps = check.memo, state.residuals, state.units, tree.epsilon(state.x)
        tol, allowed = self.tolerance(state), self._allowed(state, memo)
        is_due, scale = self._is_due(state, memo), now.size + now.force
        near = (now.error <= eps ** (1 / 3)) & (now.slope <= eps ** (1 / 3) * scale)
        # Far enough away, any slope is within the rounding of x.
        near &= (now.value <= memo.origin.value) | (check.residual < abs(now.value))
        stuck = memo.idle > jnp.where(near, *_PATIENCE)

        def test() -> tuple[Check, Array]:
            rho, room = tree.scale(memo.stiffness, units.rho), allowed - now.slack
            most = jnp.where(stuck, jnp.maximum(room, self._noise(state)), room)
            run, share = certificate.newton_gain(split, state.point, H, units, rho, most, tol)
            passed = run.solved & ~run.is_indefinite & (run.gain <= room) & (share <= jnp.sqrt(tol))
            passed &= is_due
            learnt = memo.replace(
                below=jnp.where(state.by_admm, jnp.inf, now.slope / 2),
                passed=passed,
                passes=memo.passes + passed,
                stiffness=jnp.minimum(memo.stiffness * (1 + 15 * run.is_indefinite), eps**-0.5),
                at_saddle=run.is_indefinite,
            )
            counts = check.counts.plus(prox=2, hessian=run.products)
            bound = jnp.where(run.is_indefinite, check.residual, now.slack + run.gain)
            settled = (jnp.maximum(share, now.error) <= 4 * tol) & (
                bound <= self._asked(state, memo)
            )
            settled |= learnt.passes > _POLISH
            return Check(bound, check.status, counts, learnt), passed & (settled | ~state.by_admm)

        no = jnp.asarray(False)
        untested = check.replace(memo=memo.replace(passed=no, at_saddle=no))
        check, done = control.when(is_due | (stuck & near), test, (untested, no))
        origin, norm = memo.origin, tree.norm(state.x)
        far = origin.is_far(norm) & (now.value < memo.origin.value)
        refuted = control.when(
            state.by_admm & (now.violation > tol),
            lambda: certificate.is_infeasible(split, state.point, units),
            no,
        )
        has_run_away = origin.has_run_away(state.value, norm) | (stuck & far & ~near)
        is_unbounded = has_run_away & (now.violation <= jnp.minimum(tol, eps**0.75))
        # The bound must be of a Newton step: a small slope alone can be far from the answer.
        is_rounded = near & ~check.memo.at_saddle & (check.residual <= self._noise(state))
        is_hidden = done & (now.rounding > check.residual)
        status = verdict.status(
            is_minimum=done & self.can_show(state, check),
            has_no_minimum=is_unbounded | ((done | stuck) & self._levels_off(split, state, memo)),
            is_stuck=stuck | is_hidden,
            is_rounded=is_rounded | is_hidden,
            is_infeasible=refuted & ~is_hidden,
        )
        return check.replace(status=status)

    def tolerance(self, state: SplitState) -> Array:
        """`tol` in the precision of the solve."""
        return jnp.asarray(self.tol, state.L.dtype)

    def _height(self, state: SplitState) -> Array:
        """|φ|, capped at (size + force)², so that a large constant in f cannot loosen `tol`."""
        return jnp.minimum(abs(state.value), (state.residuals.size + state.residuals.force) ** 2)

    def _asked(self, state: SplitState, memo: Memo) -> Array:
        """The error in φ that the caller accepts."""
        tol, fall = self.tolerance(state), abs(memo.origin.value - state.value)
        size = state.residuals.size + jnp.sqrt(tol) * memo.first_size
        error = verdict.allowed_error(tol, self._height(state), size, fall)
        return jnp.asarray(self.atol, tol.dtype) + error

    def _allowed(self, state: SplitState, memo: Memo) -> Array:
        """The same, or if that is more, what it costs to round x and y, or to evaluate φ there."""
        blur = verdict.rounding_error(state.residuals.size + state.residuals.force)
        rounding = blur * jnp.maximum(blur, jnp.sqrt(self._height(state)) / 32)
        is_possible = self.tolerance(state) >= tree.epsilon(state.x)
        return jnp.maximum(self._asked(state, memo), jnp.where(is_possible, rounding, 0))

    def _noise(self, state: SplitState) -> Array:
        """The most that rounding can explain of φ's error."""
        size = state.residuals.size + state.residuals.force
        return verdict.rounding_error(size) * size + state.residuals.rounding

    def can_show(self, state: SplitState, check: Check) -> Array:
        """Whether rounding, which a kink of g magnifies, leaves φ(x) near its minimum."""
        tol, now = self.tolerance(state), state.residuals
        cost = check.residual + now.rounding
        is_all = (abs(now.value) <= 2 * cost) & (
            cost <= tol * (now.size + check.memo.first_size) ** 2
        )
        coarsest = _COARSEST[jnp.finfo(tol.dtype).bits] * self._height(state)
        return (cost <= self._asked(state, check.memo) + coarsest) | is_all

    def _is_due(self, state: SplitState, memo: Memo) -> Array:
        now, tol, allowed = state.residuals, self.tolerance(state), self._allowed(state, memo)
        small = (now.slack <= 0.75 * allowed) & (now.slope**2 <= 4 * allowed)
        return (
            small
            & (now.slope <= memo.below)
            & (now.violation <= tol)
            & (now.error <= jnp.sqrt(tol))
        )

    def explain(self, split: Split, state: SplitState, check: Check, status: Array) -> Array:
        return verdict.final_status(status, check.memo.passed & self.can_show(state, check))

    def _levels_off(self, split: Split, state: SplitState, memo: Memo) -> Array:
        """Whether φ has all but vanished, and is lower still far beyond x, as for two classes."""
        x, fall = state.x, memo.origin.value - state.value
        faded = (abs(state.value) <= self.tolerance(state) * fall) & (tree.norm(x) > 0)

        def is_lower() -> Array:
            def moved(z: Array, change: Array, size: Array) -> Array:
                return z + jnp.where(
                    abs(change) > 4 * self.tolerance(state) * size, _FAR * change, 0
                )

            z = jax.tree.map(moved, state.point.z, split.linear(x), state.units.terms)
            f = split.problem.smooth(tree.scale(1 + _FAR, x))
            return f + jnp.sum(split.values(z)) < state.value

        return control.when(faded, is_lower, jnp.asarray(False))
