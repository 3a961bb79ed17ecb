"""FISTA with a step that also grows, and adaptive restart."""

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import line_search, tree
from jaxcomp.core.method import Backtracking, State, fields_at, settle, start
from jaxcomp.core.penalty import require_convex
from jaxcomp.core.problem import Problem
from jaxcomp.core.tree import PyTree, Scalar


class FistaState(State):
    """`oracle` is the extrapolated point that `x` was reached from.

    Attributes:
        previous: the iterate before `x`.
        t: the momentum parameter; 1 after a restart.
        M: the L of the last accepted step.
    """

    previous: PyTree
    t: Array
    M: Array


class Fista(Backtracking):
    """Beck and Teboulle's FISTA, with a step that also grows, and adaptive restart.

    The momentum follows the changes of L (Scheinberg, Goldfarb and Bai), and is dropped when a step
    turns against it (O'Donoghue and Candès). The arguments are those of `PrimalGradient`.
    """

    gamma_d: Scalar = 1.1

    def init(self, problem: Problem, x0: PyTree) -> FistaState:
        require_convex(type(self).__name__, problem.penalty)
        common = start(problem, x0, self.L0)
        return FistaState(
            **common, previous=common["x"], t=jnp.ones_like(common["L"]), M=common["L"]
        )

    def step(self, problem: Problem, state: FistaState) -> FistaState:
        x, L = state.x, state.L
        t = next_momentum(state.t, L / state.M)
        y = problem.evaluate(tree.interpolate(x, state.previous, (1 - state.t) / t))
        # ∇f may be infinite at x itself, as with x·log x at 0. The step to x is then taken again.
        lost = (state.t == 1) & ~jnp.isfinite(y.f + tree.total(y.grad))
        y, L = tree.where(lost, (state.oracle, self.raised(jnp.maximum(L, state.M))), (y, L))
        trial = line_search.relaxation_trial(problem, y, L, need_gradient=False)
        T = trial.T
        h = tree.sub(T.x, y.x)
        residual = L * problem.metric.norm(h)  # ‖g_L(y)‖*
        uphill = tree.inner(problem.metric.apply(h), tree.sub(T.x, x)) < 0
        # Far above the curvature, as after a poor L0, L comes down faster than by `gamma_d`.
        M = jnp.where((trial.curvature < L / 256) & (self.gamma_d > 1), L / 2, L)
        success = state.replace(
            **fields_at(problem, T.x, T.f, residual, y, L),
            previous=x,
            t=jnp.where(uphill | lost, 1, t),
            M=L,
            L=self.lowered(problem, y, residual, M),
        )
        # Momentum can carry y out of f's domain, which no L mends.
        inside = jnp.isfinite(trial.curvature)
        failure = state.replace(L=self.raised(L), t=jnp.where(inside, state.t, 1))
        counts = state.counts.plus(f=2, grad=1 + jnp.int32(trial.has_gradient), prox=1)
        return settle(trial.accepted, success, failure, counts)


def next_momentum(t: Array, growth: Scalar) -> Array:
    """The parameter that follows `t` when L has changed by the factor `growth`."""
    return (1 + jnp.sqrt(1 + 4 * growth * t**2)) / 2
