"""The accelerated method (4.9), and its step, on which the strategies of Section 5 are built."""

import dataclasses
from collections.abc import Iterable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, inputs, mapping, tree
from jaxcomp.core.inputs import Requirement
from jaxcomp.core.method import Backtracking, fields_at, settle, start
from jaxcomp.core.penalty import require_convex
from jaxcomp.core.problem import Point, Problem
from jaxcomp.core.tree import PyTree, Scalar
from jaxcomp.methods.estimate import Estimate, EstimateState, bounded

S = TypeVar("S", bound=EstimateState)


class Accelerating(Backtracking):
    """A method that takes the step of (4.9). In its state, `x` and `oracle` are at x_k."""

    # By keyword only, which leaves the first position to each method's own parameter.
    _: dataclasses.KW_ONLY
    L0: Scalar | None = None
    gamma_u: Scalar = 2.0
    gamma_d: Scalar = 2.0

    def initial(self, problem: Problem, x0: PyTree) -> dict[str, Any]:
        """The fields of `EstimateState` under the initial settings of (4.9)."""
        require_convex(type(self).__name__, problem.penalty)
        common = start(problem, x0, self.L0)
        return {**common, "estimate": Estimate.at(common["oracle"], common["residual"])}

    def advance(
        self, problem: Problem, state: S, mu: Array, moved: Array | None = None
    ) -> tuple[S, PyTree]:
        """One pass of the inner loop of (4.9): the next state, and φ'(T) for the T it tried.

        `mu` is Ψ's convexity parameter, and `moved` is what (5.2) adds to it out of f's.
        """
        L, estimate, A = state.L, state.estimate, state.estimate.A
        mu = mu if moved is None else mu + moved
        q = bounded((1 + mu * A) / L)
        a = q + jnp.sqrt(q) * jnp.sqrt(q + 2 * A)  # (*): a² / (A + a) = 2(1 + μA) / L
        y = problem.evaluate(estimate.average(state.x, estimate.v, a))
        T = problem.evaluate(problem.descend(y.x, y.grad, 1 / L))
        accepted = _damped_relaxation(problem, y, T, L)  # (**)
        subgradient = mapping.subgradient(problem, y, T, L)
        residual = mapping.subgradient_norm(problem, y, T, L)
        reached = state.replace(**fields_at(problem, T.x, T.f, residual, T, L))

        def extend() -> Estimate:
            extended = estimate.plus(problem, a, T, L, moved)
            # v_k enters y with weight a / (A + a), so that is how much of its error matters.
            spent = extended.is_spent(problem, mu, reached, residual / L * ((A + a) / a))
            return tree.where(spent, Estimate.at(T, residual), extended)

        success = reached.replace(
            estimate=control.when(accepted, extend, estimate),
            L=self.lowered(problem, y, residual, L),
        )
        counts = state.counts.plus(f=2, grad=2, prox=1 + jnp.int32(accepted))
        # If v_k has led y out of f's domain, a larger L would only bring y back to its very edge.
        kept = tree.where(jnp.isfinite(y.f), estimate, Estimate.at(state.oracle, state.residual))
        failure = state.replace(L=self.raised(L), estimate=kept)
        return settle(accepted, success, failure, counts), subgradient


class Accelerated(Accelerating):
    """The accelerated method (4.9), with the damped relaxation test (**). f must be convex.

    φ(x_k) − φ* falls as 1/k², and geometrically if Ψ is strongly convex.

    Args:
        mu: a lower bound on Ψ's convexity parameter in the metric; `None` asks the penalty.
        L0: the first estimate of f's Lipschitz constant; `None` measures it.
        gamma_u: the factor by which L grows after a rejected trial.
        gamma_d: the factor by which L falls after an accepted one.
    """

    mu: Scalar | None = None

    def requirements(self) -> Iterable[Requirement]:
        inputs.require_scalars(mu=self.mu)
        return [*super().requirements(), inputs.finite_non_negative("mu", self.mu)]

    def init(self, problem: Problem, x0: PyTree) -> EstimateState:
        return EstimateState(**self.initial(problem, x0))

    def step(self, problem: Problem, state: EstimateState) -> EstimateState:
        mu = problem.convexity(state.x) if self.mu is None else jnp.asarray(self.mu, state.L.dtype)
        return self.advance(problem, state, mu)[0]


def require_given(name: str, value: Scalar | None) -> None:
    """Raise unless `value` is a real scalar."""
    if value is None:
        raise TypeError(f"{name} must be a real number, got None")
    inputs.require_scalars(**{name: value})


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
