"""The accelerated method (4.9)."""

from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, inputs, mapping, tree
from jaxcomp.core.inputs import Requirement
from jaxcomp.core.method import Backtracking, State, arrival, settle, start
from jaxcomp.core.problem import Point, Problem
from jaxcomp.core.tree import PyTree, Scalar
from jaxcomp.methods.estimate import Estimate


class AcceleratedState(State):
    """`x` is x_k.

    Attributes:
        estimate: ψ_k, with A_k and v_k.
    """

    estimate: Estimate


class Accelerated(Backtracking):
    """The accelerated method (4.9), with the damped relaxation test (**). f must be convex.

    Args:
        L0: the first estimate of f's Lipschitz constant; `None` measures it.
        gamma_u: the factor by which L grows after a rejected trial.
        gamma_d: the factor by which L falls after an accepted one.
        mu: a lower bound on Ψ's convexity parameter in the metric; `None` asks the penalty.
    """

    mu: Scalar | None = None

    def requirements(self) -> Iterable[Requirement]:
        inputs.require_scalars(mu=self.mu)
        return [*super().requirements(), inputs.finite_non_negative("mu", self.mu)]

    def init(self, problem: Problem, x0: PyTree) -> AcceleratedState:
        common = start(problem, x0, self.L0)
        return AcceleratedState(**common, estimate=Estimate.at(common["x"]))

    def step(self, problem: Problem, state: AcceleratedState) -> AcceleratedState:
        L, estimate = state.L, state.estimate
        mu = problem.convexity(state.x) if self.mu is None else jnp.asarray(self.mu, L.dtype)
        A = estimate.A
        q = (1 + mu * A) / L
        a = q + jnp.sqrt(q) * jnp.sqrt(q + 2 * A)  # (*): a² / (A + a) = 2(1 + μA) / L
        y = problem.evaluate(tree.interpolate(state.x, estimate.v, a / (A + a)))
        T = problem.evaluate(problem.descend(y.x, y.grad, 1 / L))
        accepted = _damped_relaxation(problem, y, T, L)  # (**)
        residual = mapping.subgradient_norm(problem, y, T, L)

        def extend() -> Estimate:
            extended = estimate.plus(problem, a, T, L)
            # v_k enters y with weight a / (A + a), so that is how much of its error matters.
            blurred = extended.is_blurred(problem, mu, residual / L * (A + a) / a)
            return tree.where(blurred, Estimate.at(T.x).replace(a=a), extended)

        success = state.replace(
            **arrival(problem, T.x, T.f, residual, T, L),
            estimate=control.cond(accepted, extend, lambda: estimate),
            L=self.lowered(problem, y, residual, L),
        )
        counts = state.counts.plus(f=2, grad=2, prox=1 + jnp.int32(accepted))
        return settle(accepted, success, state.replace(L=self.raised(L)), counts)


def _damped_relaxation(problem: Problem, y: Point, T: Point, L: Array) -> Array:
    """(**), as Lemma 5 rewrites it: ⟨∇f(y) − ∇f(T), y − T⟩ ≥ ‖∇f(y) − ∇f(T)‖*² / L.

    It allows for rounding in the gradients, on which it could otherwise fail for every L.
    """
    metric = problem.metric
    h, change = tree.sub(y.x, T.x), tree.scale(1 / L, tree.sub(y.grad, T.grad))
    length = metric.dual_norm(change, unit=1.0)
    noise = tree.epsilon(h) * (metric.norm(y.x) + metric.dual_norm(y.grad, unit=L) / L)
    margin = tree.inner(change, h) - length**2 + noise * (metric.norm(h) + length)
    return (margin >= 0) & jnp.isfinite(margin) & jnp.isfinite(y.f) & jnp.isfinite(T.f)
