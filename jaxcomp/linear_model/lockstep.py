"""The engine for accelerators: blocks of FISTA while they converge fast, and else `qr`.

A pass has no branch in it, so a batch takes it together and a sharded matrix stays where it is.
"""

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import tree
from jaxcomp.core.struct import Struct, static
from jaxcomp.linear_model import policy
from jaxcomp.linear_model.engine import Engine, EngineState, Start, after_qr
from jaxcomp.linear_model.inner import blocks, qr
from jaxcomp.linear_model.problem import Lasso


class _Run(Struct):
    """FISTA's momentum, and the violation and the step from which its rate is measured."""

    momentum: blocks.Momentum
    violation: Array
    since: Array


class Lockstep(Engine):
    """A step is one block. The caller runs `qr` when the mode asks for it, and then `finish`.

    Attributes:
        slots: the room that `qr` will have.
    """

    slots: int = static()

    def init(self, lasso: Lasso, start: Start) -> EngineState:
        return self.at_rest(lasso, self.first_plan(lasso, super().init(lasso, start)))

    def first_plan(self, lasso: Lasso, state: EngineState) -> EngineState:
        """`state`, with FISTA to come first."""
        state = state.replace(mode=jnp.asarray(policy.FISTA_FIRST))
        return state.replace(is_settled=self.is_settled(lasso, state))

    def at_rest(self, lasso: Lasso, state: EngineState) -> EngineState:
        """`state`, ready for a first block."""
        run = _Run(blocks.Momentum.none(state.point), state.certificate.violation, state.work.steps)
        return state.replace(L=blocks.first_lipschitz(lasso, state.point), inner=run)

    def step(self, lasso: Lasso, state: EngineState) -> EngineState:
        run = state.inner
        end = blocks.block(lasso, state.point, run.momentum, state.L, self.budget(state))
        state = self.after(lasso, state.replace(L=end.L), lasso.at(end.x), end.work.spent())

        steps, violation = state.work.steps, state.certificate.violation
        rate = jnp.log(run.violation / violation) / (steps - run.since).astype(violation.dtype)
        support = policy.support_bound(lasso, state.x)
        is_settled = self.is_settled(lasso, state)
        unfinished = ~is_settled | (state.certificate.first_order_gap > self.goal)
        slow = policy.is_slow(steps, rate, state.certificate, support)
        slow |= ~policy.is_resolved(lasso, state.certificate)
        mode = jnp.where(self.fits(lasso, state) & unfinished & slow, policy.QR, policy.FISTA_FIRST)
        mode = jnp.where(state.mode == policy.FISTA_ONLY, state.mode, mode)
        # The first block's gain, along the few directions of most curvature, says little.
        since = tree.where(steps <= blocks.BLOCK, (violation, steps), (run.violation, run.since))
        is_settled &= mode != policy.QR
        return state.replace(mode=mode, is_settled=is_settled, inner=_Run(end.momentum, *since))

    def finish(self, lasso: Lasso, state: EngineState, outcome: qr.Outcome) -> EngineState:
        """The state after `qr`. Short of the goal, FISTA goes on from the better point."""
        point, mode = after_qr(lasso, outcome)
        state = self.after(lasso, state.replace(mode=mode), point, outcome.work, jnp.asarray(True))
        return state.replace(
            is_settled=jnp.asarray(True),
            inner=state.inner.replace(momentum=blocks.Momentum.none(point)),
        )

    def fits(self, lasso: Lasso, state: EngineState) -> Array:
        """Whether `qr` is still to be tried, and has room."""
        support = policy.support_bound(lasso, state.x)
        return (state.mode < policy.FISTA_ONLY) & (support < self.slots)

    def is_settled(self, lasso: Lasso, state: EngineState) -> Array:
        """Whether the point is exact, or will have to do."""
        can_finish = self.fits(lasso, state) & policy.wants_exact(lasso, self.goal)
        return policy.is_exact(lasso, state.certificate) | ~can_finish
