"""The driver for any smooth f: runs of cheap trials, with a Newton step between them.

The stopping rule judges x by that step, and a `Guided` method also takes it. Under `vmap` the
members of a batch wait for each other, so that they compute their Newton steps together.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, tree
from jaxcomp.core.driver import Driver, Loop, run_to_end
from jaxcomp.core.method import Guided
from jaxcomp.core.solution import Solution
from jaxcomp.core.stopping import RUNNING, UNDECIDED, KnownValue
from jaxcomp.core.tree import PyTree
from jaxcomp.newton.near_minimum import NearMinimum
from jaxcomp.newton.step import Request, first_diagonal, newton_step

# A Newton step may take as many products as the solve has had work, within these bounds.
_LEAST_BUDGET, _MOST_BUDGET = 50, 2000


class SupervisedLoop(Loop):
    """Also φ(x₀), and `diagonal` and `bulk` of the last `Scales`."""

    first_value: Array
    diagonal: PyTree
    bulk: PyTree


class Supervisor(Driver):
    """A `Driver` that computes a Newton step whenever the rule or the method asks for one."""

    rule: NearMinimum | KnownValue

    def run_in_blocks(self, x0: PyTree, valid: Array) -> Any:
        return run_to_end(self.advance_in_blocks, self.begin(x0, valid), self.options, self.examine)

    def begin(self, x0: PyTree, valid: Array) -> SupervisedLoop:
        loop = super().begin(x0, valid)
        diagonal = first_diagonal(self.problem, loop.state.x)
        return SupervisedLoop(
            **vars(loop), first_value=loop.state.value, diagonal=diagonal, bulk=diagonal
        )

    def trial(self, state: Any) -> Any:
        if isinstance(self.method, Guided):
            return self.method.trial(self.problem, state)
        return super().trial(state)

    def examine(self, loop: Any) -> Loop:
        """The solve after a Newton step, if it is waiting for one."""
        return control.when(loop.status == UNDECIDED, lambda: self._examined(loop), loop)

    def final_status(self, loop: Loop) -> Array:
        """The status of a finished solve, with what the rule knows of why it failed."""
        return self.rule.explain(self.problem, loop.state, loop.check, loop.status)

    def solution(self, loop: Loop) -> Solution:
        return super().solution(loop).replace(status=self.final_status(loop))

    def _examined(self, loop: SupervisedLoop) -> Loop:
        state, check, method = loop.state, loop.check, self.method
        work = state.counts.grad + check.counts.hessian
        budget = jnp.clip(work, _LEAST_BUDGET, _MOST_BUDGET)
        if isinstance(method, Guided):
            wanted = jnp.minimum(budget, method.budget(self.problem, state, work))
            budget = jnp.where(check.status == UNDECIDED, budget, wanted)
        fall = jnp.maximum(loop.first_value - state.value, 0)
        tol = jnp.asarray(self.rule.tol, fall.dtype)
        request = Request(state.x, state.value, fall, tol, loop.diagonal, budget, work)
        step = newton_step(self.problem, request)
        check = check.replace(counts=tree.add(check.counts, step.counts))
        check = self.rule.judge(self.problem, state, check, request, step)
        if isinstance(method, Guided):
            state = method.adopt(self.problem, state, step, request.height)
        return self.noted(
            loop.replace(diagonal=step.scales.diagonal, bulk=step.scales.bulk),
            state,
            check,
            loop.num_steps > 0,
        )

    def _status(self, state: Any, check: Any, num_steps: Array, rejections: Array) -> Array:
        status = super()._status(state, check, num_steps, rejections)
        if isinstance(self.method, Guided):
            return jnp.where(
                (status == RUNNING) & self.method.wants_newton(state), UNDECIDED, status
            )
        return status
