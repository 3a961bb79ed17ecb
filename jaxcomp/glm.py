"""The front doors for penalised linear models."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomp import glm_by_minimize, losses
from jaxcomp.core import inputs
from jaxcomp.core.driver import Options
from jaxcomp.core.front_door import front_door
from jaxcomp.core.penalty import Penalty, Zero
from jaxcomp.core.solution import warn_if_unconverged
from jaxcomp.core.tree import Scalar
from jaxcomp.linear_model.fit import arguments, arrays
from jaxcomp.linear_model.fit import glm as body
from jaxcomp.linear_model.fit.arguments import GLMRequest, Settings
from jaxcomp.linear_model.fit.data import Data
from jaxcomp.linear_model.model import convert
from jaxcomp.linear_model.solution import GLMPath, GLMSolution
from jaxcomp.newton.verdict import default_tolerance
from jaxcomp.prox import sums
from jaxcomp.prox.common import require_penalty
from jaxcomp.staging import programs


@front_door
def glm(
    loss: Any,
    X: Any,
    y: Any,
    penalty: Penalty | Sequence[Penalty] | None = None,
    *,
    intercept: bool = True,
    standardize: bool = False,
    sample_weight: Any = None,
    offset: Any = None,
    x0: Any = None,
    tol: Scalar | None = None,
    max_steps: int = 100_000,
    history: bool = False,
    progress: bool = False,
    batching: str | None = None,
) -> GLMSolution:
    """Minimise the mean loss of the scores X·x + intercept + offset, plus `penalty.value(x)`.

    The call can be jitted, vmapped over any array, and differentiated. `x`, `intercept`, `value`
    and `dual` have derivatives with respect to the data and the penalty's parameters.

    Args:
        loss: one of `jaxcomp.losses`, a `functools.partial` of one that sets its parameter, or
            a result of `losses.pointwise`.
        X: as the A of `lasso`, in any units. It sets the precision, at least float32.
        y: a target for each row, or a column of them for each output.
        penalty: from `jaxcomp.prox`, or a list of those. L1, elastic-net, group and sparse-group
            penalties, and bounds, have working sets and a proven `gap`. MCP and SCAD have working
            sets, and stop at a stationary point. Others are solved as by `minimize`.
        intercept: fit a constant for each output, which is neither penalised nor constrained.
        standardize: apply the penalty, with any bounds, to each coefficient times its column's
            weighted standard deviation. `x` and `x0` stay in X's own units.
        sample_weight: the rows' weights in the mean.
        offset: a number, one for each row, or one for each row and output.
        x0: coefficients to start from.
        tol: stop when `gap` is at most this share of the loss that the intercept and the free
            columns leave. `None` is 1e-8 in float64 and 1e-5 in float32.
        max_steps: the limit on iterations.
        history: record every iteration in `history`.
        progress: show a progress bar.
        batching: how `vmap` runs the engine, as in `lasso`.

    >>> import jaxcomp as jc
    >>> years, counts = jnp.array([[2019.0], [2020.0], [2021.0]]), jnp.array([10, 20, 40])
    >>> fit = glm(jc.losses.poisson, years, counts, jc.prox.l1(1e-4))
    >>> bool(fit.converged), round(float(jnp.exp(fit.x[0])), 3)
    (True, 2.0)
    """
    options = Options.of(max_steps, history, progress)
    flags = {"intercept": intercept, "standardize": standardize}
    request = as_request(
        loss, X, y, penalty, sample_weight, offset, x0, tol, options, batching, **flags
    )
    if request.has_gap:
        solution = _by_engine(body.single, request)
    else:
        solution = glm_by_minimize.solve(request, None, None)
    request.explain(solution.status)
    warn_if_unconverged("glm", solution.status)
    return solution


@front_door
def glm_path(
    loss: Any,
    X: Any,
    y: Any,
    penalty: Penalty | Sequence[Penalty],
    scales: Any = None,
    *,
    num: int = 100,
    ratio: float = 0.01,
    intercept: bool = True,
    standardize: bool = False,
    sample_weight: Any = None,
    offset: Any = None,
    x0: Any = None,
    tol: Scalar | None = None,
    max_steps: int = 100_000,
    history: bool = False,
    batching: str | None = None,
) -> GLMPath:
    """Solve `glm` for `penalty` times each of `scales` in turn, each from the last solution.

    The scales multiply the `weight` of MCP and SCAD, whose `gamma` stays as it is.

    Args:
        scales: positive factors, best in decreasing order. `None` is a geometric grid from the
            least at which every penalised coefficient is zero.
        num: the number of points in that grid. A path has at most 100,000.
        ratio: its last point over its first.

    The other arguments are those of `glm`, and `max_steps` applies to each point.

    >>> import jaxcomp as jc
    >>> X, y = jnp.array([[-1.0], [1.0]]), jnp.array([1.0, 5.0])
    >>> path = glm_path(jc.losses.least_squares, X, y, jc.prox.l1(), num=3, ratio=0.25)
    >>> path.scales.round(4).tolist(), path.x.round(4).tolist()
    ([2.0, 1.0, 0.5], [[0.0], [1.0], [1.5]])
    """
    require_path_penalty(penalty)
    options = Options.of(max_steps, history, progress=False)
    flags = {"intercept": intercept, "standardize": standardize}
    request = as_request(
        loss, X, y, penalty, sample_weight, offset, x0, tol, options, batching, **flags
    )
    solution = solve_path(request, *path_points(request, scales, num, ratio))
    request.explain(solution.status)
    warn_if_unconverged("glm_path", solution.status)
    return solution


def require_path_penalty(penalty: Any) -> None:
    """Unlike a single fit, a path does not take `None`."""
    if not sums.is_sum(penalty):
        require_penalty("penalty", penalty)


def path_points(request: GLMRequest, scales: Any, num: int, ratio: float) -> tuple[Any, Any]:
    """The caller's scales, or else the fractions of the largest useful one."""
    options = request.settings.options
    if scales is not None:
        scales = arrays.as_weights("scales", scales)
        if scales.ndim != 1 or scales.size == 0:
            raise ValueError(f"scales must have shape (points,), got {scales.shape}")
        arguments.require_short_path("scales", scales.size, options)
        inputs.enforce(inputs.positive("scales", scales))
        return scales, None
    if not request.has_blocks:
        raise ValueError(
            "scales must be given: no least one is known that makes this penalty's x 0"
        )
    arguments.require_short_path("num", inputs.as_count("num", num, 1), options)
    return None, arguments.grid(num, ratio, request.data.dtype)


def solve_path(request: GLMRequest, scales: Array | None, fractions: Array | None) -> GLMPath:
    """The path at what `path_points` gave."""
    if request.has_gap:
        return _by_engine(body.path, request, scales, fractions)
    return glm_by_minimize.solve(request, scales, fractions)


def solve_paths(
    request: GLMRequest, weights: Array, scales: Array | None, fractions: Array | None
) -> GLMPath:
    """On the scales of that path, one for each row of `weights`. They keep no history.

    If the request `has_gap`, each may instead have its own row of `scales`.
    """
    options = request.settings.options.replace(history_length=None)
    request = request.replace(settings=request.settings.replace(options=options))
    if request.has_gap:
        return _by_engine(body.paths, request, weights, scales, fractions)
    if scales is None:
        assert fractions is not None
        scales = solve_path(request, None, fractions[:1]).scales * fractions

    def fit(weights: Array) -> GLMPath:
        data = request.data.weighted(weights, may_copy=False)
        return solve_path(request.replace(data=data), scales, None)

    return jax.vmap(fit)(weights)


def as_request(
    loss: Any,
    X: Any,
    y: Any,
    penalty: Any,
    sample_weight: Any,
    offset: Any,
    x0: Any,
    tol: Scalar | None,
    options: Options,
    batching: str | None,
    **flags: bool,
) -> GLMRequest:
    """The arguments, checked."""
    y, penalty = arrays.as_array("y", y), Zero() if penalty is None else penalty
    if jnp.iscomplexobj(y):
        raise TypeError("y must be real; jaxcomp.lasso takes complex data")
    family, y = losses.family_of(loss).with_targets(y)
    # The intercept of a pair, as the losses take it, follows from the coefficients.
    x0 = x0[0] if isinstance(x0, tuple) and len(x0) == 2 and jnp.ndim(x0[0]) else x0
    x0 = None if x0 is None else arrays.as_weights("x0", x0)
    data = Data.of(family, X, y, sample_weight, offset, x0, **flags)
    if sums.is_sum(penalty):
        penalty = sums.arrange(penalty, np.zeros(data.shape, data.dtype)).penalty
    require_penalty("penalty", penalty)
    has_blocks = convert.has_blocks(penalty)
    has_free = convert.has_free(penalty) if has_blocks else None
    penalty = convert.marked(penalty) if has_blocks and family.has_gap else penalty
    if tol is None and not (has_blocks and family.has_gap):
        tol = default_tolerance(jnp.zeros((), data.dtype))
    settings = Settings.of(x0, tol, options, batching, data.dtype)
    inputs.enforce(inputs.finite_non_negative("tol", settings.tol))
    return GLMRequest(data, settings, family, penalty, has_blocks, has_free)


def _by_engine(solve: Callable[..., Any], request: GLMRequest, *points: Array | None) -> Any:
    if request.has_free:  # A lean program would be compiled in vain.
        return programs.jit(solve)(request, *points)
    return arguments.run(solve, request, *points)
