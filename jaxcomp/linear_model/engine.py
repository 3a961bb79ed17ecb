"""The default lasso solver, as a method and a stopping rule for the driver.

One pass of the driver is many iterations of an inner solver. It ends by computing the residual and
the correlations afresh, so the gap that the rule sees has none of the inner solver's rounding.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomp.core import driver, tree
from jaxcomp.core.method import Method
from jaxcomp.core.solution import Counts, Status
from jaxcomp.core.stopping import Check, StoppingRule, first_status
from jaxcomp.core.struct import Struct
from jaxcomp.linear_model.inner.fista import FistaState, Momentum, descend
from jaxcomp.linear_model.inner.work import Work
from jaxcomp.linear_model.problem import Certificate, Iterate, Lasso

# Which inner solver comes next.
UNDECIDED, EXACT, DESCENT = np.int32(0), np.int32(1), np.int32(2)


class EngineState(Struct):
    """The state between passes, when r and c have just been computed from x.

    Attributes:
        point: the iterate.
        certificate: its value and gap.
        L: FISTA's Lipschitz estimate.
        work: the work so far.
        accepted: the iterations that the last pass completed.
        mode: which inner solver comes next.
        momentum: FISTA's momentum, where it outlasts a pass.
    """

    point: Iterate
    certificate: Certificate
    L: Array
    work: Work
    accepted: Array
    mode: Array
    momentum: Momentum | None

    x = property(lambda self: self.point.x)
    value = property(lambda self: self.certificate.value)
    counts = property(lambda self: self.work.counts)


class Start(Struct):
    """Where a solve begins.

    Attributes:
        warm: the first iterate, or `None` for x = 0, which a batch then need not store.
        target: Aᴴb.
        mode: the inner solver to begin with.
    """

    warm: Iterate | None
    target: Array
    mode: Array

    def point(self, lasso: Lasso) -> Iterate:
        """The first iterate."""
        return self.warm or Iterate(jnp.zeros_like(self.target), lasso.b, self.target)


class Engine(Method):
    """What the engines share.

    Attributes:
        goal: the gap to reach.
        options: the caller's limit and history. The work keeps the history, not the driver.
    """

    goal: Array
    options: driver.Options

    def init(self, lasso: Lasso, start: Start) -> EngineState:
        certificate, dtype, zero = (
            lasso.certify(start.point(lasso)),
            lasso.norms.dtype,
            jnp.int32(0),
        )
        history = driver.empty_history(self.options.history_length, dtype)
        floor = certificate.value - certificate.gap
        work = Work(zero, zero, Counts.zero().plus(1, 1), history, floor)
        return EngineState(
            start.point(lasso), certificate, jnp.ones((), dtype), work, zero, start.mode, None
        )

    def info(self, state: EngineState) -> None:
        return None

    def _work(self, state: EngineState, budget: Any) -> Work:
        steps = state.work.steps
        return state.work.replace(limit=steps + jnp.minimum(budget, self.options.max_steps - steps))

    def _after(self, lasso: Lasso, state: EngineState, point: Iterate, work: Work) -> EngineState:
        """The state after a pass, which counts as an iteration even if it could not move."""
        certificate = lasso.certify(point)
        steps = jnp.maximum(work.steps, state.work.steps + 1)
        work = work.replace(steps=steps - 1, floor=certificate.value - certificate.gap)
        work = work.stepped(jnp.asarray(True), certificate.value, state.L)
        accepted = steps - state.work.steps
        return state.replace(point=point, certificate=certificate, work=work, accepted=accepted)


class AllColumns(Engine):
    """FISTA on all columns, a fixed number of steps to a pass: products and nothing else.

    This is what a batch on an accelerator wants, and what a sharded matrix allows.
    """

    def init(self, lasso: Lasso, start: Start) -> EngineState:
        return super().init(lasso, start).replace(momentum=Momentum.none(start.point(lasso)))

    def step(self, lasso: Lasso, state: EngineState) -> EngineState:
        assert state.momentum is not None
        begin = FistaState(state.point, state.momentum, state.L, self._work(state, 32))
        end = descend(lasso, begin, self.goal / 2, state.certificate.noise)
        state = state.replace(L=end.L, momentum=end.momentum)
        return self._after(lasso, state, lasso.at(end.point.x), end.work.spent())


class SmallGap(StoppingRule):
    """Stop at the gap `goal`, or when several passes in a row have improved nothing."""

    goal: Array
    max_steps: Array

    def init(self, lasso: Lasso, state: EngineState) -> Check:
        return self._check(state, state.certificate, jnp.int32(0))

    def update(self, lasso: Lasso, state: EngineState, check: Check, num_steps: Array) -> Check:
        (best, idle), now = check.memo, state.certificate
        better = (
            (now.first_order_gap < 0.9 * best.first_order_gap)
            | (now.violation < 0.9 * best.violation)
            | (now.value < (1 - 2 * tree.epsilon(state.x)) * best.value)
        )
        best = tree.where(better, jax.tree.map(jnp.minimum, now, best), best)
        return self._check(state, best, jnp.where(better, 0, idle + 1))

    def _check(self, state: EngineState, best: Certificate, idle: Array) -> Check:
        gap = state.certificate.gap
        patience = 3 if state.momentum is None else 4 + state.work.steps // 128
        last_chance = (idle > patience) | (state.work.steps >= self.max_steps)
        met = jnp.where(last_chance, gap, state.certificate.first_order_gap) <= self.goal
        status = first_status((met, Status.CONVERGED), (idle > patience, Status.STALLED))
        return Check(gap, status, Counts.zero(), (best, idle))
