"""A batch on an accelerator: many members at once, so that products are matrix products."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, tree
from jaxcomp.core.driver import Loop
from jaxcomp.core.stopping import RUNNING
from jaxcomp.core.tree import PyTree
from jaxcomp.linear_model.batching.axes import axes_of, take_members
from jaxcomp.linear_model.batching.task import Result, Task, driver_of, result_of, run
from jaxcomp.linear_model.engine import (
    AllColumns,
)

# The most memory that the members in flight on an accelerator may take.
POOL_BYTES = 2**30


def solve(size: int, is_batched: Task, tasks: Task) -> Result:
    """As many members at once as `POOL_BYTES` allows. After each pass, free places are refilled."""
    axes = axes_of(is_batched)

    def begin(task: Task) -> Loop:
        return driver_of(task, AllColumns).begin(task.start, task.valid)

    def advance(task: Task, loop: Loop) -> tuple[Loop, Result]:
        driver = driver_of(task, AllColumns)
        loop = tree.where(loop.status == RUNNING, driver.advance(loop), loop)
        return loop, result_of(task, driver, loop)

    one = jax.eval_shape(lambda tasks: begin(take_members(is_batched, tasks, 0)), tasks)
    own = [
        leaf
        for leaf, has_axis in zip(*map(jax.tree.leaves, (tasks, is_batched)), strict=True)
        if has_axis
    ]
    # A pass holds a few copies of the state, and one of the member's own data.
    width = max(POOL_BYTES // (4 * _bytes(one) + _bytes(own) // size), 1)
    if width >= size:
        return jax.vmap(lambda task: run(task, AllColumns), (axes,), axis_size=size)(tasks)

    def refill_and_advance(task: Task, loop: Loop, fresh: Array) -> tuple[Loop, Result]:
        return advance(task, tree.where(fresh, begin(task), loop))

    def one_pass(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        owners, fresh, loops, results = carry
        present = take_members(is_batched, tasks, jnp.minimum(owners, size - 1))
        loops, latest = jax.vmap(refill_and_advance, (axes, 0, 0))(present, loops, fresh)
        results = jax.tree.map(
            lambda all, new: all.at[owners].set(new, mode="drop"), results, latest
        )
        fresh = loops.status != RUNNING
        successors = jnp.minimum(jnp.max(owners) + jnp.cumsum(fresh, dtype=owners.dtype), size)
        return jnp.where(fresh, successors, owners), fresh, loops, results

    def blank(count: int, like: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), like)

    result = jax.eval_shape(
        lambda tasks: run(take_members(is_batched, tasks, 0), AllColumns), tasks
    )
    first = (jnp.arange(width), jnp.ones(width, bool), blank(width, one), blank(size, result))
    first = control.vary_like(first, tasks)
    return control.while_loop(lambda carry: jnp.min(carry[0]) < size, one_pass, first)[3]


def _bytes(x: PyTree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(x))
