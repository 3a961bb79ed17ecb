"""The driver for any smooth f: runs of cheap trials, with a Newton step between them.

The stopping rule judges x by that step, and a `Guided` method also takes it. Members of a batch
that advance together wait for each other, so that they compute their Newton steps together too.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, tree
from jaxcomp.core.driver import Driver, Loop, run_to_end
from jaxcomp.core.method import Guided
from jaxcomp.core.stopping import RUNNING, UNDECIDED, KnownValue
from jaxcomp.core.tree import PyTree
from jaxcomp.newton.hessian import is_dense
from jaxcomp.newton.near_minimum import NearMinimum
from jaxcomp.newton.step import Request, newton_step
from jaxcomp.staging.batches import Batch, batched, size_in_bytes

# A Newton step may take as many products as the solve has had work, within these bounds. One that
# gains may be cut short sooner than one that would prove x a minimum.
_LEAST_BUDGET, _MOST_BUDGET = 50, (2**11, 2**14)
# Trials rejected in a row, after which the metric is measured again. Near x = 0, the curvature of
# x·log x can leave it so far behind that a prox rounds x to zero at any L.
_STALE = 40
_SHARED = 256  # the size of a batch's common data, over that of x, from which matrix products win


class SupervisedLoop(Loop):
    """Also φ(x₀), and the last estimate of the Hessian's diagonal."""

    first_value: Array
    diagonal: PyTree


class Supervisor(Driver):
    """A `Driver` that computes a Newton step whenever the rule or the method asks for one."""

    rule: NearMinimum | KnownValue

    def run_in_blocks(self, x0: PyTree, valid: Array) -> Any:
        if is_dense(self.problem, x0) or self.options.progress:
            return _alone((self, x0, valid))
        return batched(_alone, _together, lambda given: given[0].problem)((self, x0, valid))

    def begin(self, x0: PyTree, valid: Array) -> SupervisedLoop:
        loop = super().begin(x0, valid)
        diagonal = self.problem.metric.entries(loop.state.x)
        return SupervisedLoop(**vars(loop), first_value=loop.state.value, diagonal=diagonal)

    def first_state(self, x0: PyTree) -> Any:
        if isinstance(self.method, Guided):
            return self.method.prepare(self.problem, x0)
        return super().first_state(x0)

    def trial(self, state: Any) -> Any:
        if isinstance(self.method, Guided):
            return self.method.trial(self.problem, state)
        return super().trial(state)

    def examine(self, loop: Any) -> Loop:
        """The solve after a Newton step, if it is waiting for one."""
        return control.when(loop.status == UNDECIDED, lambda: self._examined(loop), loop)

    def _examined(self, loop: SupervisedLoop) -> Loop:
        state, check, method = loop.state, loop.check, self.method
        work = state.counts.grad + check.counts.hessian
        budgets = self._budgets(loop, work)
        fall = jnp.maximum(loop.first_value - state.value, 0)
        tol = jnp.asarray(self.rule.tol, fall.dtype)
        request = Request(state.x, state.value, fall, tol, loop.diagonal, budgets, work)
        newton = newton_step(self.problem, request)
        check = check.replace(counts=tree.add(check.counts, newton.counts))
        check = self.rule.judge(self.problem, state, check, request, newton)
        if isinstance(method, Guided):
            state = method.adopt(self.problem, state, newton, request.height)
        rejections = loop.rejections + (loop.rejections == _STALE)  # Once is enough.
        loop = loop.replace(diagonal=newton.scales.diagonal, rejections=rejections)
        return self.noted(loop, state, check, loop.num_steps > 0)

    def _budgets(self, loop: Loop, work: Array) -> tuple[Array, Array]:
        """`Request.budgets`. If the rule has asked for no test, `method.budget` caps both."""
        gaining, proving = (jnp.clip(work, _LEAST_BUDGET, most) for most in _MOST_BUDGET)
        if not isinstance(self.method, Guided):
            return gaining, proving
        wanted = jnp.minimum(gaining, self.method.budget(self.problem, loop.state, work))
        is_asked = loop.check.status == UNDECIDED
        is_test = is_asked & (loop.num_steps > 0)  # The first is cut short unless x₀ is the answer.
        return jnp.where(is_test, gaining, wanted), jnp.where(is_asked, proving, wanted)

    def _status(self, state: Any, check: Any, num_steps: Array, rejections: Array) -> Array:
        status = super()._status(state, check, num_steps, rejections)
        if isinstance(self.method, Guided):
            is_due = self.method.wants_newton(state) | (rejections == _STALE)
            return jnp.where((status == RUNNING) & is_due, UNDECIDED, status)
        return status


def _alone(given: tuple[Supervisor, PyTree, Array]) -> Loop:
    driver, x0, valid = given
    is_idle = isinstance(driver.rule, KnownValue) and not isinstance(driver.method, Guided)
    examine = None if is_idle else driver.examine
    return run_to_end(driver.advance_in_blocks, driver.begin(x0, valid), driver.options, examine)


def _together(batch: Batch) -> Loop:
    """A CPU takes the members in turn, in cache, unless they share much data."""
    alone = jax.jit(functools.partial(_alone))  # Both sides share one trace.
    driver, x0, _ = batch.example()
    shared = size_in_bytes(driver) - batch.own_bytes()
    if control.is_sharded(batch.data) or shared > _SHARED * size_in_bytes(x0):
        return batch.map(alone)
    return control.on_platform(lambda: batch.each(alone), lambda: batch.map(alone))
