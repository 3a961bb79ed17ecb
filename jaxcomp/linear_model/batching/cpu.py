"""A batch on a CPU: one member after another, each in cache and for only as long as it needs."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import native
from jaxcomp.linear_model.batching.axes import each, take_members
from jaxcomp.linear_model.batching.task import Result, Task, run
from jaxcomp.linear_model.engine import (
    EXACT,
)
from jaxcomp.linear_model.inner.inverse_gram import ColumnProducts, Columns, Gram
from jaxcomp.linear_model.working_sets import WorkingSets, has_exact_solver
from jaxcomp.operators.dense import Dense


def solve(size: int, is_batched: Task, tasks: Task) -> Result:
    """One member after another, on a CPU. Small ones share a single native routine."""
    lasso = jax.eval_shape(lambda tasks: take_members(is_batched, tasks, 0).lasso, tasks)
    m, n = lasso.A.shape
    one_matrix = not any(jax.tree.leaves(is_batched.lasso.A))
    if not has_exact_solver(lasso) or max(m, n) > native.LONGEST or m * n > 2**20:
        A = tasks.lasso.A.for_many_solves() if one_matrix and size >= 8 else None

        def alone(task: Task) -> Result:
            return run(task.replace(lasso=task.lasso.replace(A=A or task.lasso.A)), WorkingSets)

        return each(alone, size, is_batched, tasks)

    shared = None
    if one_matrix and 16 * size >= n:
        assert isinstance(tasks.lasso.A, Dense)
        shared = (tasks.lasso.A.gram(), tasks.lasso.A.by_column().matrix)

    def routine(tasks: Task, shared: tuple[Array, Array] | None) -> Result:
        def one(task: Task) -> Result:
            assert isinstance(task.lasso.A, Dense)
            products: ColumnProducts = Columns(task.lasso.A, task.lasso.b)
            if shared is not None:
                products = Gram(shared[0], task.start.target, shared[1], task.lasso.b)
            task = task.replace(start=task.start.replace(mode=jnp.asarray(EXACT)))
            return run(task, functools.partial(WorkingSets, products=products))

        return each(one, size, is_batched, tasks)

    return native.fused(routine, tasks, shared)
