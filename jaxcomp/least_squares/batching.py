"""One solve, and what `vmap` makes of it.

On a CPU the members of a batch are solved one after another, each with its data in cache and for
only as long as it needs. On an accelerator many advance together, so that products are matrix
products, and a member that finishes gives its place to the next.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, tree
from jaxcomp.core.driver import Driver, Loop, Options
from jaxcomp.core.solution import Solution
from jaxcomp.core.stopping import RUNNING
from jaxcomp.core.struct import Struct, static
from jaxcomp.core.tree import PyTree
from jaxcomp.least_squares import native
from jaxcomp.least_squares.certificate import Certificate, Lasso
from jaxcomp.least_squares.engine import (
    EXACT,
    Engine,
    Rounds,
    SmallGap,
    Start,
)
from jaxcomp.least_squares.face import Columns, Gram, Source
from jaxcomp.least_squares.members import axes_of, batched, each, member
from jaxcomp.least_squares.operators import Dense
from jaxcomp.least_squares.working_sets import WorkingSets, has_exact_solver

# The most memory that the members in flight on an accelerator may take.
POOL_BYTES = 2**30


class Task(Struct):
    """All that one solve depends on."""

    lasso: Lasso
    start: Start
    goal: Array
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


def solve(task: Task) -> Result:
    """Run the default engine. Under `vmap` this takes the batch as a whole."""
    if control.is_sharded(task):
        # Taking out columns, or members, would gather them from other devices.
        return _run(task, Rounds)
    if task.options.progress:
        return _with_bar(task)
    return batched(lambda task: _run(task, WorkingSets), _solve_batch, _matrix_of)(task)


def _matrix_of(task: Task) -> PyTree:
    return task.lasso.A


def _driver(task: Task, kind: Callable[..., Engine]) -> Driver:
    options = task.options.replace(history_length=None)
    return Driver(
        task.lasso, kind(task.goal, task.options), SmallGap(task.goal, options.max_steps), options
    )


def _result(task: Task, driver: Driver, loop: Loop) -> Result:
    solution = driver.solution(loop).replace(history=loop.state.ledger.history)
    point, certificate = loop.state.point, loop.state.certificate
    c = None if task.start.warm is None else point.c
    return Result(solution, point.r, certificate, c, loop.state.mode)


def _run(task: Task, kind: Callable[..., Engine]) -> Result:
    driver = _driver(task, kind)
    return _result(task, driver, driver.run(task.start, task.valid))


def _with_bar(task: Task) -> Result:
    """A batch that shows one bar must advance together."""

    def together(size: int, flags: Task, tasks: Task) -> Result:
        return jax.vmap(lambda task: _run(task, Rounds), (axes_of(flags),), axis_size=size)(tasks)

    return batched(lambda task: _run(task, WorkingSets), together, _matrix_of)(task)


def _solve_batch(size: int, flags: Task, tasks: Task) -> Result:
    def sequential() -> Result:
        return _in_turn(size, flags, tasks)

    def wide() -> Result:
        return _in_pool(size, flags, tasks)

    if tasks.batching == "wide":
        return wide()
    return control.on_platform(
        sequential,
        wide
        if tasks.batching is None
        else lambda: each(lambda task: _run(task, WorkingSets), size, flags, tasks),
    )


def _in_turn(size: int, flags: Task, tasks: Task) -> Result:
    """One member after another, on a CPU. Small ones share a single native routine."""
    lasso = jax.eval_shape(lambda tasks: member(flags, tasks, 0).lasso, tasks)
    m, n = lasso.A.shape
    one_matrix = not any(jax.tree.leaves(flags.lasso.A))
    if not has_exact_solver(lasso) or max(m, n) > native.LONGEST or m * n > 2**20:
        A = tasks.lasso.A.for_many_solves() if one_matrix and size >= 8 else None

        def alone(task: Task) -> Result:
            return _run(task.replace(lasso=task.lasso.replace(A=A or task.lasso.A)), WorkingSets)

        return each(alone, size, flags, tasks)

    shared = None
    if one_matrix and 16 * size >= n:
        assert isinstance(tasks.lasso.A, Dense)
        shared = (tasks.lasso.A.gram(), tasks.lasso.A.by_column().matrix)

    def routine(tasks: Task, shared: tuple[Array, Array] | None) -> Result:
        def one(task: Task) -> Result:
            assert isinstance(task.lasso.A, Dense)
            source: Source = Columns(task.lasso.A, task.lasso.b)
            if shared is not None:
                source = Gram(shared[0], task.start.target, shared[1], task.lasso.b)
            task = task.replace(start=task.start.replace(mode=jnp.asarray(EXACT)))
            return _run(task, functools.partial(WorkingSets, whole=source))

        return each(one, size, flags, tasks)

    return native.fused(routine, tasks, shared)


def _in_pool(size: int, flags: Task, tasks: Task) -> Result:
    """As many members at once as `POOL_BYTES` allows. After each pass, free places are refilled."""
    axes = axes_of(flags)

    def begin(task: Task) -> Loop:
        return _driver(task, Rounds).begin(task.start, task.valid)

    def advance(task: Task, loop: Loop) -> tuple[Loop, Result]:
        driver = _driver(task, Rounds)
        loop = tree.where(loop.status == RUNNING, driver.advance(loop), loop)
        return loop, _result(task, driver, loop)

    one = jax.eval_shape(lambda tasks: begin(member(flags, tasks, 0)), tasks)
    own = [leaf for leaf, flag in zip(*map(jax.tree.leaves, (tasks, flags)), strict=True) if flag]
    # A pass holds a few copies of the state, and one of the member's own data.
    width = max(POOL_BYTES // (4 * _bytes(one) + _bytes(own) // size), 1)
    if width >= size:
        return jax.vmap(lambda task: _run(task, Rounds), (axes,), axis_size=size)(tasks)

    def refill_and_advance(task: Task, loop: Loop, fresh: Array) -> tuple[Loop, Result]:
        return advance(task, tree.where(fresh, begin(task), loop))

    def one_pass(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        owners, fresh, loops, results = carry
        present = member(flags, tasks, jnp.minimum(owners, size - 1))
        loops, latest = jax.vmap(refill_and_advance, (axes, 0, 0))(present, loops, fresh)
        results = jax.tree.map(
            lambda all, new: all.at[owners].set(new, mode="drop"), results, latest
        )
        fresh = loops.status != RUNNING
        successors = jnp.minimum(jnp.max(owners) + jnp.cumsum(fresh, dtype=owners.dtype), size)
        return jnp.where(fresh, successors, owners), fresh, loops, results

    def blank(count: int, like: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), like)

    result = jax.eval_shape(lambda tasks: _run(member(flags, tasks, 0), Rounds), tasks)
    first = (jnp.arange(width), jnp.ones(width, bool), blank(width, one), blank(size, result))
    first = control.vary_like(first, tasks)
    return control.while_loop(lambda carry: jnp.min(carry[0]) < size, one_pass, first)[3]


def _bytes(x: PyTree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(x))
