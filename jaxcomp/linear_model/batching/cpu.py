"""A batch on a CPU: one member after another, each in cache and for only as long as it needs."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.linear_model.batching.prediction import Guess, Reduced
from jaxcomp.linear_model.batching.task import Result, Task, run
from jaxcomp.linear_model.engine import policy
from jaxcomp.linear_model.engine.cpu import OnCPU
from jaxcomp.linear_model.inner.inverse_gram import ColumnProducts, Columns, Gram
from jaxcomp.linear_model.model.base import Quadratic
from jaxcomp.operators.dense import Dense
from jaxcomp.staging import native
from jaxcomp.staging.batches import Batch


def solve(batch: Batch) -> Result:
    """One member after another. Small ones share a single native routine."""
    model, matrix = batch.example().model, batch.data.model.A
    one_matrix = not any(jax.tree.leaves(batch.is_batched.model.A))
    is_small = model.is_quadratic and policy.is_small(model)
    if (
        not is_small
        and one_matrix
        and policy.predicts(model, batch.likely_size, batch.data.options)
    ):
        return _from_guesses(batch)
    if not is_small:
        A = matrix.for_many_solves() if one_matrix and batch.likely_size >= 8 else None

        def alone(task: Task) -> Result:
            return run(task.replace(model=task.model.replace(A=A or task.model.A)), OnCPU)

        return batch.each(alone)

    shared = None
    if one_matrix and policy.repays_gram(model, batch.likely_size):
        shared = (matrix.gram(), matrix.by_column().matrix)

    def routine(tasks: Task, shared: tuple[Array, Array] | None) -> Result:
        def one(task: Task) -> Result:
            assert isinstance(task.model, Quadratic) and isinstance(task.model.A, Dense)
            products: ColumnProducts = Columns(task.model.A, task.model.b)
            if shared is not None:
                products = Gram(shared[0], task.start.target, shared[1], task.model.b)
            task = task.replace(start=task.start.replace(mode=jnp.asarray(policy.ACTIVE_SET)))
            return run(task, functools.partial(OnCPU, products=products))

        return batch._replace(data=tasks).each(one)

    return native.fused(routine, batch.data, shared)


def _from_guesses(batch: Batch) -> Result:
    reduced = Reduced.of(batch.data.model, batch.data.model.A.gram())

    def guess(task: Task) -> Guess:
        assert isinstance(task.model, Quadratic)
        x, steps = reduced.minimiser(task, task.start.point(task.model).x)
        return Guess(task.model.at(x), steps)

    def finish(member: tuple[Task, Guess]) -> Result:
        task, guess = member
        result = guess.solve(task, lambda task: run(task, OnCPU))
        return result if task.start.warm is not None else result.replace(c=None)

    return batch.beside(batch.map(guess)).each(finish)
