"""Section 5.1, second technique: the accelerated method, started again and again (5.6)."""

from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import inputs, tree
from jaxcomp.core.inputs import Requirement
from jaxcomp.core.problem import Problem
from jaxcomp.core.tree import PyTree, Scalar
from jaxcomp.methods.accelerated import Accelerating
from jaxcomp.methods.estimate import Estimate, EstimateState


class RestartedState(EstimateState):
    """The state of `Restarted`.

    Attributes:
        age: the iterations since the last restart.
        restarts: the restarts so far.
    """

    age: Array
    restarts: Array


class Restarted(Accelerating):
    """The two-level process (5.6). Give either `period` or `mu`.

    `Solution.info["restarts"]` counts the restarts.

    Args:
        period: N, the number of iterations between restarts.
        mu: a lower bound on φ's convexity parameter in the metric. A run then ends once μA_k ≥ 2,
            when (4.5) shows that φ − φ* has halved. By (4.15) that is no later than the paper's
            N = ⌈2√(γ_u·L_f/μ)⌉, and L_f need not be known.
        L0, gamma_u, gamma_d: as for `Accelerated`.
    """

    period: int | Array | None = None
    mu: Scalar | None = None

    def requirements(self) -> Iterable[Requirement]:
        if (self.period is None) == (self.mu is None):
            raise TypeError("Restarted takes exactly one of period and mu")
        inputs.require_scalars(period=self.period, mu=self.mu)
        yield from super().requirements()
        yield inputs.positive("mu", self.mu)
        yield inputs.finite("period", self.period)
        yield Requirement(
            "period", self.period, lambda v: (v >= 1) & (v % 1 == 0), "a whole number, at least 1"
        )

    def init(self, problem: Problem, x0: PyTree) -> RestartedState:
        return RestartedState(**self.initial(problem, x0), age=jnp.int32(0), restarts=jnp.int32(0))

    def step(self, problem: Problem, state: RestartedState) -> RestartedState:
        state, _ = self.advance(problem, state, problem.convexity(state.x))
        age = state.age + jnp.int32(state.accepted)
        if self.mu is None:
            due = age.astype(state.L.dtype) >= jnp.asarray(self.period, state.L.dtype)
        else:
            due = jnp.asarray(self.mu, state.L.dtype) * state.estimate.A >= 2
        return state.replace(
            estimate=tree.where(due, Estimate.at(state.oracle, state.residual), state.estimate),
            age=jnp.where(due, 0, age),
            restarts=state.restarts + jnp.int32(due),
        )

    def info(self, state: RestartedState) -> dict[str, Array]:
        return {"restarts": state.restarts}
