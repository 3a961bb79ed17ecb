"""The lasso by a general method, on all columns, as in the paper's Section 6."""

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import tree
from jaxcomp.core.driver import Driver, Options
from jaxcomp.core.method import Method, State
from jaxcomp.core.penalty import Penalty
from jaxcomp.core.problem import Problem
from jaxcomp.core.solution import Counts, Solution, Status
from jaxcomp.core.stopping import Check, Plateau, StoppingRule, first_status
from jaxcomp.core.struct import Struct, static
from jaxcomp.core.tree import Scalar
from jaxcomp.least_squares.certificate import Lasso
from jaxcomp.least_squares.operators import Operator, abs_squared
from jaxcomp.prox.separable import modulus, weighted


class Recipe(Struct):
    """The arguments of `lasso` that apply only when it is given a method."""

    method: Method
    stop: str = static()
    optimal_value: Scalar | None
    column_scaling: bool = static()


class _Weights(Penalty):
    """The penalty of a `Lasso`."""

    lasso: Lasso

    def value(self, x: Array) -> Array:
        terms = weighted(self.lasso.lam, modulus(x)) + self.lasso.l2 / 2 * abs_squared(x)
        return jnp.sum(jnp.where(x < 0, jnp.inf, terms) if self.lasso.positive else terms)

    def prox(self, v: Array, step: Array) -> Array:
        return self.lasso.prox(v, step)

    @property
    def convexity(self) -> Scalar:
        return self.lasso.l2


def _half_square(x: Array, A: Operator, b: Array) -> Array:
    r = A.forward(x) - b
    return tree.inner(r, r) / 2


def as_problem(lasso: Lasso, metric: Array | None = None) -> Problem:
    """The lasso as f + Ψ."""
    return Problem(_half_square, _Weights(lasso), args=(lasso.A, lasso.b), metric=metric)


class _DualityGap(StoppingRule):
    """Stop at the gap `goal`. Each check costs a forward and an adjoint product."""

    lasso: Lasso
    goal: Array

    def init(self, problem: Problem, state: State) -> Check:
        gap = self.lasso.certify(self.lasso.at(state.x)).gap
        status = first_status((gap <= self.goal, Status.CONVERGED))
        return Check(gap, status, Counts.zero().plus(1, 1), Plateau.at(state))

    def update(self, problem: Problem, state: State, check: Check, num_steps: Array) -> Check:
        gap = self.lasso.certify(self.lasso.at(state.x)).gap
        plateau = check.memo.after(state, state.residual)
        slope = problem.metric.dual_norm(state.oracle.grad, unit=state.L)
        status = first_status(
            (gap <= self.goal, Status.CONVERGED),
            (plateau.reached(state, slope, num_steps), Status.STALLED),
        )
        return Check(gap, status, check.counts.plus(1, 1), plateau)


def solve(
    lasso: Lasso, x0: Array, recipe: Recipe, tol: Array, options: Options, valid: Array
) -> tuple[Solution, dict[str, Array]]:
    """The solution, and any further fields of a `LassoSolution` that the method provides."""
    rule = _DualityGap(lasso, tol * tree.inner(lasso.b, lasso.b) / 2)
    driver = Driver(as_problem(lasso), recipe.method, rule, options)
    return driver.solution(driver.run(x0, valid & recipe.method.is_valid())), {}
