"""The engine for one problem on a CPU: solve on the columns that matter, then check all of them."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control
from jaxcomp.linear_model.engine import newton, plan, policy, solvers, working_set
from jaxcomp.linear_model.engine.newton import InnerSolver, Run
from jaxcomp.linear_model.engine.policy import ACTIVE_SET, FISTA_FIRST, MISSING, QR
from jaxcomp.linear_model.engine.state import Engine, EngineState, Start
from jaxcomp.linear_model.engine.working_set import WorkingSet
from jaxcomp.linear_model.inner.inverse_gram import ColumnProducts
from jaxcomp.linear_model.model.base import Iterate, Model


class _Route(NamedTuple):
    """An inner solver, and its columns.

    Attributes:
        solver: prepares it for those columns.
        size: their number.
        densely: whether it needs them as an array.
        is_rare: whether few problems come this way, so that a lean program lacks it.
    """

    solver: Callable[[WorkingSet], InnerSolver]
    size: int
    densely: bool = False
    is_rare: bool = False


class OnCPU(Engine):
    """A pass runs the inner solver that `plan.next_pass` names.

    Attributes:
        products: for a member of a batch of small problems, which takes no columns out: those
            of its active-set method.
    """

    products: ColumnProducts | None = None

    def init(self, model: Model, start: Start) -> EngineState:
        # Along a path, what one point fell back on says little of the next.
        mode = jnp.where(start.mode == FISTA_FIRST, FISTA_FIRST, ACTIVE_SET)
        return super().init(model, start.replace(mode=mode)).replace(trend=start.trend)

    def step(self, model: Model, state: EngineState) -> EngineState:
        in_batch = self.products is not None
        sizes = (*(() if in_batch else policy.working_sizes(model)), model.A.shape[1])
        slots = policy.active_set_slots(model, in_batch)
        scores = working_set.scores(model, state.point)
        support = working_set.support(model, state.x)
        level = working_set.level(model, scores, support, sizes)
        chosen = plan.next_pass(model, state, support, jnp.asarray(sizes)[level], slots)

        run = Run(self.budget(state, chosen.steps), state.L, state.mode)
        routes = self._routes(model, state, sizes, slots)
        index = jnp.where(chosen.is_exact, len(sizes) + jnp.int32(chosen.solver == QR), level)
        take = functools.partial(self._take, model, state, scores, run)
        point, run = control.switch(index, [functools.partial(take, route) for route in routes])

        after = state.replace(L=run.L, mode=run.mode)
        after = self.after(model, after, point, run.work, may_harm=chosen.is_exact)
        after = after.replace(mode=plan.next_mode(model, chosen, state, after, self.goal))
        return after.replace(is_settled=~plan.is_qr_due(model, after, slots))

    def _routes(
        self, model: Model, state: EngineState, sizes: tuple[int, ...], slots: int
    ) -> list[_Route]:
        """FISTA on each of `sizes`, and then the active-set methods if they apply."""
        n, noise, value = model.A.shape[1], state.certificate.noise, state.value
        products = self.products
        is_second = policy.has_qr(model) and (products is not None or policy.starts_exactly(model))

        def fista(part: WorkingSet) -> InnerSolver:
            trend = None if state.trend is None else part.select(model, state.trend)
            return solvers.by_fista(part.model, noise, trend)

        routes = [_Route(fista, size, is_rare=is_second) for size in sizes]
        if not slots:
            return routes
        if not policy.has_qr(model):
            return [*routes, _Route(lambda _: solvers.by_gram(value, slots), n)]
        if products is None:
            columns = policy.active_set_columns(model, slots)
            exact = _Route(lambda _: solvers.by_active_set(model, value, slots), columns, True)
        else:
            exact = _Route(lambda _: solvers.by_products(products, value, noise, slots), n)
        last = _Route(lambda _: solvers.by_qr(None, value, slots), n, is_rare=True)
        return [*routes, exact, last]

    def _take(
        self, model: Model, state: EngineState, scores: Array, run: Run, route: _Route
    ) -> tuple[Iterate, Run]:
        """A proposal: one Newton step on all columns, or on a working set as many as gain."""
        if route.is_rare and self.options.lean:
            return state.point, run._replace(mode=jnp.asarray(MISSING))
        part = WorkingSet.of(model, state.point, scores, route.size, route.densely)
        solver, last = route.solver(part), state.certificate
        goal = part.goal(last, self.goal)
        if part.indices is None:
            return newton.step(part.model, solver, part.point, goal, last.first_order_gap, run)
        point, run = newton.minimise(part.model, solver, part.point, goal, last, run)
        return part.extend(model, state.point, point), run
