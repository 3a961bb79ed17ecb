"""Time jaxcomp and plain FISTA on one case, each at the least effort that is accurate enough."""

import functools
import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.device.row import Bench, Program, Result
from benchmarks.timing import time_once

ACCURACY = 1e-5
LADDER = 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6
MOST_STEPS = 2**15
MOST_UNROLLED = 2**12  # Reverse mode keeps every step in memory.
SEARCH = 2.0  # seconds of one call of plain FISTA, beyond which its steps are not doubled
BUDGET = 0.3  # seconds of timed calls for each solver


class Case(NamedTuple):
    """A job, with two ways to do it.

    Attributes:
        data: NumPy arrays. They are put on the device in the row's dtype before the timing.
        solve: jaxcomp's solution, from (tol, *data).
        error: how far an answer is from the minimum, relatively, by NumPy in float64.
        plain: plain FISTA's answer, from (steps, *data); `None` if it cannot do the job.
        answer: the part of a solution that `error` judges.
        loss: a function of (answer, *data). If given, its gradient in data[0] is timed too.
    """

    data: tuple[Any, ...]
    solve: Callable[..., Any]
    error: Callable[[np.ndarray], float]
    plain: Callable[..., Array] | None = None
    answer: Callable[[Any], Array] = lambda solution: solution.x
    loss: Callable[..., Array] | None = None


def race(make: Callable[[], Case], bench: Bench) -> Result:
    """The row of a case."""
    case = make()
    data = [jnp.asarray(each, float) for each in case.data]
    entrants = {"jaxcomp": _jaxcomp(case, data, bench)}
    if case.plain is not None:
        entrants["plain"] = _plain(case, data, bench)
    bench.wait_for_quiet()
    result: Result = {
        name: found | {"seconds": _median_time(call)} for name, (call, found) in entrants.items()
    }
    ours = result["jaxcomp"]
    if not ours["reached"]:
        result["failure"] = f"an error of {ours['error']:.1e}, above {ACCURACY:.0e}"
    elif not ours["finite"]:
        result["failure"] = "the gradient is not finite"
    return result


def _jaxcomp(case: Case, data: list[Array], bench: Bench) -> tuple[Callable[[], Any], Result]:
    def solve(tol: Array, *data: Array) -> tuple[Array, Any]:
        solution = case.solve(tol, *data)
        return case.answer(solution), (solution.num_steps, solution.converged)

    tols = [jnp.asarray(tol, float) for tol in LADDER]
    program = bench.compile(_with_gradient(solve, case), jnp.asarray(ACCURACY, float), *data)
    for tol in tols:
        gradient, (x, (steps, converged)) = program.call(tol, *data)
        if (error := case.error(np.asarray(x, float))) <= ACCURACY:
            break
    found = _summary(program, error) | {
        "tol": float(f"{tol:.0e}"),
        "steps": int(np.max(steps)),
        "converged": float(np.mean(converged)),
        "finite": gradient is None or bool(np.isfinite(gradient).all()),
    }
    return functools.partial(program.call, tol, *data), found


def _plain(case: Case, data: list[Array], bench: Bench) -> tuple[Callable[[], Any], Result]:
    assert case.plain is not None
    plain, search = case.plain, jax.jit(case.plain)
    search(0, *data)  # Its compilation must not count as a slow call.
    steps = fewest_steps(
        lambda steps: np.asarray(search(steps, *data), float),
        case.error,
        MOST_UNROLLED if case.loss else MOST_STEPS,
    )
    # With a constant count, a GPU runs the loop without asking the host whether to go on.
    fixed = _with_gradient(lambda _, *data: (plain(steps, *data), None), case)
    program = bench.compile(fixed, None, *data)
    _, (x, _) = program.call(None, *data)
    found = _summary(program, case.error(np.asarray(x, float))) | {"steps": steps}
    return functools.partial(program.call, None, *data), found


def fewest_steps(run: Callable[[int], Any], error: Callable[[Any], float], most: int) -> int:
    """A count that is accurate enough, within an eighth of one that is not; or the last tried."""
    steps = 1
    while True:
        seconds, answer = time_once(functools.partial(run, steps))
        if error(answer) <= ACCURACY:
            break
        if steps >= most or seconds > SEARCH:
            return steps
        steps *= 2
    too_few = steps // 2
    while steps - too_few > max(1, steps // 8):
        middle = (too_few + steps) // 2
        too_few, steps = (too_few, middle) if error(run(middle)) <= ACCURACY else (middle, steps)
    return steps


def _with_gradient(solve: Callable[..., tuple[Array, Any]], case: Case) -> Callable[..., Any]:
    """A function that returns the gradient of the case's loss, or `None`, and what `solve` does."""
    if (loss := case.loss) is None:
        return lambda *arguments: (None, solve(*arguments))

    def total(effort: Any, *data: Array) -> tuple[Array, Any]:
        x, rest = solve(effort, *data)
        return loss(x, *data), (x, rest)

    return jax.grad(total, argnums=1, has_aux=True)


def _summary(program: Program, error: float) -> Result:
    reached = bool(error <= ACCURACY)
    return {"first": program.first, "memory": program.memory, "error": error, "reached": reached}


def _median_time(call: Callable[[], Any]) -> float:
    start, times = time.perf_counter(), []
    while time.perf_counter() - start < BUDGET:
        times.append(time_once(call)[0])
    return statistics.median(times)
