"""Section 5.2: a small first-order residual, by way of a strongly convex problem nearby."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import inputs, tree
from jaxcomp.core.inputs import Requirement
from jaxcomp.core.method import fields_at
from jaxcomp.core.metric import Metric
from jaxcomp.core.penalty import Penalty
from jaxcomp.core.problem import Problem
from jaxcomp.core.tree import PyTree, Scalar
from jaxcomp.methods.accelerated import Accelerating, require_given
from jaxcomp.methods.estimate import Estimate, EstimateState


class RegularizedState(EstimateState):
    """`value` and `residual` are the original problem's; `estimate` is the regularised one's.

    Attributes:
        anchor: the x₀ in this stage's term (δ/2)‖x − x₀‖².
        delta: this stage's δ.
        first_residual: the residual at `anchor`.
        stages: the stages begun.
    """

    anchor: PyTree
    delta: Array
    first_residual: Array
    stages: Array


class Regularized(Accelerating):
    """The accelerated method on φ(x) + (δ/2)‖x − x₀‖², to make φ's subgradient small.

    That brings the residual down to about δ‖x − x₀‖ in O(√(L/δ)·log(L/δ)) iterations, (5.13). The
    paper stops there. If the tolerance asks for more, another stage starts with x₀ moved to the
    answer, and with half the δ if the last stage did not halve the residual.

    The value, the residual and the status are always those of φ. `Solution.info` has the last
    `"delta"` and the number of `"stages"` begun.

    Args:
        delta: δ. For a residual r within one stage, take about r / (2‖x* − x₀‖).
        L0, gamma_u, gamma_d: as for `Accelerated`.
    """

    delta: Scalar

    def requirements(self) -> Iterable[Requirement]:
        require_given("delta", self.delta)
        return [*super().requirements(), inputs.positive("delta", self.delta)]

    def init(self, problem: Problem, x0: PyTree) -> RegularizedState:
        common = self.initial(problem, x0)
        return RegularizedState(
            **common,
            anchor=common["x"],
            delta=jnp.asarray(self.delta).astype(common["L"].dtype),
            first_residual=common["residual"],
            stages=jnp.int32(1),
        )

    def step(self, problem: Problem, state: RegularizedState) -> RegularizedState:
        metric, delta, L = problem.metric, state.delta, state.L
        nearby = problem.replace(penalty=_Anchored(problem.penalty, metric, delta, state.anchor))
        inner, subgradient = self.advance(nearby, state, problem.convexity(state.x) + delta)

        T = inner.oracle
        offset = tree.sub(T.x, state.anchor)
        original = tree.add_scaled(subgradient, -delta, metric.apply(offset))  # (5.11)
        # The step was as short as one with the constant L + δ, and hides as much in rounding.
        residual = metric.dual_norm(original, unit=L + delta)
        success = inner.replace(**fields_at(problem, T.x, T.f, residual, T, L + delta))

        # Now δ‖T − x₀‖ makes up most of the residual, and this stage cannot remove it.
        solved = inner.residual <= delta * metric.norm(offset) / 4 + success.rounding / 4
        reached = success.residual + success.rounding
        slow = (reached > state.first_residual / 2) & (delta > tree.epsilon(T.x) * L)
        next_stage = success.replace(
            estimate=Estimate.at(T, success.residual),
            anchor=T.x,
            delta=jnp.where(slow, delta / 2, delta),
            first_residual=reached,
            stages=state.stages + 1,
        )
        return tree.where(inner.accepted, tree.where(solved, next_stage, success), inner)

    def info(self, state: RegularizedState) -> dict[str, Array]:
        return {"delta": state.delta, "stages": state.stages}


class _Anchored(Penalty):
    """Ψ(x) + (δ/2)‖x − anchor‖², in the metric."""

    penalty: Penalty
    metric: Metric
    delta: Array
    anchor: PyTree

    def value(self, x: PyTree) -> Array:
        square = self.metric.squared_norm(tree.sub(x, self.anchor))
        return self.penalty.value(x) + self.delta * square / 2

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        # The two squares add up to one, which is 1 + pull times as steep.
        pull = tree.scale(self.delta, self.metric.apply(step))
        shorter = jax.tree.map(lambda s, p: s / (1 + p), step, pull)

        def between(leaf: Array, anchor: Array, p: Array) -> Array:
            # From the nearer end, so that the other one's size does not round the result.
            start, end = jnp.where(p > 1, anchor, leaf), jnp.where(p > 1, leaf, anchor)
            return start + (jnp.minimum(p, 1) / (1 + p)).astype(leaf.dtype) * (end - start)

        middle = jax.tree.map(between, v, self.anchor, inputs.spread("step", pull, v))
        return self.penalty.prox(middle, shorter)
