"""One solve, and which engine `vmap` gives a batch of them."""

import jax

from jaxcomp.core import control
from jaxcomp.core.tree import PyTree
from jaxcomp.linear_model.batching import accelerator, cpu
from jaxcomp.linear_model.batching.axes import axes_of, batched, each
from jaxcomp.linear_model.batching.task import Result, Task, run
from jaxcomp.linear_model.engine import (
    AllColumns,
)
from jaxcomp.linear_model.working_sets import WorkingSets


def solve(task: Task) -> Result:
    """Run the default engine. Under `vmap` this takes the batch as a whole."""
    if control.is_sharded(task):
        # Taking out columns, or members, would gather them from other devices.
        return run(task, AllColumns)
    if task.options.progress:
        return _with_bar(task)
    return batched(lambda task: run(task, WorkingSets), _solve_batch, _matrix_of)(task)


def _matrix_of(task: Task) -> PyTree:
    return task.lasso.A


def _with_bar(task: Task) -> Result:
    """A batch that shows one bar must advance together."""

    def together(size: int, is_batched: Task, tasks: Task) -> Result:
        return jax.vmap(lambda task: run(task, AllColumns), (axes_of(is_batched),), axis_size=size)(
            tasks
        )

    return batched(lambda task: run(task, WorkingSets), together, _matrix_of)(task)


def _solve_batch(size: int, is_batched: Task, tasks: Task) -> Result:
    def sequential() -> Result:
        return cpu.solve(size, is_batched, tasks)

    def wide() -> Result:
        return accelerator.solve(size, is_batched, tasks)

    if tasks.batching == "wide":
        return wide()
    return control.on_platform(
        sequential,
        wide
        if tasks.batching is None
        else lambda: each(lambda task: run(task, WorkingSets), size, is_batched, tasks),
    )
