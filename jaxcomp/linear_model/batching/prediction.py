"""Starts for many least-squares problems on one tall matrix, from its Gram matrix.

On a CPU a pass over such a matrix costs more than a whole solve on AᵀA. But AᵀA squares the
condition number, so its answers are only starts. Two matrix products give the residuals and
correlations of them all, and the engine goes on from any that its gap does not accept.
"""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxcomp.core import tree
from jaxcomp.core.solution import Counts
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import matmul
from jaxcomp.linear_model.batching.task import Result, Solve, Task
from jaxcomp.linear_model.engine import policy
from jaxcomp.linear_model.inner import active_set, fista
from jaxcomp.linear_model.inner.inverse_gram import Gram
from jaxcomp.linear_model.inner.work import Work
from jaxcomp.linear_model.model.base import Iterate, Quadratic
from jaxcomp.operators.dense import Dense
from jaxcomp.staging import native
from jaxcomp.staging.batches import batched


class Guess(Struct):
    """A start, and the iterations and the pairs of products with A that it took."""

    point: Iterate
    steps: Array
    products: Array | None = None

    def solve(self, task: Task, solve: Solve) -> Result:
        """`solve(task)` from here, unless the task's own start is better."""
        model, own = task.model, task.start.point(task.model)
        point = tree.where(model.value(self.point) <= model.value(own), self.point, own)
        options = task.options.replace(max_steps=task.options.max_steps - self.steps)
        result = solve(task.replace(start=task.start.replace(warm=point), options=options))
        found = result.solution.replace(num_steps=result.solution.num_steps + self.steps)
        if self.products is not None:
            found = found.replace(counts=found.counts.plus(self.products, self.products))
        return result.replace(solution=found)


class Reduced(Struct):
    """`gram` is AᵀA. Where only FISTA applies, `factor` is Cholesky's factor of nearly that."""

    gram: Array
    factor: Array | None

    @staticmethod
    def of(model: Quadratic, gram: Array) -> "Reduced":
        """From the `gram` of the model's matrix."""
        if policy.active_set_slots(model, in_batch=False) > len(gram):
            return Reduced(gram, None)
        # Dependent columns, and zero ones, must not stop the factorisation.
        diagonal = jnp.diagonal(gram)
        shift = jnp.where(diagonal > 0, len(gram) * tree.epsilon(gram) * diagonal, 1)
        return Reduced(gram, lax.linalg.cholesky(gram + jnp.diag(shift), symmetrize_input=False))

    def minimiser(self, task: Task, x: Array) -> tuple[Array, Array]:
        """The task's x, from the start `x`, and the iterations. A batch goes member by member."""
        alone = batched(_minimiser, lambda batch: batch.each(_minimiser), lambda given: given[0])
        return alone((self, task.replace(start=task.start.replace(warm=None)), x))


def _minimiser(given: tuple[Reduced, Task, Array]) -> tuple[Array, Array]:
    reduced, task, start = given
    model, target, zero = task.model, task.start.target, jnp.zeros_like(task.goal)
    assert isinstance(model, Quadratic)
    limit = jnp.where(task.valid, task.options.max_steps, 0)
    work = Work(jnp.int32(0), limit, Counts.zero(), None, zero)
    x = model.allowed(start)
    c, noise = target - matmul(reduced.gram, x), model.noise(x)
    if reduced.factor is None:
        solve = functools.partial(active_set.solve, slots=policy.active_set_slots(model, False))
        data, products = active_set.ColumnData.of(model, noise), Gram(reduced.gram, target)
        outcome = native.fused(solve, data, products, x, c, zero, work)
        x, work = outcome.x, outcome.work
    else:
        r = lax.linalg.triangular_solve(reduced.factor, c[:, None], left_side=True, lower=True)
        A, point = Dense(reduced.factor, transposed=True), Iterate(x, r[:, 0], c)
        small = model.replace(A=A, b=point.r + A.forward(x))
        first = fista.FistaState(point, fista.Momentum.none(point), zero + 1, work)
        end = fista.descend(small, first, task.goal / 2, noise)
        x, work = end.point.x, end.work
    return jnp.where(tree.all_finite(x), x, start), work.steps
