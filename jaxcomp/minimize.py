"""The front door for any smooth f."""

from collections.abc import Callable, Sequence
from typing import Any

from jaxcomp.core import inputs, stopping, variables
from jaxcomp.core.driver import Options
from jaxcomp.core.front_door import front_door
from jaxcomp.core.method import Guided, Method
from jaxcomp.core.penalty import Penalty, Sum
from jaxcomp.core.problem import Precision, Problem
from jaxcomp.core.solution import Solution, warn_if_unconverged
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import PyTree, Scalar
from jaxcomp.implicit import fixed_point, linear
from jaxcomp.implicit.rule import frozen
from jaxcomp.methods.panoc import Panoc
from jaxcomp.newton.near_minimum import NearMinimum
from jaxcomp.newton.supervisor import Supervisor
from jaxcomp.newton.verdict import default_tolerance
from jaxcomp.polyhedral.finish import Tolerance
from jaxcomp.polyhedral.method import InteriorPoint, choose
from jaxcomp.polyhedral.rows import with_known_bounds
from jaxcomp.polyhedral.solve import solve_programme
from jaxcomp.prox import sums
from jaxcomp.splitting.arguments import (
    as_given,
    explain_invalid_sum,
    multipliers_by_term,
    on_span,
)
from jaxcomp.splitting.solve import solve_sum
from jaxcomp.splitting.stopping import SmallBound
from jaxcomp.staging import programs


@front_door
def minimize(
    f: Callable[..., Any],
    x0: PyTree,
    penalty: Penalty | Sequence[Penalty | None] | None = None,
    *,
    args: tuple[Any, ...] = (),
    method: Method | None = None,
    metric: PyTree = None,
    has_aux: bool = False,
    tol: Scalar | None = None,
    atol: Scalar = 0.0,
    max_steps: int = 10_000,
    history: bool = False,
    progress: bool = False,
    optimal_value: Scalar | None = None,
    precision: Precision = "highest",
    linear_solver: linear.LinearSolver | None = None,
    multipliers: Any = None,
) -> Solution:
    """Minimise φ(x) = f(x, *args) + Ψ(x).

    The call can be jitted, vmapped and differentiated. `x`, `value` and `aux` have derivatives with
    respect to `args`, the penalty's parameters, and whatever f or the penalty closes over.

    Args:
        f: a smooth function that returns a real scalar, or (scalar, aux) with `has_aux`.
        x0: the start, an array, any pytree, or a model whose floating arrays are the unknowns.
            It sets the precision, at least float32.
        penalty: Ψ, from `jaxcomp.prox`; a list of those for their sum; `None` for none. A sum with
            no exact prox takes no `metric` or `optimal_value`, and no method but `InteriorPoint`.
        args: further arguments of f. New values of the same shape do not recompile. A SciPy
            sparse matrix arrives as a BCOO one.
        method: the method; `None` picks the fastest that is safe for a nonconvex f.
        metric: a positive scale for each variable, such as the diagonal of f's Hessian; steps are
            divided by it. It is the paper's B. If it is `None`, the default method and
            `ProxNewton` measure one, and the others use the identity.
        has_aux: f also returns something to report at the solution.
        tol: how near φ must be to a local minimum, relative to |φ|, whatever the units of each
            variable. `None` is 1e-8 in float64 and 4e-6 in float32.
        atol: an absolute residual that is also small enough.
        max_steps: the limit on iterations.
        history: record every iteration in `Solution.history`.
        progress: show a progress bar.
        optimal_value: φ*, if known. The solve then stops when
            φ(x) − φ* ≤ atol + tol·(φ(x0) − φ*), and that difference is the residual.
        precision: the precision of matrix products in f that name none, or their algorithm.
            `None` leaves them to JAX, which is faster and coarser on GPUs and TPUs.
        linear_solver: for derivatives: a `ConjugateGradient`, or a function (matvec, b) → x that
            solves a symmetric positive semidefinite system.
        multipliers: those of an earlier `SumSolution`, to start from along with its `x`.

    >>> import jax.numpy as jnp
    >>> import jaxcomp as jc
    >>> target = jnp.array([3.0, 0.5])
    >>> sol = jc.minimize(lambda x: jnp.sum((x - target) ** 2) / 2, jnp.zeros(2), jc.prox.l1(1.0))
    >>> bool(sol.converged), sol.x.round(4).tolist()
    (True, [2.0, 0.0])
    """
    x0, others = variables.split("x0", x0)
    arranged = sums.arrange(penalty, x0) if sums.is_sum(penalty) else None
    psi: Any = penalty if arranged is None else arranged.penalty
    problem = Problem(f, psi, args=args, metric=metric, has_aux=has_aux, precision=precision)
    problem = problem.replace(f=variables.of_unknowns(f, others))
    if not isinstance(method, Method | None):
        raise TypeError(f"method must be a method such as jaxcomp.Fista(), got {method!r}")
    inputs.require_scalars(tol=tol, atol=atol, optimal_value=optimal_value)
    tol = default_tolerance(x0) if tol is None else tol
    options, solver = Options.of(max_steps, history, progress), linear.as_solver(linear_solver)
    starts = multipliers_by_term(multipliers, penalty, arranged)
    if isinstance(method, InteriorPoint):
        _refuse("is not for InteriorPoint", metric=metric, optimal_value=optimal_value)
    elif isinstance(psi, Sum):
        need = (
            "needs a penalty with an exact prox, which prox.composed and this sum of penalties lack"
        )
        _refuse(need, method=method, metric=metric, optimal_value=optimal_value)
    elif method is None and not (metric is None and optimal_value is None):
        method = Panoc()
    settings = inputs.with_float_scalars(Settings(method, tol, atol, optimal_value, options))
    if isinstance(psi, Sum):
        problem = on_span(problem)
    marked = problem.replace(penalty=with_known_bounds(problem.penalty))
    solution = programs.run(solve_staged, marked, x0, starts, settings, solver)
    if isinstance(psi, Sum):
        explain_invalid_sum(psi, x0, solution.status)
    if arranged is not None:
        solution = as_given(solution, penalty, arranged)
    warn_if_unconverged("minimize", solution.status)
    return solution.replace(x=variables.join(solution.x, others))


def _refuse(reason: str, **arguments: Any) -> None:
    for name, value in arguments.items():
        if value is not None:
            raise ValueError(f"{name} {reason}; leave {name} out")


class Settings(Struct):
    """The arguments of `minimize` that say how to solve."""

    method: Method | None
    tol: Scalar
    atol: Scalar
    optimal_value: Scalar | None
    options: Options

    def __post_init__(self) -> None:
        self.rule()  # It checks the tolerances.

    def rule(self) -> stopping.StoppingRule:
        """When a method that takes prox steps stops."""
        if self.optimal_value is not None:
            return stopping.KnownValue(self.optimal_value, self.tol, self.atol)
        return NearMinimum(self.tol, self.atol, isinstance(self.method, Guided | None))


def solve_staged(
    problem: Problem,
    x0: PyTree,
    multipliers: tuple[PyTree, ...],
    settings: Settings,
    solver: linear.LinearSolver | None,
    valid: Any = True,
) -> Solution:
    """The body of `minimize`, for a problem that closes over nothing. It holds one solver."""
    tol, atol, options = settings.tol, settings.atol, settings.options
    if (chosen := choose(problem, x0, settings.method)) is not None:
        return solve_programme(*chosen, multipliers, (Tolerance(tol, atol), options), solver, valid)
    problem = programs.with_traced_proxes(problem, x0)
    if isinstance(problem.penalty, Sum):
        return solve_sum(problem, x0, multipliers, (SmallBound(tol, atol), options), solver, valid)

    method = Panoc() if settings.method is None else settings.method
    fixed, x0, method, rule, options = frozen((problem, x0, method, settings.rule(), options))
    valid &= fixed.is_valid() & method.is_valid() & rule.is_valid()
    driver = Supervisor(fixed, method, rule, options)
    loop = driver.run_in_blocks(x0, valid)
    solution = driver.solution(loop)
    x, value, aux = fixed_point.differentiable(
        problem, solution.x, solution.status, solver, loop.diagonal
    )
    return solution.replace(x=x, value=value, aux=aux, counts=solution.counts.plus(f=1))
