"""The engines for one problem: solve on the columns that matter, then check all of them.

Working sets come from a short ladder of fixed sizes, and a pass takes the smallest that will do.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomp.core import control, tree
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import matmul
from jaxcomp.linear_model import policy
from jaxcomp.linear_model.engine import Engine, EngineState, Start, mode_after_qr
from jaxcomp.linear_model.inner import active_set, qr
from jaxcomp.linear_model.inner.fista import FistaState, Momentum, descend
from jaxcomp.linear_model.inner.inverse_gram import ColumnProducts, Columns, Gram
from jaxcomp.linear_model.inner.work import Work
from jaxcomp.linear_model.lockstep import Lockstep
from jaxcomp.linear_model.model import InnerSolver, Iterate, Model
from jaxcomp.linear_model.policy import ACTIVE_SET, FISTA_FIRST, QR
from jaxcomp.linear_model.problem import Lasso
from jaxcomp.operators.dense import Dense
from jaxcomp.staging import native

Pass = tuple[Iterate, Array, Work, Array]  # the new iterate, L, the work, and the next mode
_Inner = tuple[Array, Array | None, Work, Array]  # what an `InnerSolver` returns


class OnCPU(Engine):
    """FISTA until it has spent what `active_set` would, then that, and `qr` if that is in doubt.

    Attributes:
        products: for a member of a batch of small problems, which takes no columns out: those
            of its active-set method.
    """

    products: ColumnProducts | None = None

    def init(self, model: Model, start: Start) -> EngineState:
        # Along a path, what one point fell back on says little of the next.
        mode = jnp.where(start.mode == FISTA_FIRST, FISTA_FIRST, ACTIVE_SET)
        return super().init(model, start.replace(mode=mode))

    def step(self, model: Model, state: EngineState) -> EngineState:
        in_batch = self.products is not None
        sizes = (*(() if in_batch else policy.working_sizes(model)), model.A.shape[1])
        support = _support(model, state.x)
        scores = None if in_batch else _scores(model, state.point)
        level = _level(model, scores, support, sizes)

        slots = policy.active_set_slots(model, in_batch) if policy.has_active_set(model) else 0
        possible = (support < slots) & (state.mode <= ACTIVE_SET)
        steps, bound = state.work.steps, policy.support_bound(model, state.x)
        # FISTA may keep more columns than there are slots, when the solution has far fewer.
        crowded = (bound < slots) & ~possible & (state.mode < QR)
        allowance = policy.break_even(model, support, jnp.asarray(sizes)[level])
        allowance = jnp.where(crowded, policy.qr_break_even(model, bound), allowance)
        asked = (state.mode == QR) & policy.affords_qr(model, state.certificate, steps)
        by_qr = (asked & (bound < slots)) | (crowded & (steps >= allowance))
        exact = by_qr | (possible & ((state.mode == ACTIVE_SET) | (steps >= allowance)))
        budget = jnp.where(possible, allowance - steps, 200 + steps)
        budget = jnp.where(crowded, jnp.minimum(budget, allowance - steps), budget)
        work = self.budget(state, jnp.where(exact, 2**30, budget))

        solvers: list[Callable[[], Pass]] = [
            functools.partial(self._descend, model, state, work, scores, size) for size in sizes
        ]
        if slots:
            solvers.append(functools.partial(self._solve, model, state, work, scores, slots))
            solvers.append(lambda: _by_qr(model, state, self.goal, work, slots))
        index = jnp.where(exact, len(sizes) + jnp.int32(by_qr), level)
        kept = range(len(solvers))
        if self.options.lean and slots:  # Few problems need `qr`, or FISTA after `active_set`.
            kept = range(len(sizes) if in_batch or policy.starts_exactly(model) else 0, kept[-1])
        point, L, work, mode = control.switch(index - kept.start, [solvers[i] for i in kept])
        after = self.after(model, state.replace(L=L, mode=mode), point, work, exact)

        # The inverse that `active_set` updates can be lost to rounding, and its correlations may be
        # too coarse to tell the support.
        now, before = after.certificate, state.certificate
        helped = (now.value < before.value - before.value_noise) | (now.gap < before.gap / 2)
        sure = policy.is_resolved(model, now) | ~policy.wants_exact(model, self.goal)
        sound = jnp.where(now.first_order_gap <= self.goal, sure, helped)
        mode = jnp.where(exact & ~by_qr & ~sound, QR, after.mode)
        is_due = (mode == QR) & (policy.support_bound(model, after.x) < slots)
        is_due &= policy.affords_qr(model, now, after.work.steps)
        after = after.replace(mode=mode, is_settled=~is_due)
        if len(kept) == len(solvers):
            return after
        missing = (index < kept.start) | (index >= kept.stop)
        certificate = tree.where(missing, before, now)  # What ran in its place may have overflowed.
        return after.replace(mode=jnp.where(missing, policy.MISSING, mode), certificate=certificate)

    def _descend(
        self, model: Model, state: EngineState, work: Work, scores: Array | None, size: int
    ) -> Pass:
        part = _WorkingSet.of(model, state.point, scores, size)
        fast = part.model.for_steps(state.certificate.noise)

        def solver(lasso: Lasso, point: Iterate, goal: Array, work: Work, L: Array) -> _Inner:
            begin = FistaState(point, Momentum.none(point), L, work)
            end = descend(lasso.replace(A=lasso.A.over(fast)), begin, goal, lasso.noise(point.x))
            return end.point.x, None, end.work, end.L

        point, work, L = part.solved_by(solver, state, self.goal, work, state.L)
        return part.extend(model, state.point, point), L, work.spent(), state.mode

    def _solve(
        self, model: Model, state: EngineState, work: Work, scores: Array | None, slots: int
    ) -> Pass:
        solve = functools.partial(active_set.solve, slots=slots, yields=policy.is_small(model))

        def mode_after(end: active_set.Outcome) -> Array:
            doubtful = end.is_lost & policy.is_small(model)
            doubtful |= end.is_tied & policy.minds_ties(model)
            return jnp.where(doubtful, QR, ACTIVE_SET)

        if self.products is not None:
            assert isinstance(model, Lasso)
            data, point = active_set.ColumnData.of(model, state.certificate.noise), state.point
            end = solve(data, self.products, point.x, point.c, state.value, work)
            assert end.r is not None
            return Iterate(end.x, end.r, end.c), state.L, end.work, mode_after(end)

        m, is_plain = model.A.shape[0], isinstance(model, Lasso) and isinstance(model.A, Dense)
        part = _WorkingSet.of(
            model, state.point, scores, policy.active_set_columns(model, slots), True
        )

        def solver(lasso: Lasso, point: Iterate, goal: Array, work: Work, mode: Array) -> _Inner:
            lasso = lasso if is_plain else lasso.densified()
            assert isinstance(lasso.A, Dense)
            products: ColumnProducts = Columns(lasso.A, lasso.b)
            if m > native.LONGEST:
                gram = lasso.A.gram()
                products = Gram(gram, point.c + matmul(gram, point.x))
            data = active_set.ColumnData.of(lasso, lasso.noise(point.x))
            end = native.fused(solve, data, products, point.x, point.c, state.value, work)
            return end.x, None, end.work, mode_after(end)

        point, work, mode = part.solved_by(solver, state, self.goal, work, state.mode)
        return part.extend(model, state.point, point), state.L, work.spent(), mode


class OnAccelerator(Engine):
    """The passes of `Lockstep` on working sets, and `qr` on all columns."""

    def init(self, model: Model, start: Start) -> EngineState:
        return self._lockstep(model).first_plan(model, super().init(model, start), seeded=True)

    def step(self, model: Model, state: EngineState) -> EngineState:
        engine, sizes = self._lockstep(model), (*model.A.working_sizes(), model.A.shape[1])
        scores = _scores(model, state.point)
        level = _level(model, scores, _support(model, state.x), sizes)
        solvers: list[Callable[[], tuple[Pass, Array | None]]] = [
            functools.partial(self._descend, model, state, scores, size) for size in sizes
        ]
        if engine.slots:
            solvers.append(functools.partial(self._solve, model, state, engine.slots))
        exact = state.mode == QR
        (point, L, work, mode), seed = control.switch(jnp.where(exact, len(sizes), level), solvers)
        state = self.after(model, state.replace(L=L, mode=mode, seed=seed), point, work, exact)
        return state.replace(is_settled=engine.is_settled(model, state) & (mode != QR))

    def _solve(self, model: Model, state: EngineState, slots: int) -> tuple[Pass, Array | None]:
        found = _by_qr(model, state, self.goal, self.budget(state), slots)
        return found, None if state.seed is None else found[0].x

    def _descend(
        self, model: Model, state: EngineState, scores: Array, size: int
    ) -> tuple[Pass, Array | None]:
        part = _WorkingSet.of(model, state.point, scores, size)
        engine = self._lockstep(model).replace(is_whole=part.is_complete)
        steps = jnp.where(part.is_complete, 200 + state.work.steps, policy.STALE)
        if state.seed is not None:  # A seed from columns that were chosen long ago lacks many.
            steps = jnp.where(
                engine.fits(model, state), jnp.minimum(steps, 2 * policy.STALE), steps
            )
        goal, last = part.goal(state, self.goal), self.budget(state, steps).limit

        def advance(carry: tuple[EngineState, Array]) -> tuple[EngineState, Array]:
            now = engine.step(part.model, carry[0])
            done = (now.certificate.first_order_gap <= goal) & (now.is_settled | ~part.is_complete)
            done |= now.certificate.violation <= now.certificate.noise
            return now, ~done & (now.mode != QR) & (now.work.steps < last) & (jnp.inf > now.L)

        seed = None if state.seed is None else part.select(model, state.seed)
        first = engine.at_rest(part.model, state.replace(point=part.point, seed=seed))
        end, _ = control.while_loop(lambda carry: carry[1], advance, (first, jnp.asarray(True)))
        if state.seed is not None and end.seed is not None:
            seed = jnp.where(jnp.any(end.seed != seed), part.place(model, end.seed), state.seed)
        return (part.extend(model, state.point, end.point), end.L, end.work.spent(), end.mode), seed

    def _lockstep(self, model: Model) -> Lockstep:
        return Lockstep(self.goal, self.options, policy.qr_slots(model))


def _by_qr(model: Model, state: EngineState, goal: Array, work: Work, slots: int) -> Pass:
    def solver(lasso: Lasso, point: Iterate, goal: Array, work: Work, mode: Array) -> _Inner:
        end = qr.solve(lasso, state.seed, state.value, work, slots)
        return end.x, end.r, end.work, mode_after_qr(end.is_minimum)

    point, work, mode = model.solved_by(solver, state.point, goal, goal, work, state.mode)
    return point, state.L, work, mode


class _WorkingSet(Struct):
    """The problem on the columns `indices`, which hold the support, or on all if that is `None`."""

    model: Model
    point: Iterate
    indices: Array | None
    is_complete: Array  # whether no column outside is in violation

    @staticmethod
    def of(
        model: Model, point: Iterate, scores: Array | None, size: int, densely: bool = False
    ) -> "_WorkingSet":
        if size == model.A.shape[1] or scores is None:
            model = model.replace(A=model.A.densified(None)) if densely else model
            return _WorkingSet(model, point, None, jnp.asarray(True))
        best, indices = lax.top_k(scores, size)
        indices = indices if densely else model.A.arrange(indices)
        inside = point.replace(x=model.select(point.x, indices), c=model.select(point.c, indices))
        return _WorkingSet(model.restricted(indices, densely), inside, indices, jnp.min(best) <= 0)

    def goal(self, state: EngineState, final: Array) -> Array:
        """The gap to reach here. While columns outside are in violation, more would be wasted."""
        enough = policy.PROGRESS * state.certificate.first_order_gap
        return jnp.maximum(final / 2, jnp.where(self.is_complete, 0, enough))

    def solved_by(
        self, solver: InnerSolver[Array], state: EngineState, final: Array, work: Work, carry: Array
    ) -> tuple[Iterate, Work, Array]:
        """A proposal. Where there are other columns, they wait for as many Newton steps as pay."""
        goal, last = self.goal(state, final), state.certificate
        if self.indices is None:
            return self.model.solved_by(solver, self.point, goal, last.first_order_gap, work, carry)
        return self.model.minimise(solver, self.point, goal, last, work, carry)

    def select(self, model: Model, values: Array) -> Array:
        """Of `values` for all coefficients, those here."""
        return values if self.indices is None else model.select(values, self.indices)

    def place(self, model: Model, values: Array) -> Array:
        """The reverse, with zeros for the other columns."""
        return values if self.indices is None else model.place(values, self.indices)

    def extend(self, model: Model, last: Iterate, inside: Iterate) -> Iterate:
        """The proposal for the whole problem, from one here."""
        if self.indices is None:
            return inside
        # Any other model takes its correlations after its line search.
        c = model.correlations(inside.r) if isinstance(model, Lasso) else last.c
        return inside.replace(x=model.place(inside.x, self.indices), c=c)


def _support(model: Model, x: Array) -> Array:
    """The number of columns in use."""
    return jnp.count_nonzero(model.by_column(abs(x))).astype(np.int32)


def _scores(model: Model, point: Iterate) -> Array:
    """The support first, then by the distance of the dual point past each column's constraint."""
    distance = (model.pull(point.c) - model.hold(point.c)) / (model.norms * jnp.sqrt(model.scale))
    distance = jnp.where(jnp.isnan(distance), -jnp.inf, distance)
    # XLA's fast top-k is for float32.
    return model.by_column(jnp.where(point.x != 0, jnp.inf, distance).astype(np.float32))


def _level(model: Model, scores: Array | None, support: Array, sizes: tuple[int, ...]) -> Array:
    """The first size that has room for the support and for many of the columns in violation."""
    level = jnp.int32(len(sizes) - 1)
    for index, size in reversed(list(enumerate(sizes[:-1]))):
        assert scores is not None
        violators = jnp.sum(scores > 0, dtype=np.int32) - support
        wanted = scores >= jnp.max(jnp.where(scores == jnp.inf, -jnp.inf, scores))
        fits = (support + jnp.minimum(violators, size // 4) < size) & model.A.has_room(wanted, size)
        level = jnp.where(fits, index, level)
    return level
