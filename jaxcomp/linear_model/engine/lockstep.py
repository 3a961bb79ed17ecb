"""The engine for accelerators: blocks of FISTA while they converge fast, and else `qr`.

A pass has no branch in it, so a batch takes it together and a sharded matrix stays where it is.
"""

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import tree
from jaxcomp.core.struct import Struct, static
from jaxcomp.linear_model.engine import policy
from jaxcomp.linear_model.engine.state import Engine, EngineState, Start
from jaxcomp.linear_model.inner import blocks, qr
from jaxcomp.linear_model.model.base import Model
from jaxcomp.staging.reductions import count

# Columns have norm one in the metric, so the largest curvature is at least 1.
_LEAST = 0.5


class _Run(Struct):
    """What FISTA keeps between blocks.

    Attributes:
        least: a bound below L, which doubles after a block that made φ worse, and else halves.
        violation: that from which the rate of convergence is measured.
        since: the step at which it was seen.
    """

    momentum: blocks.Momentum
    least: Array
    violation: Array
    since: Array


class Lockstep(Engine):
    """A step is one block. The caller runs `qr` when the mode asks for it, and then `finish`.

    Attributes:
        slots: the room that `qr` will have.
        is_whole: whether the model has all the columns that may enter.
    """

    slots: int = static()
    is_whole: Array | bool = True

    def init(self, model: Model, start: Start) -> EngineState:
        state = self.first_plan(model, super().init(model, start), start.warm is not None)
        return self.at_rest(model, state)

    def first_plan(self, model: Model, state: EngineState, seeded: bool) -> EngineState:
        """`state`, with FISTA to come first, and if `seeded` then `qr` from the same start."""
        state = state.replace(mode=jnp.asarray(policy.FISTA_FIRST))
        if seeded and self.slots and model.A.is_stored:
            # A start that is no better than zero has a support that would only have to leave.
            state = state.replace(seed=jnp.where(state.value < model.scale, state.x, 0))
        return state.replace(is_settled=self.is_settled(model, state))

    def at_rest(self, model: Model, state: EngineState) -> EngineState:
        """`state`, ready for a first block."""
        quadratic, point = model.expansion(state.point)
        L, momentum = blocks.first_lipschitz(quadratic, point), blocks.Momentum.none(point)
        run = _Run(
            momentum, jnp.full_like(L, _LEAST), state.certificate.violation, state.work.steps
        )
        return state.replace(L=L, inner=run)

    def step(self, model: Model, state: EngineState) -> EngineState:
        run, (quadratic, start) = state.inner, model.expansion(state.point)
        momentum, work = run.momentum, self.budget(state)
        if not model.is_quadratic:  # The expansion has changed under the last step.
            momentum = momentum.replace(dr=-quadratic.A.rounded().forward(momentum.dx))
        inner = work.for_expansion(model)
        end = blocks.block(quadratic, start, momentum, state.L, run.least, inner)
        work = work.after_expansion(model, end.work, state.value)
        point = model.propose(state.point, end.x)
        # No step is taken back, so a block can overshoot. It is then dropped, and L is raised.
        if model.is_quadratic:
            harmed = quadratic.certify(point).is_worse_than(state.certificate)
        else:
            harmed = quadratic.certify(quadratic.at(end.x)).is_worse_than(quadratic.certify(start))
        least = jnp.where(
            harmed, jnp.fmax(2 * run.least, end.L), jnp.maximum(run.least / 2, _LEAST)
        )
        momentum = tree.where(harmed, blocks.Momentum.none(start), end.momentum)
        before, state = state.x, state.replace(L=jnp.fmax(end.L, least))
        state = self.after(model, state, point, work.spent(), jnp.asarray(True))

        steps, violation = state.work.steps, state.certificate.violation
        rate = jnp.log(run.violation / violation) / (steps - run.since).astype(violation.dtype)
        support = policy.support_bound(model, state.x)
        is_settled = self.is_settled(model, state)
        unfinished = ~is_settled | (state.certificate.first_order_gap > self.goal)
        cost, waits = policy.qr_cost(support), jnp.asarray(False)
        if state.seed is not None:
            steady = policy.is_steady(model, before, state.x) & ~harmed & self.is_whole
            seed = jnp.where(steady, state.x, state.seed)
            state, has_seed = state.replace(seed=seed), count(seed != 0) > 0
            waits = ~has_seed & policy.waits_for_seed(steps, support)
            cost = jnp.where(has_seed, policy.SEEDED_COST, cost)
        slow = policy.is_slow(steps, rate, state.certificate, cost)
        slow = (slow & ~waits) | ~policy.is_resolved(model, state.certificate)
        mode = jnp.where(self.fits(model, state) & unfinished & slow, policy.QR, policy.FISTA_FIRST)
        mode = jnp.where(state.mode == policy.FISTA_ONLY, state.mode, mode)
        # The first block's gain, along the few directions of most curvature, says little.
        since = tree.where(steps <= blocks.BLOCK, (violation, steps), (run.violation, run.since))
        is_settled &= mode != policy.QR
        return state.replace(mode=mode, is_settled=is_settled, inner=_Run(momentum, least, *since))

    def finish(self, model: Model, state: EngineState, outcome: qr.Outcome) -> EngineState:
        """The state after `qr`. Short of the goal, FISTA goes on from the better point."""
        point = model.propose(state.point, outcome.x, outcome.r)
        work = state.work.after_expansion(model, outcome.work, state.value)
        mode = policy.mode_after_qr(outcome.is_minimum)
        state = self.after(model, state.replace(mode=mode), point, work, jnp.asarray(True))
        momentum = tree.zeros_like(state.inner.momentum)
        state = state.replace(seed=None if state.seed is None else outcome.x)
        return state.replace(
            is_settled=state.mode != policy.QR, inner=state.inner.replace(momentum=momentum)
        )

    def fits(self, model: Model, state: EngineState) -> Array:
        """Whether `qr` is still to be tried, and has room."""
        support = policy.support_bound(model, state.x)
        return (state.mode < policy.FISTA_ONLY) & (support < self.slots)

    def is_settled(self, model: Model, state: EngineState) -> Array:
        """Whether the point is exact, or will have to do."""
        can_finish = self.fits(model, state) & policy.wants_exact(model, self.goal)
        return policy.is_exact(model, state.certificate) | ~can_finish
