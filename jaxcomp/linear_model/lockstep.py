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
        L, momentum = blocks.first_lipschitz(lasso, state.point), blocks.Momentum.none(state.point)
        run = _Run(
            momentum, jnp.full_like(L, _LEAST), state.certificate.violation, state.work.steps
        )
        return state.replace(L=L, inner=run)

    def step(self, lasso: Lasso, state: EngineState) -> EngineState:
        run = state.inner
        end = blocks.block(lasso, state.point, run.momentum, state.L, run.least, self.budget(state))
        point = lasso.at(end.x)
        # No step is taken back, so a block can overshoot. It is then dropped, and L is raised.
        harmed = lasso.certify(point).is_worse_than(state.certificate)
        least = jnp.where(
            harmed, jnp.fmax(2 * run.least, end.L), jnp.maximum(run.least / 2, _LEAST)
        )
        momentum = tree.where(harmed, blocks.Momentum.none(point), end.momentum)
        state = state.replace(L=jnp.fmax(end.L, least))
        state = self.after(lasso, state, point, end.work.spent(), jnp.asarray(True))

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
        return state.replace(mode=mode, is_settled=is_settled, inner=_Run(momentum, least, *since))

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
