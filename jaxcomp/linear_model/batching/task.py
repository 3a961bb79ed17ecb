"""One solve: all that it depends on, and all that it gives."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxcomp.core.driver import Driver, Loop, Options
from jaxcomp.core.solution import Solution
from jaxcomp.core.struct import Struct, static
from jaxcomp.linear_model.engine.state import Engine, SmallGap, Start
from jaxcomp.linear_model.model.base import Model
from jaxcomp.linear_model.model.certificate import Certificate


class Task(Struct):
    """All that one solve depends on."""

    model: Model
    start: Start
    goal: Array
    tol: Array
    valid: Array
    options: Options
    batching: str | None = static()


class Result(Struct):
    """A solution, with r and the certificate there. After a warm start, also what to go on with."""

    solution: Solution
    r: Array
    certificate: Certificate
    c: Array | None
    mode: Array
    fit: Any


Solve = Callable[[Task], Result]


def driver_of(task: Task, kind: Callable[..., Engine]) -> Driver:
    """The driver of an engine of this `kind`, which keeps the history itself."""
    options = task.options.replace(history_length=None)
    rule = SmallGap(task.goal, task.tol, options.max_steps)
    return Driver(task.model, kind(task.goal, task.options), rule, options)


def result_of(task: Task, driver: Driver, loop: Loop) -> Result:
    """What a finished solve gives."""
    solution = driver.solution(loop).replace(history=loop.state.work.history)
    point, certificate = loop.state.point, loop.state.certificate
    c = None if task.start.warm is None else point.c
    return Result(solution, point.r, certificate, c, loop.state.mode, point.fit)


def run(task: Task, kind: Callable[..., Engine]) -> Result:
    """Solve one task by itself."""
    driver = driver_of(task, kind)
    return result_of(task, driver, driver.run(task.start, task.valid))
