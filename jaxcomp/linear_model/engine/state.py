"""The solver of linear models, as a method and a stopping rule for the driver.

One pass of the driver is many iterations of an inner solver. It ends by computing the residual and
the correlations afresh, so the gap that the rule sees has none of the inner solver's rounding.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import driver, tree
from jaxcomp.core.method import Method
from jaxcomp.core.solution import Counts, Status
from jaxcomp.core.stopping import Check, StoppingRule, first_status
from jaxcomp.core.struct import Struct
from jaxcomp.linear_model.engine.policy import FINISHED, FISTA_ONLY, MISSING, QR
from jaxcomp.linear_model.inner.work import Work
from jaxcomp.linear_model.model.base import Iterate, Model
from jaxcomp.linear_model.model.certificate import Certificate
from jaxcomp.staging import lean


class EngineState(Struct):
    """The state between passes, when r and c have just been computed from x.

    Attributes:
        point: the iterate.
        certificate: its value and gap.
        L: FISTA's Lipschitz estimate.
        work: the work so far.
        accepted: the iterations that the last pass completed.
        mode: which inner solver comes next.
        is_settled: false while an exact finish is due, which a small gap does not call off.
        inner: what an inner solver keeps from one pass to the next.
        seed: the x that `qr` would start from on an accelerator; `None` if it is always zero.
        trend: that of the `Start`, along which FISTA looks first on a CPU.
    """

    point: Iterate
    certificate: Certificate
    L: Array
    work: Work
    accepted: Array
    mode: Array
    is_settled: Array
    inner: Any = None
    seed: Array | None = None
    trend: Array | None = None

    x = property(lambda self: self.point.x)
    value = property(lambda self: self.certificate.value)
    counts = property(lambda self: self.work.counts)


class Start(Struct):
    """Where a solve begins.

    Attributes:
        warm: the first iterate, or `None` for x = 0 of a `Quadratic`, which a batch need not store.
        target: the correlations at x = 0.
        mode: the inner solver to begin with, on a CPU.
        trend: along a path, the change in x between the last two points.
    """

    warm: Iterate | None
    target: Array
    mode: Array
    trend: Array | None = None

    def point(self, model: Any) -> Iterate:
        """The first iterate."""
        if self.warm is not None:
            return self.warm
        return Iterate(jnp.zeros_like(self.target), model.b, self.target)


class Engine(Method):
    """What the engines share.

    Attributes:
        goal: the gap to reach.
        options: the caller's limit and history. The work keeps the history, not the driver.
    """

    goal: Array
    options: driver.Options

    def init(self, model: Model, start: Start) -> EngineState:
        point, dtype, zero = start.point(model), model.norms.dtype, jnp.int32(0)
        certificate = model.certify(point)
        history = driver.empty_history(self.options.history_length, dtype)
        floor = certificate.value - certificate.gap
        work = Work(zero, zero, Counts.zero().plus(1, 1), history, floor)
        L = jnp.ones((), dtype)
        return EngineState(point, certificate, L, work, zero, start.mode, jnp.asarray(True))

    def budget(self, state: EngineState, steps: Any = 2**30) -> Work:
        """The work so far, with a limit of so many more `steps`, or else the caller's."""
        done = state.work.steps
        return state.work.replace(limit=done + jnp.minimum(steps, self.options.max_steps - done))

    def after(
        self,
        model: Model,
        state: EngineState,
        point: Iterate,
        work: Work,
        may_harm: Array,
    ) -> EngineState:
        """The state after a pass that proposes `point`. It counts as an iteration in any case.

        If the pass `may_harm` and has made φ worse, its point is dropped, and with it any claim to
        have finished.
        """
        point = model.search(state.point, point)
        certificate = model.certify(point)
        if not model.is_quadratic:
            # `qr` solved only the expansion, so run it again while that helps and the gap is open.
            again = certificate.improves_on(state.certificate) & (state.mode == FINISHED)
            again &= certificate.first_order_gap > self.goal
            state = state.replace(mode=jnp.where(again, QR, state.mode))
        harmed = may_harm & certificate.is_worse_than(state.certificate)
        point, certificate = tree.where(
            harmed, (state.point, state.certificate), (point, certificate)
        )
        state = state.replace(
            mode=jnp.where(harmed & (state.mode == FINISHED), FISTA_ONLY, state.mode)
        )
        steps = jnp.maximum(work.steps, state.work.steps + 1)
        work = work.replace(steps=steps - 1, floor=certificate.value - certificate.gap)
        work = work.stepped(jnp.asarray(True), certificate.value, state.L)
        accepted = steps - state.work.steps
        return state.replace(point=point, certificate=certificate, work=work, accepted=accepted)


class SmallGap(StoppingRule):
    """Stop at the gap `goal`, or when several passes in a row have improved nothing.

    A gap of `tol` times φ* will do too. That is the larger only where no column has a penalty, and
    `goal` had to reckon with an exact fit.
    """

    goal: Array
    tol: Array
    max_steps: Array

    def init(self, model: Model, state: EngineState) -> Check:
        return self._check(state, state.certificate, jnp.int32(0))

    def update(self, model: Model, state: EngineState, check: Check, num_steps: Array) -> Check:
        (best, idle), now = check.memo, state.certificate
        better = now.improves_on(best)
        best = tree.where(better, jax.tree.map(jnp.minimum, now, best), best)
        return self._check(state, best, jnp.where(better, 0, idle + 1))

    def _check(self, state: EngineState, best: Certificate, idle: Array) -> Check:
        gap, steps = state.certificate.gap, state.work.steps
        # Where a pass is one block, it takes many to see through the ripples of FISTA's momentum.
        patience = 3 if state.inner is None else 8 + steps // 64
        stuck = ((idle > patience) & state.is_settled) | (state.mode == FINISHED)
        goal = jnp.maximum(self.goal, self.tol * (state.value - gap))
        met = state.is_settled & (state.certificate.first_order_gap <= goal)
        met |= (stuck | (steps >= self.max_steps)) & (gap <= self.goal)
        status = first_status(
            (state.mode == MISSING, lean.INCOMPLETE),
            (met, Status.CONVERGED),
            (stuck, Status.STALLED),
        )
        return Check(gap, status, Counts.zero(), (best, idle))
