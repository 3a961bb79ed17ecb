"""The engine for one problem on an accelerator."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control
from jaxcomp.linear_model.engine import newton, policy, solvers, working_set
from jaxcomp.linear_model.engine.lockstep import Lockstep
from jaxcomp.linear_model.engine.newton import Run
from jaxcomp.linear_model.engine.policy import QR
from jaxcomp.linear_model.engine.state import Engine, EngineState, Start
from jaxcomp.linear_model.engine.working_set import WorkingSet
from jaxcomp.linear_model.model.base import Iterate, Model

_Pass = tuple[Iterate, Run, Array | None]  # a proposal, and the next `EngineState.seed`


class OnAccelerator(Engine):
    """The passes of `Lockstep` on working sets, and `qr` on all columns."""

    def init(self, model: Model, start: Start) -> EngineState:
        return self._lockstep(model).first_plan(model, super().init(model, start), seeded=True)

    def step(self, model: Model, state: EngineState) -> EngineState:
        engine, sizes = self._lockstep(model), (*model.A.working_sizes(), model.A.shape[1])
        scores = working_set.scores(model, state.point)
        level = working_set.level(model, scores, working_set.support(model, state.x), sizes)
        routes = [functools.partial(self._descend, model, state, scores, size) for size in sizes]
        if engine.slots:
            routes.append(functools.partial(self._solve, model, state, engine.slots))
        exact = state.mode == QR
        point, (work, L, mode), seed = control.switch(jnp.where(exact, len(sizes), level), routes)
        state = self.after(model, state.replace(L=L, mode=mode, seed=seed), point, work, exact)
        return state.replace(is_settled=engine.is_settled(model, state) & (mode != QR))

    def _solve(self, model: Model, state: EngineState, slots: int) -> _Pass:
        solver = solvers.by_qr(state.seed, state.value, slots)
        run = Run(self.budget(state), state.L, state.mode)
        point, run = newton.step(model, solver, state.point, self.goal, self.goal, run)
        return point, run, None if state.seed is None else point.x

    def _descend(self, model: Model, state: EngineState, scores: Array, size: int) -> _Pass:
        part = WorkingSet.of(model, state.point, scores, size)
        engine = self._lockstep(model).replace(is_whole=part.is_complete)
        steps = jnp.where(part.is_complete, 200 + state.work.steps, policy.STALE)
        if state.seed is not None:  # A seed from columns that were chosen long ago lacks many.
            steps = jnp.where(
                engine.fits(model, state), jnp.minimum(steps, 2 * policy.STALE), steps
            )
        goal, last = part.goal(state.certificate, self.goal), self.budget(state, steps).limit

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
        run = Run(end.work.spent(), end.L, end.mode)
        return part.extend(model, state.point, end.point), run, seed

    def _lockstep(self, model: Model) -> Lockstep:
        return Lockstep(self.goal, self.options, policy.qr_slots(model))
