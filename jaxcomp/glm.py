"""The front doors for penalised linear models."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomp import losses
from jaxcomp.core import inputs, tree
from jaxcomp.core.driver import Options
from jaxcomp.core.front_door import front_door
from jaxcomp.core.penalty import Penalty, Sum, Zero
from jaxcomp.core.problem import Problem
from jaxcomp.core.solution import Solution, Status, warn_if_unconverged
from jaxcomp.core.tree import Scalar
from jaxcomp.implicit.rule import frozen
from jaxcomp.linear_model import arguments, block_penalty, solve_glm
from jaxcomp.linear_model.block_penalty import BlockPenalty
from jaxcomp.linear_model.data import Data, Design
from jaxcomp.linear_model.solution import GLMPath, GLMSolution
from jaxcomp.linear_model.solve_glm import Request
from jaxcomp.minimize import Settings, solve_staged
from jaxcomp.newton.verdict import default_tolerance
from jaxcomp.prox import sums
from jaxcomp.prox.blocks import PerLeaf
from jaxcomp.prox.common import require_penalty
from jaxcomp.staging import lean, programs


@front_door
def glm(
    loss: Any,
    X: Any,
    y: Any,
    penalty: Penalty | Sequence[Penalty] | None = None,
    *,
    intercept: bool = True,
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
        loss: one of `jaxcomp.losses`, a `functools.partial` of `huber` that sets `delta`, or a
            result of `losses.pointwise`.
        X: as the A of `lasso`, in any units. It sets the precision, at least float32.
        y: a target for each row, or a column of them for each output.
        penalty: from `jaxcomp.prox`, or a list of those. L1, elastic-net, non-negative, group and
            sparse-group penalties have working sets and a proven `gap`. MCP and SCAD have working
            sets, and stop at a stationary point. Others are solved as by `minimize`.
        intercept: fit a constant for each output, which is neither penalised nor constrained.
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
    request = _request(
        loss, X, y, penalty, intercept, sample_weight, offset, x0, tol, options, batching
    )
    if request.has_gap:
        solution = _by_engine(solve_glm.single, request)
    else:
        solution = _by_minimize(request, None, None)
    request.data.explain(request.family, solution.status)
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
    if not sums.is_sum(penalty):
        require_penalty("penalty", penalty)
    options, fractions = Options.of(max_steps, history, progress=False), None
    request = _request(
        loss, X, y, penalty, intercept, sample_weight, offset, x0, tol, options, batching
    )
    if scales is not None:
        scales = arguments.as_weights("scales", scales)
        if scales.ndim != 1 or scales.size == 0:
            raise ValueError(f"scales must have shape (points,), got {scales.shape}")
        arguments.require_short_path("scales", scales.size, options)
        inputs.enforce(inputs.positive("scales", scales))
    elif request.blocks is None:
        raise ValueError(
            "scales must be given: no least one is known that makes this penalty's x 0"
        )
    else:
        arguments.require_short_path("num", inputs.as_count("num", num, 1), options)
        fractions = arguments.grid(num, ratio, request.data.dtype)
    if request.has_gap:
        solution = _by_engine(solve_glm.path, request, scales, fractions)
    else:
        solution = _by_minimize(request, scales, fractions)
    request.data.explain(request.family, solution.status)
    warn_if_unconverged("glm_path", solution.status)
    return solution


def _request(
    loss: Any,
    X: Any,
    y: Any,
    penalty: Any,
    intercept: bool,
    sample_weight: Any,
    offset: Any,
    x0: Any,
    tol: Scalar | None,
    options: Options,
    batching: str | None,
) -> Request:
    family, penalty = losses.family_of(loss), Zero() if penalty is None else penalty
    # The intercept of a pair, as the losses take it, follows from the coefficients.
    x0 = x0[0] if isinstance(x0, tuple) and len(x0) == 2 and jnp.ndim(x0[0]) else x0
    x0 = None if x0 is None else arguments.as_weights("x0", x0)
    data = Data.of(family, X, y, sample_weight, offset, x0, intercept)
    if sums.is_sum(penalty):
        penalty = sums.arrange(penalty, np.zeros(data.shape, data.dtype)).penalty
    require_penalty("penalty", penalty)
    blocks = BlockPenalty.of(penalty)
    if tol is None and (blocks is None or not family.has_gap):
        tol = default_tolerance(jnp.zeros((), data.dtype))
    tol = arguments.as_tolerance(tol, data.dtype)
    inputs.enforce(inputs.finite_non_negative("tol", tol))
    batching = arguments.as_batching(batching)
    return Request(data, family, penalty, blocks, x0, tol, options, batching)


def _by_engine(body: Callable[..., Any], request: Request, *points: Array | None) -> Any:
    assert request.blocks is not None
    solve = programs.jit(body)
    if request.blocks.has_free():  # A lean program would be compiled in vain.
        return solve(request, *points)
    return lean.first(
        lambda options: solve(request.replace(options=options), *points),
        request.options,
        (request, points),
    )


def _by_minimize(request: Request, scales: Array | None, fractions: Array | None) -> Any:
    """For a loss or a penalty that has no known conjugate."""
    data, design = request.data, Design.of(request.data, request.family.is_residual)
    x0 = jnp.zeros(data.shape, data.dtype) if request.x0 is None else request.x0.astype(data.dtype)
    start = x0, jnp.zeros(data.outputs, data.dtype) if data.intercept else None
    problem = solve_glm.as_problem(design, request.family, request.penalty)
    # The user's functions reach the program only through the problem, which traces them.
    family = request.family if request.family.has_gap else losses.family_of(losses.least_squares)
    plain = request.replace(family=family, penalty=Zero(), x0=None)
    return programs.run(_solve_generally, problem, start, plain, design, scales, fractions)


def _solve_generally(
    problem: Problem,
    start: Any,
    request: Request,
    design: Design,
    scales: Array | None,
    fractions: Array | None,
) -> GLMSolution:
    settings = Settings(None, request.tol, 0.0, None, request.options)
    valid = frozen(request).is_valid()

    def solve(penalty: Penalty, start: Any) -> Solution:
        posed = problem.replace(penalty=penalty)
        cold = (None,) * len(penalty.terms) if isinstance(penalty, Sum) else ()
        fields = vars(solve_staged(posed, start, cold, settings, None, valid))
        return Solution(**{name: v for name, v in fields.items() if name != "multipliers"})

    def scaled(scale: Array) -> Penalty:
        if request.blocks is None or request.blocks.folded is None:
            return block_penalty.scaled(problem.penalty, scale)
        return PerLeaf((block_penalty.scaled(request.blocks.folded, scale), Zero()))

    def report(found: Solution) -> GLMSolution:
        gap = jnp.full_like(found.residual, jnp.inf)
        return solve_glm.reported(request, design, found, found.aux, gap)

    if scales is None and fractions is None:
        return report(solve(problem.penalty, start))
    if scales is None:
        assert request.blocks is not None and fractions is not None
        model = request.blocks.on(design.A, design.norms, request.data.shape)
        barred = solve_glm.barred(block_penalty.free_coefficients(model), request.data.shape)
        null = solve(PerLeaf((barred, Zero())), start)
        c = -block_penalty.flatten(problem.evaluate(null.x).grad[0])
        scales = block_penalty.largest_scale(model, c) * fractions

    def one_point(start: Any, scale: Array) -> tuple[Any, Solution]:
        found = solve(scaled(scale), start)
        return tree.where(found.status < Status.NON_FINITE.value, frozen(found.x), start), found

    scales = scales.astype(design.y.dtype)
    return GLMPath(**vars(jax.vmap(report)(lax.scan(one_point, start, scales)[1])), scales=scales)
