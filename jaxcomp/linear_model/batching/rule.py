"""One solve, and which engine `vmap` gives a batch of them."""

import jax

from jaxcomp.core import control
from jaxcomp.linear_model.batching import accelerator, cpu
from jaxcomp.linear_model.batching.axes import Batch, batched
from jaxcomp.linear_model.batching.task import Result, Task, run
from jaxcomp.linear_model.working_sets import OnAccelerator, OnCPU


def solve(task: Task) -> Result:
    """Run the default engine. Under `vmap` this takes the batch as a whole."""
    return batched(_alone, _together, lambda task: task.model.A)(task)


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
