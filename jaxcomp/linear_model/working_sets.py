"""The engine for one problem at a time: solve on the columns that matter, then check all of them.

The inner solver is FISTA, whose cost grows with the condition number, or the active-set method,
whose cost grows with the support. On large problems FISTA goes first, until it has spent what the
other would.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomp.core import control, native, tree
from jaxcomp.core.struct import Struct
from jaxcomp.linear_model.engine import DESCENT, EXACT, UNDECIDED, Engine, EngineState
from jaxcomp.linear_model.inner import active_set
from jaxcomp.linear_model.inner.fista import FistaState, Momentum, descend
from jaxcomp.linear_model.inner.inverse_gram import TILE, ColumnProducts, Columns, Gram
from jaxcomp.linear_model.inner.work import Work
from jaxcomp.linear_model.problem import Iterate, Lasso
from jaxcomp.operators.base import product
from jaxcomp.operators.dense import Dense

_PROGRESS = 0.03  # the share of the gap that a pass aims for, while its columns may not be all
_EXACT_COLUMNS = 640  # the working set of the active-set method; more than its slots

Pass = tuple[Iterate, Array, Work]  # the new iterate, L, and the work


class WorkingSets(Engine):
    """Passes on as few columns as will do, from a short ladder of fixed sizes.

    Attributes:
        products: for a member of a batch of small problems, which takes no columns out: those
            of its active-set method. The caller has then seen to it that this runs on a CPU.
    """

    products: ColumnProducts | None = None

    def step(self, lasso: Lasso, state: EngineState) -> EngineState:
        n = lasso.A.shape[1]
        sizes = (*(lasso.A.working_sizes() if self.products is None else ()), n)
        support = jnp.count_nonzero(state.x).astype(np.int32)
        scores = _scores(lasso, state.point) if self.products is None else None
        level = _level(lasso, scores, support, sizes)

        slots = _slots(lasso, self.products is not None) if has_exact_solver(lasso) else 0
        on_cpu = lax.platform_dependent(cpu=lambda: True, default=lambda: False)
        possible = on_cpu & (support < slots) & (state.mode != DESCENT)
        allowance = _break_even(lasso, support, jnp.asarray(sizes)[level])
        exact = possible & ((state.mode == EXACT) | (state.work.steps >= allowance))
        budget = jnp.where(possible, allowance - state.work.steps, 200 + state.work.steps)
        work = self._work(state, jnp.where(exact, 2**30, budget))

        solvers: list[Callable[[], Pass]] = [
            functools.partial(self._descend, lasso, state, work, scores, size) for size in sizes
        ]
        if slots:
            solvers.append(functools.partial(self._solve, lasso, state, work, scores, slots))
        point, L, work = control.switch(jnp.where(exact, len(sizes), level), solvers)
        after = self._after(lasso, state.replace(L=L), point, work)

        # The inverse that the active-set method updates can be lost to rounding. FISTA cannot fail.
        noise, eps = state.certificate.noise, tree.epsilon(state.x)
        margin = 4 * (eps * state.value + noise * jnp.sqrt(2 * state.value))
        harmed = exact & ~(after.value <= state.value + margin)
        helped = (after.value < state.value - margin) | (
            after.certificate.gap < state.certificate.gap / 2
        )
        point, certificate = tree.where(
            harmed, (state.point, state.certificate), (point, after.certificate)
        )
        mode = jnp.where(exact, jnp.where(helped & ~harmed, EXACT, DESCENT), state.mode)
        return after.replace(point=point, certificate=certificate, mode=mode)

    def _descend(
        self, lasso: Lasso, state: EngineState, work: Work, scores: Array | None, size: int
    ) -> Pass:
        part = _WorkingSet.of(lasso, state.point, scores, size)
        # While columns outside are in violation, an exact answer on these would be wasted.
        goal = jnp.maximum(
            self.goal / 2,
            jnp.where(part.is_complete, 0, _PROGRESS * state.certificate.first_order_gap),
        )
        begin = FistaState(part.point, Momentum.none(part.point), state.L, work)
        noise = state.certificate.noise
        fast = part.lasso.A.for_steps(part.lasso.norms, noise / tree.epsilon(noise))
        end = descend(part.lasso.replace(A=fast), begin, goal, noise)
        return part.extend(lasso, end.point.x), end.L, end.work.spent()

    def _solve(
        self, lasso: Lasso, state: EngineState, work: Work, scores: Array | None, slots: int
    ) -> Pass:
        solve = functools.partial(active_set.solve, slots=slots)
        if self.products is not None:
            data, point = active_set.ColumnData.of(lasso, state.certificate.noise), state.point
            end = solve(data, self.products, point.x, point.c, state.value, work)
            assert end.r is not None
            return Iterate(end.x, end.r, end.c), state.L, end.work

        def on_cpu() -> Pass:
            m, n = lasso.A.shape
            assert isinstance(lasso.A, Dense)
            by_column = lasso.replace(A=lasso.A.by_column())
            part = _WorkingSet.of(by_column, state.point, scores, min(n, _EXACT_COLUMNS))
            x, c, A = part.point.x, part.point.c, part.lasso.A
            assert isinstance(A, Dense)
            products: ColumnProducts = Columns(A, lasso.b)
            if m > native.LONGEST:
                gram = A.gram()
                products = Gram(gram, c + product(gram, x))
            data = active_set.ColumnData.of(part.lasso, state.certificate.noise)
            end = native.fused(solve, data, products, x, c, state.value, work)
            return part.extend(lasso, end.x), state.L, end.work.spent()

        return control.on_platform(on_cpu, lambda: (state.point, state.L, work))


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

    def extend(self, lasso: Lasso, x: Array) -> Iterate:
        """The iterate of the whole problem that has the coefficients `x` here."""
        r = lasso.b - self.lasso.A.forward(x)
        if self.indices is not None:
            x = jnp.zeros(lasso.A.shape[1], x.dtype).at[self.indices].set(x, unique_indices=True)
        return Iterate(x, r, lasso.A.adjoint(r))


def has_exact_solver(lasso: Lasso) -> bool:
    """Whether the active-set method can take this problem."""
    return isinstance(lasso.A, Dense) and not jnp.iscomplexobj(lasso.b)


def first_mode(lasso: Lasso) -> Array:
    """With few rows the support is small, and the active-set method is never much the slower."""
    return jnp.asarray(EXACT if lasso.A.shape[0] <= 256 else UNDECIDED)


def _slots(lasso: Lasso, in_batch: bool) -> int:
    """Room for the support and a spare slot. Only a ridge term allows more non-zeros than rows."""
    (m, n), (least, most) = lasso.A.shape, (TILE, 256) if in_batch else (128, 512)
    return -(-min(max(m + 1, least), n + 1, most) // TILE) * TILE


def _break_even(lasso: Lasso, support: Array, size: Array) -> Array:
    """The steps of FISTA on `size` columns that cost about what the active-set method would."""
    m, k = lasso.A.shape[0], support.astype(np.float32)
    steps = 1.5 * k**2 * (m + 2 * k) / (m * size.astype(np.float32))
    return 40 + jnp.minimum(steps, 1e6).astype(np.int32)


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
