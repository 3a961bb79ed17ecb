"""The front doors for sparse least squares."""

from typing import Any

import jax.numpy as jnp

from jaxcomp.core import inputs
from jaxcomp.core.driver import Options
from jaxcomp.core.front_door import front_door
from jaxcomp.core.method import Method
from jaxcomp.core.solution import warn_if_unconverged
from jaxcomp.core.tree import Scalar
from jaxcomp.implicit.linear import LinearSolver, as_solver
from jaxcomp.linear_model.fit import arguments, arrays
from jaxcomp.linear_model.fit import lasso as body
from jaxcomp.linear_model.fit.arguments import LassoRequest
from jaxcomp.linear_model.fit.by_method import MethodOptions
from jaxcomp.linear_model.solution import LassoPath, LassoSolution
from jaxcomp.operators.real import unstacked


@front_door
def lasso(
    A: Any,
    b: Any,
    lam: Any,
    *,
    l2: Scalar = 0.0,
    positive: bool = False,
    intercept: bool = False,
    real: bool = False,
    x0: Any = None,
    method: Method | None = None,
    tol: Scalar | None = None,
    max_steps: int = 100_000,
    history: bool = False,
    progress: bool = False,
    batching: str | None = None,
    linear_solver: LinearSolver | None = None,
    stop: str = "gap",
    optimal_value: Scalar | None = None,
    column_scaling: bool = False,
) -> LassoSolution:
    """Minimise ½‖Ax − b‖² + Σ lamᵢ·|xᵢ| + (l2/2)·‖x‖², with a certificate.

    The call can be jitted, vmapped over any argument, and differentiated. `x`, `intercept`, `value`
    and `dual` have derivatives with respect to `A`, `b`, `lam` and `l2`.

    Args:
        A: an m×n array, a SciPy sparse matrix, a BCOO or BCSR matrix, or a `LinearOperator`.
            A bare linear function will do if `x0` gives its size.
        b: a vector of length m. With A it sets the precision, at least float32.
        lam: a weight, or one for each column. Zero frees a coefficient and infinity bars it.
        l2: the weight of the ridge term.
        positive: constrain x ≥ 0.
        intercept: fit Ax + c to b, with a number c that is neither penalised nor constrained.
            A sparse matrix or an operator is centred without being formed.
        real: keep x real although A or b is complex.
        x0: a warm start.
        method: a method to run on the whole problem, as in the paper; `None` is the tuned engine.
        tol: stop when gap ≤ tol·½‖r₀‖², where r₀ is b less what the intercept and the free columns
            explain alone. `None` is 1e-8 in float64 and 1e-5 in float32.
        max_steps: the limit on iterations.
        history: record every iteration in `history`.
        progress: show a progress bar.
        batching: how `vmap` runs the engine: "sequential" solves one member after another, "wide"
            many at once, and `None` picks the first on CPUs and the second on accelerators.
        linear_solver: for derivatives, as in `minimize`. `None` works on the support alone.
        stop: with a `method`, what to stop on: "gap", or "infeasibility" for ρ of (6.8) to fall
            to `tol` times ρ(b).
        optimal_value: with a `method`, φ* if known. The solve then stops when
            φ(x) − φ* ≤ tol·(φ(x0) − φ*).
        column_scaling: with a `method`, use the metric B = diag(AᵀA).

    >>> import jax.numpy as jnp
    >>> sol = lasso(jnp.eye(3), jnp.array([3.0, -2.0, 0.5]), 1.0)
    >>> bool(sol.converged), sol.x.tolist()
    (True, [2.0, -1.0, 0.0])
    >>> sol = lasso(jnp.array([[2019.0], [2021.0]]), jnp.array([0.0, 4.0]), 1.0, intercept=True)
    >>> sol.x.round(4).tolist(), round(float(sol.intercept))
    ([1.5], -3028)
    """
    flags = {"positive": positive, "intercept": intercept, "real": real}
    options = Options.of(max_steps, history, progress)
    given = LassoRequest.of(A, b, l2, x0, tol, options, batching, **flags)
    lam, n = arrays.as_weights("lam", lam), given.data.A.shape[1]
    if lam.shape not in ((), (n,)):
        raise ValueError(f"lam must be a scalar or have shape ({n},), got {lam.shape}")
    inputs.enforce(*given.requirements(lam))
    chosen = _method_options(method, stop, optimal_value, column_scaling)
    solution = arguments.run(body.single, given, lam, chosen, as_solver(linear_solver))
    given.explain(solution.status)
    warn_if_unconverged("lasso", solution.status)
    return _with_complex_dual(solution) if real else solution


@front_door
def lasso_path(
    A: Any,
    b: Any,
    lams: Any = None,
    *,
    num: int = 100,
    ratio: float = 0.01,
    l2: Any = 0.0,
    positive: bool = False,
    intercept: bool = False,
    real: bool = False,
    x0: Any = None,
    tol: Scalar | None = None,
    max_steps: int = 100_000,
    history: bool = False,
    batching: str | None = None,
    linear_solver: LinearSolver | None = None,
) -> LassoPath:
    """Solve `lasso` for each of `lams` in turn, each from the last solution.

    Args:
        lams: the weights, best in decreasing order; with two axes, a row of per-column weights for
            each point. `None` is a geometric grid from lam_max, the least weight that gives x = 0
            beside the intercept, if there is one.
        num: the number of points in that grid. A path has at most 100,000.
        ratio: its last point over its first.
        l2: the weight of the ridge term, or one for each point.

    The other arguments are those of `lasso`, and `max_steps` applies to each point.

    >>> import jax.numpy as jnp
    >>> path = lasso_path(jnp.eye(2), jnp.array([4.0, 1.5]), num=3, ratio=0.25)
    >>> path.lams.tolist(), path.x.tolist()
    ([4.0, 2.0, 1.0], [[0.0, 0.0], [2.0, 0.0], [3.0, 0.5]])
    """
    flags = {"positive": positive, "intercept": intercept, "real": real}
    options = Options.of(max_steps, history, progress=False)
    given = LassoRequest.of(A, b, 0.0, x0, tol, options, batching, **flags)
    fractions, n = None, given.data.A.shape[1]
    if lams is None:
        arguments.require_short_path("num", inputs.as_count("num", num, 1), options)
        fractions = arguments.grid(num, ratio, given.data.dtype)
    else:
        lams = arrays.as_weights("lams", lams)
        if lams.ndim == 0 or lams.size == 0 or lams.shape[1:] not in ((), (n,)):
            raise ValueError(f"lams must have shape (points,) or (points, {n}), got {lams.shape}")
        arguments.require_short_path("lams", len(lams), options)
    given = given.replace(l2=arrays.as_weights("l2", l2))
    count = num if lams is None else len(lams)
    if jnp.shape(given.l2) not in ((), (count,)):
        raise ValueError(f"l2 must be a scalar or have shape ({count},), got {jnp.shape(l2)}")
    inputs.enforce(*given.requirements(lams, "lams"))
    solution = arguments.run(body.path, given, lams, fractions, as_solver(linear_solver))
    given.explain(solution.status)
    warn_if_unconverged("lasso_path", solution.status)
    return _with_complex_dual(solution) if real else solution


def _with_complex_dual(solution: Any) -> Any:
    dual, averaged = unstacked(solution.dual), unstacked(solution.averaged_dual)
    return solution.replace(dual=dual, averaged_dual=averaged)


def _method_options(
    method: Any, stop: str, optimal_value: Any, column_scaling: bool
) -> MethodOptions | None:
    if stop not in ("gap", "infeasibility"):
        raise ValueError(f"stop must be 'gap' or 'infeasibility', got {stop!r}")
    inputs.require_scalars(optimal_value=optimal_value)
    if isinstance(method, Method):
        return inputs.with_float_scalars(
            MethodOptions(method, stop, optimal_value, bool(column_scaling))
        )
    if method is not None:
        raise TypeError(f"method must be a method such as jaxcomp.Accelerated(), got {method!r}")
    if stop != "gap" or optimal_value is not None or column_scaling:
        raise ValueError("stop, optimal_value and column_scaling need a method")
    return None
