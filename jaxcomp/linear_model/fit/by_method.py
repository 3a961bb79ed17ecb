"""The lasso by a general method, on all columns, as in the paper's Section 6."""

from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, inputs
from jaxcomp.core.driver import Driver, Options
from jaxcomp.core.inputs import Checked, Requirement
from jaxcomp.core.method import Method, State
from jaxcomp.core.problem import Problem
from jaxcomp.core.solution import Counts, Solution, Status
from jaxcomp.core.stopping import Check, KnownValue, Plateau, StoppingRule, first_status
from jaxcomp.core.struct import static
from jaxcomp.core.tree import Scalar
from jaxcomp.linear_model.batching.task import Result
from jaxcomp.linear_model.fit import averaged_dual
from jaxcomp.linear_model.fit.arguments import Settings
from jaxcomp.linear_model.fit.null_quadratic import QuadraticNull
from jaxcomp.linear_model.model.base import Iterate, Quadratic
from jaxcomp.methods.accelerated import Accelerating
from jaxcomp.methods.dual import DualGradient
from jaxcomp.methods.estimate import EstimateState


class MethodOptions(Checked):
    """The arguments of `lasso` that apply only when it is given a method."""

    method: Method
    stop: str = static()
    optimal_value: Scalar | None
    column_scaling: bool = static()

    @property
    def stops_on_gap(self) -> bool:
        """Whether neither of the paper's rules was asked for."""
        return self.stop == "gap" and self.optimal_value is None

    def requirements(self) -> Iterable[Requirement]:
        return [inputs.finite("optimal_value", self.optimal_value)]

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.stop != "infeasibility":
            return
        if self.optimal_value is not None:
            raise ValueError("stop='infeasibility' and optimal_value are two rules; give one")
        if not isinstance(self.method, DualGradient | Accelerating):
            raise ValueError(
                "stop='infeasibility' needs a method with an averaged dual point, such as "
                f"DualGradient or Accelerated, got {type(self.method).__name__}"
            )


def _column_metric(model: Quadratic) -> Array:
    """B = diag(AᵀA). A zero column never moves, and takes any positive entry."""
    squares = model.norms**2
    largest = jnp.max(squares, initial=0)
    return jnp.where(squares > 0, squares, jnp.where(largest > 0, largest, 1))


class _DualityGap(StoppingRule):
    """Stop at the gap `goal`. It is free if the method has ∇f at x, and else costs two products."""

    model: Quadratic
    goal: Array

    def init(self, problem: Problem, state: State) -> Check:
        gap, counts = self._measure(state, Counts.zero())
        status = first_status((gap <= self.goal, Status.CONVERGED))
        return Check(gap, status, counts, Plateau.at(state))

    def update(self, problem: Problem, state: State, check: Check, num_steps: Array) -> Check:
        gap, counts = self._measure(state, check.counts)
        plateau = check.memo.after(state)
        slope = problem.metric.dual_norm(state.oracle.grad, unit=state.L)
        status = first_status(
            (gap <= self.goal, Status.CONVERGED),
            (plateau.reached(state, slope, num_steps), Status.STALLED),
        )
        return Check(gap, status, counts, plateau)

    def _measure(self, state: State, counts: Counts) -> tuple[Array, Counts]:
        model, oracle = self.model, state.oracle
        # The gap depends on the residual only through its length.
        known = Iterate(oracle.x, jnp.sqrt(2 * oracle.f)[None], -oracle.grad)
        elsewhere = state.accepted & jnp.any(oracle.x != state.x)
        gap = control.when(
            elsewhere, lambda: model.certify(model.at(state.x)).gap, model.certify(known).gap
        )
        return gap, counts.plus(f=elsewhere, grad=elsewhere)


def fit(
    model: Quadratic, chosen: MethodOptions, settings: Settings, valid: Array
) -> tuple[Result, dict[str, Array]]:
    """`solve`, with a certificate. Only the rule of the gap has a null fit."""
    tol, x0 = jnp.asarray(settings.tol, model.norms.dtype), settings.x0
    null = QuadraticNull.of(model, tol) if chosen.stops_on_gap else QuadraticNull.none(tol)
    posed, goal = null.posed(model)
    x0 = null.start(model, x0).point(posed).x
    solution, extras = solve(posed, x0, chosen, tol, goal, settings.options, valid)
    point, solution = posed.at(solution.x), solution.replace(counts=solution.counts.plus(1, 1))
    result = Result(solution, point.r, posed.certify(point), None, jnp.int32(0), None)
    return null.settled(model, result, valid) if chosen.stops_on_gap else result, extras


def solve(
    model: Quadratic,
    x0: Array,
    chosen: MethodOptions,
    tol: Array,
    goal: Array,
    options: Options,
    valid: Array,
) -> tuple[Solution, dict[str, Array]]:
    """The solution, and any further fields of a `LassoSolution` that the method provides.

    `goal` is the gap to stop at, and `tol` is for the other rules.
    """
    rule: StoppingRule
    if chosen.optimal_value is not None:
        rule = KnownValue(chosen.optimal_value, tol, atol=0.0)
    elif chosen.stop == "infeasibility":
        rule = averaged_dual.SmallInfeasibility(model, tol)
    else:
        rule = _DualityGap(model, goal)
    problem = model.as_problem(_column_metric(model) if chosen.column_scaling else None)
    driver = Driver(problem, chosen.method, rule, options)
    loop = driver.run_in_blocks(x0, valid & chosen.is_valid())
    solution = driver.solution(loop)
    if not isinstance(loop.state, EstimateState):
        return solution, {}
    solution = solution.replace(counts=solution.counts.plus(f=1, grad=1))
    return solution, averaged_dual.report(model, problem, loop.state.estimate)
