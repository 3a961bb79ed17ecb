"""The proximal Newton method: the paper's gradient method with the Hessian for B."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, tree
from jaxcomp.core.problem import Problem
from jaxcomp.core.tree import PyTree
from jaxcomp.methods.envelope import Envelope, EnvelopeState
from jaxcomp.newton.step import Newton, Request, newton_step
from jaxcomp.newton.verdict import default_tolerance

_BUDGET = 500  # Hessian products in a `step` outside `minimize`


class ProxNewtonState(EnvelopeState):
    """The state between Newton steps.

    Attributes:
        stale: whether x has moved since the last Newton step was computed.
        diagonal: the last estimate of the Hessian's diagonal.
    """

    stale: Array
    diagonal: PyTree


class ProxNewton(Envelope):
    """Second-order steps for any smooth f, convex or not, and any penalty.

    An iteration minimises f's quadratic model plus Ψ, with the dense Hessian for up to 64 variables
    and with Hessian products for more. It is the remedy for uncentred or collinear columns, which
    no diagonal metric cures. A step that gains too little is shortened towards a gradient step.

    Args:
        L0: the first estimate of f's Lipschitz constant, which the Hessian replaces.
        gamma_u: the factor by which L grows after a rejected gradient step.
        gamma_d: the largest factor by which L falls after an accepted step.

    >>> import jaxcomp as jc
    >>> years, sales = jnp.arange(2001.0, 2005.0), jnp.array([3.0, 5.0, 7.0, 9.0])
    >>> def f(line):
    ...     return jnp.sum((line[0] + line[1] * years - sales) ** 2)
    >>> jc.minimize(f, jnp.zeros(2), method=ProxNewton()).x.round().tolist()
    [-3999.0, 2.0]
    """

    def first_state(self, problem: Problem, fields: dict[str, Any]) -> ProxNewtonState:
        diagonal = problem.metric.entries(fields["x"])
        return ProxNewtonState(**fields, stale=jnp.asarray(True), diagonal=diagonal)

    def step(self, problem: Problem, state: ProxNewtonState) -> ProxNewtonState:
        def renewed() -> ProxNewtonState:
            zero, work = jnp.zeros_like(state.value), state.counts.grad + state.counts.hessian
            tol = zero + default_tolerance(state.x)
            request = Request(state.x, state.value, zero, tol, state.diagonal, (_BUDGET,) * 2, work)
            step = newton_step(problem, request)
            counted = state.replace(counts=tree.add(state.counts, step.counts))
            return self.adopt(problem, counted, step, request.height)

        return self.trial(problem, control.when(state.stale, renewed, state))

    def trial(self, problem: Problem, state: ProxNewtonState) -> ProxNewtonState:
        state = self.attempt(problem, state, state.newton)
        return state.replace(stale=state.accepted)

    def wants_newton(self, state: ProxNewtonState) -> Array:
        return state.stale

    def adopt(
        self, problem: Problem, state: ProxNewtonState, newton: Newton, height: Array
    ) -> ProxNewtonState:
        state = super().adopt(problem, state, newton, height)
        return state.replace(stale=jnp.asarray(False), diagonal=newton.scales.diagonal)
