"""The dual gradient method (4.7)."""

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, mapping, tree
from jaxcomp.core.line_search import relaxation_trial
from jaxcomp.core.method import State, fields_at, settle, start
from jaxcomp.core.penalty import require_convex
from jaxcomp.core.problem import Point, Problem
from jaxcomp.core.tree import PyTree
from jaxcomp.methods.estimate import Estimate, EstimateState, bounded
from jaxcomp.methods.primal import Floored

# Where Ψ is curved, old gradients let v_k make only 1/k of each step. When it lags by this factor,
# a new estimate starts at v_k. That keeps (4.8), whose proof telescopes in ‖v_k − x*‖².
_LAG = 64


class DualState(EstimateState):
    """`x` is the best y_i so far.

    Attributes:
        v: the estimate's minimiser v_k, with f and ∇f there.
    """

    v: Point


class DualGradient(Floored):
    """The dual gradient method (4.7): gradient steps from the minimiser of an estimate function.

    f must be convex, and φ(x_k) − φ* falls as 1/k. The arguments are those of `PrimalGradient`.
    """

    def init(self, problem: Problem, x0: PyTree) -> DualState:
        require_convex(type(self).__name__, problem.penalty)
        common = start(problem, x0, self.L0)
        v = common["oracle"]
        return DualState(**common, estimate=Estimate.at(v, common["residual"]), v=v)

    def step(self, problem: Problem, state: DualState) -> DualState:
        v, L, mu = state.v, state.L, problem.convexity(state.x)
        trial = relaxation_trial(problem, v, L)
        y = trial.T  # y_k = G(v_k, L_k).T
        residual = mapping.subgradient_norm(problem, v, y, L)
        reached = state.replace(**fields_at(problem, y.x, y.f, residual, y, L))

        def extend() -> tuple[Estimate, Point]:
            # (4.7) has μ = 0. Its proof needs only that ψ_k's convexity, 1 + μA_k, is a·M_k.
            a = bounded((1 + mu * state.estimate.A) / L)
            estimate = state.estimate.plus(problem, a, v, L)
            next_v = problem.evaluate(estimate.v)
            asked, made = tree.sub(y.x, v.x), tree.sub(next_v.x, v.x)
            distance = problem.metric.norm(asked)
            lagging = _LAG * tree.inner(problem.metric.apply(asked), made) < distance**2
            spent = estimate.is_spent(problem, mu, reached, distance)
            spent |= lagging & (_LAG * a < estimate.A)
            return tree.where(spent, Estimate.at(next_v, residual), estimate), next_v

        estimate, next_v = control.when(trial.accepted, extend, (state.estimate, v))
        # v_{k+1} can leave the domain of f. A larger L keeps it nearer to v_k.
        accepted = trial.accepted & tree.all_finite(next_v)

        success = tree.where(_is_better(problem, reached, state), reached, state).replace(
            estimate=estimate, v=next_v, L=self.lowered(problem, v, residual, L)
        )
        extended = jnp.int32(trial.accepted)
        counts = state.counts.plus(1 + extended, trial.has_gradient + extended, 1 + extended)
        return settle(accepted, success, state.replace(L=self.raised(L)), counts)


def _is_better(problem: Problem, new: State, old: State) -> Array:
    """Compare by value, or by residual when rounding hides the difference in value."""
    size = abs(old.value) + abs(old.oracle.f)
    noise = 4 * (tree.epsilon(old.x) * size + old.rounding * problem.metric.norm(old.x))
    sharper = new.residual + new.rounding <= old.residual + old.rounding
    return jnp.where(abs(new.value - old.value) <= noise, sharper, new.value < old.value)
