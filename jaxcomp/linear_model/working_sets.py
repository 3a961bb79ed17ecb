"""The engines for one problem: solve on the columns that matter, then check all of them.

Working sets come from a short ladder of fixed sizes, and a pass takes the smallest that will do.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomp.core import control, native, tree
from jaxcomp.core.struct import Struct
from jaxcomp.linear_model import policy
from jaxcomp.linear_model.engine import Engine, EngineState, Start, after_qr
from jaxcomp.linear_model.inner import active_set, qr
from jaxcomp.linear_model.inner.fista import FistaState, Momentum, descend
from jaxcomp.linear_model.inner.inverse_gram import ColumnProducts, Columns, Gram
from jaxcomp.linear_model.inner.work import Work
from jaxcomp.linear_model.lockstep import Lockstep
from jaxcomp.linear_model.policy import ACTIVE_SET, FISTA_FIRST, QR
from jaxcomp.linear_model.problem import Iterate, Lasso
from jaxcomp.operators.base import product
from jaxcomp.operators.dense import Dense

Pass = tuple[Iterate, Array, Work, Array]  # the new iterate, L, the work, and the next mode


class OnCPU(Engine):
    """FISTA until it has spent what `active_set` would, then that, and `qr` if that is in doubt.

    Attributes:
        products: for a member of a batch of small problems, which takes no columns out: those
            of its active-set method.
    """

    products: ColumnProducts | None = None

    def init(self, lasso: Lasso, start: Start) -> EngineState:
        # Along a path, what one point fell back on says little of the next.
        mode = jnp.where(start.mode == FISTA_FIRST, FISTA_FIRST, ACTIVE_SET)
        return super().init(lasso, start.replace(mode=mode))

    def step(self, lasso: Lasso, state: EngineState) -> EngineState:
        in_batch = self.products is not None
        sizes = (*(() if in_batch else lasso.A.working_sizes()), lasso.A.shape[1])
        support = jnp.count_nonzero(state.x).astype(np.int32)
        scores = None if in_batch else _scores(lasso, state.point)
        level = _level(lasso, scores, support, sizes)

        slots = policy.active_set_slots(lasso, in_batch) if policy.has_active_set(lasso) else 0
        possible = (support < slots) & (state.mode <= ACTIVE_SET)
        allowance = policy.break_even(lasso, support, jnp.asarray(sizes)[level])
        steps, fits = state.work.steps, policy.support_bound(lasso, state.x) < slots
        asked = (state.mode == QR) & policy.affords_qr(lasso, state.certificate, steps)
        by_qr = fits & (asked | ((state.mode < QR) & ~possible & (steps > policy.LAST_RESORT)))
        exact = by_qr | (possible & ((state.mode == ACTIVE_SET) | (steps >= allowance)))
        budget = jnp.where(possible, allowance - steps, 200 + steps)
        work = self.budget(state, jnp.where(exact, 2**30, budget))

        solvers: list[Callable[[], Pass]] = [
            functools.partial(self._descend, lasso, state, work, scores, size) for size in sizes
        ]
        if slots:
            solvers.append(functools.partial(self._solve, lasso, state, work, scores, slots))
            solvers.append(lambda: _by_qr(lasso, state, work, slots))
        index = jnp.where(exact, len(sizes) + jnp.int32(by_qr), level)
        point, L, work, mode = control.switch(index, solvers)
        after = self.after(lasso, state.replace(L=L, mode=mode), point, work, exact)

        # The inverse that `active_set` updates can be lost to rounding, and its correlations may be
        # too coarse to tell the support.
        now, before = after.certificate, state.certificate
        helped = (now.value < before.value - before.value_noise) | (now.gap < before.gap / 2)
        sure = policy.is_resolved(lasso, now) | ~policy.wants_exact(lasso, self.goal)
        sound = jnp.where(now.first_order_gap <= self.goal, sure, helped)
        mode = jnp.where(exact & ~by_qr & ~sound, QR, after.mode)
        is_due = (mode == QR) & (policy.support_bound(lasso, after.x) < slots)
        is_due &= policy.affords_qr(lasso, now, after.work.steps)
        return after.replace(mode=mode, is_settled=~is_due)

    def _descend(
        self, lasso: Lasso, state: EngineState, work: Work, scores: Array | None, size: int
    ) -> Pass:
        part = _WorkingSet.of(lasso, state.point, scores, size)
        begin = FistaState(part.point, Momentum.none(part.point), state.L, work)
        noise = state.certificate.noise
        fast = part.lasso.A.for_steps(part.lasso.norms, noise / tree.epsilon(noise))
        end = descend(part.lasso.replace(A=fast), begin, part.goal(state, self.goal), noise)
        return part.extend(lasso, end.point.x), end.L, end.work.spent(), state.mode

    def _solve(
        self, lasso: Lasso, state: EngineState, work: Work, scores: Array | None, slots: int
    ) -> Pass:
        solve = functools.partial(active_set.solve, slots=slots)

        def mode_after(end: active_set.Outcome) -> Array:
            doubtful = end.is_lost & policy.is_small(lasso)
            doubtful |= end.is_tied & policy.minds_ties(lasso)
            return jnp.where(doubtful, QR, ACTIVE_SET)

        if self.products is not None:
            data, point = active_set.ColumnData.of(lasso, state.certificate.noise), state.point
            end = solve(data, self.products, point.x, point.c, state.value, work)
            assert end.r is not None
            return Iterate(end.x, end.r, end.c), state.L, end.work, mode_after(end)

        m, n = lasso.A.shape
        assert isinstance(lasso.A, Dense)
        by_column = lasso.replace(A=lasso.A.by_column())
        part = _WorkingSet.of(by_column, state.point, scores, min(n, policy.ACTIVE_SET_COLUMNS))
        x, c, A = part.point.x, part.point.c, part.lasso.A
        assert isinstance(A, Dense)
        products: ColumnProducts = Columns(A, lasso.b)
        if m > native.LONGEST:
            gram = A.gram()
            products = Gram(gram, c + product(gram, x))
        data = active_set.ColumnData.of(part.lasso, state.certificate.noise)
        end = native.fused(solve, data, products, x, c, state.value, work)
        return part.extend(lasso, end.x), state.L, end.work.spent(), mode_after(end)


class OnAccelerator(Engine):
    """The passes of `Lockstep`, on working sets."""

    def init(self, lasso: Lasso, start: Start) -> EngineState:
        return self._lockstep(lasso).first_plan(lasso, super().init(lasso, start))

    def step(self, lasso: Lasso, state: EngineState) -> EngineState:
        engine, sizes = self._lockstep(lasso), (*lasso.A.working_sizes(), lasso.A.shape[1])
        scores = _scores(lasso, state.point)
        level = _level(lasso, scores, jnp.count_nonzero(state.x).astype(np.int32), sizes)
        solvers: list[Callable[[], Pass]] = [
            functools.partial(self._descend, lasso, state, scores, size) for size in sizes
        ]
        if engine.slots:
            solvers.append(lambda: _by_qr(lasso, state, self.budget(state), engine.slots))
        exact = state.mode == QR
        point, L, work, mode = control.switch(jnp.where(exact, len(sizes), level), solvers)
        state = self.after(lasso, state.replace(L=L, mode=mode), point, work, exact)
        return state.replace(is_settled=engine.is_settled(lasso, state) & (mode != QR))

    def _descend(self, lasso: Lasso, state: EngineState, scores: Array, size: int) -> Pass:
        engine, part = self._lockstep(lasso), _WorkingSet.of(lasso, state.point, scores, size)
        goal, last = part.goal(state, self.goal), self.budget(state, 200 + state.work.steps).limit

        def advance(carry: tuple[EngineState, Array]) -> tuple[EngineState, Array]:
            now = engine.step(part.lasso, carry[0])
            done = (now.certificate.first_order_gap <= goal) & (now.is_settled | ~part.is_complete)
            done |= now.certificate.violation <= now.certificate.noise
            return now, ~done & (now.mode != QR) & (now.work.steps < last) & (jnp.inf > now.L)

        first = (engine.at_rest(part.lasso, state.replace(point=part.point)), jnp.asarray(True))
        end, _ = control.while_loop(lambda carry: carry[1], advance, first)
        return part.extend(lasso, end.x), end.L, end.work.spent(), end.mode

    def _lockstep(self, lasso: Lasso) -> Lockstep:
        return Lockstep(self.goal, self.options, policy.qr_slots(lasso))


def _by_qr(lasso: Lasso, state: EngineState, work: Work, slots: int) -> Pass:
    end = qr.solve(lasso, state.value, work, slots)
    point, mode = after_qr(lasso, end)
    return point, state.L, end.work, mode


class _WorkingSet(Struct):
    """The problem on the columns `indices`, which hold the support, or on all if that is `None`."""

    lasso: Lasso
    point: Iterate
    indices: Array | None
    is_complete: Array  # whether no column outside is in violation

    @staticmethod
    def of(lasso: Lasso, point: Iterate, scores: Array | None, size: int) -> "_WorkingSet":
        if size == lasso.A.shape[1] or scores is None:
            return _WorkingSet(lasso, point, None, jnp.asarray(True))
        best, indices = lax.top_k(scores, size)
        indices = lasso.A.arrange(indices)
        inside = Iterate(native.take(point.x, indices), point.r, native.take(point.c, indices))
        return _WorkingSet(lasso.restricted(indices), inside, indices, jnp.min(best) <= 0)

    def goal(self, state: EngineState, final: Array) -> Array:
        """The gap to reach here. While columns outside are in violation, more would be wasted."""
        enough = policy.PROGRESS * state.certificate.first_order_gap
        return jnp.maximum(final / 2, jnp.where(self.is_complete, 0, enough))

    def extend(self, lasso: Lasso, x: Array) -> Iterate:
        """The iterate of the whole problem that has the coefficients `x` here."""
        r = lasso.b - self.lasso.A.forward(x)
        if self.indices is not None:
            x = jnp.zeros(lasso.A.shape[1], x.dtype).at[self.indices].set(x, unique_indices=True)
        return Iterate(x, r, lasso.A.adjoint(r))


def _scores(lasso: Lasso, point: Iterate) -> Array:
    """The support first, then by the distance of the dual point past each column's constraint."""
    distance = (lasso.pull(point.c) - lasso.lam) / (lasso.norms * tree.norm(lasso.b))
    distance = jnp.where(jnp.isnan(distance), -jnp.inf, distance)
    # XLA's fast top-k is for float32.
    return jnp.where(point.x != 0, jnp.inf, distance).astype(np.float32)


def _level(lasso: Lasso, scores: Array | None, support: Array, sizes: tuple[int, ...]) -> Array:
    """The first size that has room for the support and for many of the columns in violation."""
    level = jnp.int32(len(sizes) - 1)
    for index, size in reversed(list(enumerate(sizes[:-1]))):
        assert scores is not None
        violators = jnp.sum(scores > 0, dtype=np.int32) - support
        wanted = scores >= jnp.max(jnp.where(scores == jnp.inf, -jnp.inf, scores))
        fits = (support + jnp.minimum(violators, size // 4) < size) & lasso.A.has_room(wanted, size)
        level = jnp.where(fits, index, level)
    return level
