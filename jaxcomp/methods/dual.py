"""The dual gradient method (4.7)."""

import jax.numpy as jnp

from jaxcomp.core import control, mapping, tree
from jaxcomp.core.line_search import relaxation_trial
from jaxcomp.core.method import State, arrival, settle, start
from jaxcomp.core.problem import Point, Problem
from jaxcomp.core.tree import PyTree
from jaxcomp.methods.estimate import Estimate
from jaxcomp.methods.primal import Floored


class DualState(State):
    """`x` is the best y_i so far.

    Attributes:
        estimate: ψ_k.
        v: its minimiser v_k, with f and ∇f there.
    """

    estimate: Estimate
    v: Point


class DualGradient(Floored):
    """The dual gradient method (4.7): gradient steps from the minimiser of an estimate function.

    f must be convex. The arguments are those of `PrimalGradient`.
    """

    def init(self, problem: Problem, x0: PyTree) -> DualState:
        common = start(problem, x0, self.L0)
        return DualState(**common, estimate=Estimate.at(common["x"]), v=common["oracle"])

    def step(self, problem: Problem, state: DualState) -> DualState:
        v, L = state.v, state.L
        trial = relaxation_trial(problem, v, L)
        y = trial.T  # y_k = G(v_k, L_k).T
        distance = problem.metric.norm(tree.sub(y.x, v.x))
        blurred = state.estimate.is_blurred(problem, 0.0, distance)
        previous = tree.where(blurred, Estimate.at(v.x), state.estimate)

        def extend() -> tuple[Estimate, Point]:
            estimate = previous.plus(problem, 1 / L, v, L)  # (4.7)
            return estimate, problem.evaluate(estimate.v)

        estimate, next_v = control.cond(trial.accepted, extend, lambda: (previous, v))
        # v_{k+1} can leave the domain of f. A larger L keeps it nearer to v_k.
        accepted = trial.accepted & tree.all_finite(next_v)

        residual = mapping.subgradient_norm(problem, v, y, L)
        candidate = state.replace(**arrival(problem, y.x, y.f, residual, y, L))
        success = tree.where(_is_better(problem, candidate, state), candidate, state).replace(
            estimate=estimate, v=next_v, L=self.lowered(problem, v, residual, L)
        )
        extended = jnp.int32(trial.accepted)
        counts = state.counts.plus(1 + extended, trial.has_gradient + extended, 1 + extended)
        return settle(accepted, success, state.replace(L=self.raised(L)), counts)


def _is_better(problem: Problem, new: State, old: State) -> jnp.ndarray:
    """Compare by value, or by residual when rounding hides the difference in value."""
    size = abs(old.value) + abs(old.oracle.f)
    noise = 4 * (tree.epsilon(old.x) * size + old.rounding * problem.metric.norm(old.x))
    sharper = new.residual + new.rounding <= old.residual + old.rounding
    return jnp.where(abs(new.value - old.value) <= noise, sharper, new.value < old.value)
