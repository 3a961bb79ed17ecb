"""One solve, and which engine `vmap` gives a batch of them."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax

from jaxcomp.core import control
from jaxcomp.core.driver import Options
from jaxcomp.linear_model.batching import accelerator, cpu
from jaxcomp.linear_model.batching.task import Result, Solve, Task, driver_of, result_of, run
from jaxcomp.linear_model.engine.accelerator import OnAccelerator
from jaxcomp.linear_model.engine.cpu import OnCPU
from jaxcomp.linear_model.engine.state import Engine
from jaxcomp.linear_model.model.base import Model
from jaxcomp.operators.dense import Dense
from jaxcomp.staging.batches import Batch, batched

T = TypeVar("T")


def solve(task: Task) -> Result:
    """Run the default engine. Under `vmap` this takes the batch as a whole."""
    return _rule(_alone, _together)(task)


def along_path(
    in_turn: Callable[[Solve, bool], T],
    at_once: Callable[[Solve], T],
    model: Model,
    options: Options,
    batching: str | None,
) -> T:
    """A path's points: each from the last on a CPU, and as one batch on an accelerator.

    There a product for a hundred points costs little more than for one, if the matrix is dense.
    Without convexity the order of the points decides which minimum each finds. `in_turn` is also
    told whether it has a dense, convex problem on a CPU.
    """
    is_apt = (
        isinstance(model.A, Dense) and model.penalty.is_convex and not control.is_sharded(model)
    )
    together = functools.partial(at_once, _rule(_unsolved, accelerator.solve))
    anywhere = functools.partial(in_turn, solve, False)
    on_cpu = functools.partial(in_turn, _rule(lambda task: run(task, OnCPU), cpu.solve), True)
    if not is_apt:
        return anywhere()
    if batching == "wide":
        return together()
    if options.lean:
        return on_cpu()
    return control.on_platform(on_cpu, anywhere if batching == "sequential" else together)


def _rule(single: Solve, many: Callable[[Batch], Result]) -> Solve:
    return batched(single, many, lambda task: task.model.A)


def _unsolved(task: Task) -> Result:
    """The start, which gives `vmap` the types of a result without the trace of a whole engine."""
    driver = driver_of(task, Engine)
    return result_of(task, driver, driver.begin(task.start, task.valid))


def _alone(task: Task) -> Result:
    if control.is_sharded(task):
        return _as_batch(task)
    if task.options.lean:
        return run(task, OnCPU)
    return control.on_platform(lambda: run(task, OnCPU), lambda: run(task, OnAccelerator))


def _as_batch(task: Task) -> Result:
    return jax.tree.map(lambda leaf: leaf[0], _together(Batch.of_one(task)))


def _together(batch: Batch) -> Result:
    # Taking out columns or members would gather them from other devices, and a batch that shows
    # one progress bar must advance together.
    if control.is_sharded(batch.data) or batch.data.options.progress:
        return accelerator.solve(batch, can_regroup=False)
    if batch.data.batching == "wide":
        return accelerator.solve(batch)
    if batch.data.options.lean:
        return cpu.solve(batch)
    if batch.data.batching == "sequential":
        return control.on_platform(
            lambda: cpu.solve(batch), lambda: batch.each(lambda task: run(task, OnAccelerator))
        )
    return control.on_platform(lambda: cpu.solve(batch), lambda: accelerator.solve(batch))
