"""A batch on an accelerator: many members at once, so that products are matrix products.

All members take blocks of FISTA together until few are left, and those go on in a smaller group.
Members on which FISTA is slow then take `qr` together, likewise down a ladder of smaller groups.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomp.core import control, tree
from jaxcomp.core.driver import Driver, Loop, run_to_end
from jaxcomp.core.stopping import RUNNING
from jaxcomp.linear_model.batching.task import Result, Task, driver_of, result_of
from jaxcomp.linear_model.engine import policy
from jaxcomp.linear_model.engine.lockstep import Lockstep
from jaxcomp.linear_model.inner import qr
from jaxcomp.staging.batches import (
    Batch,
    in_chunks,
    in_groups,
    size_in_bytes,
    until_done,
)

T = TypeVar("T")


def solve(batch: Batch, can_regroup: bool = True) -> Result:
    """Solve a batch of tasks, in chunks of at most `policy.WORKING_BYTES` if it `can_regroup`."""
    if not can_regroup or batch.is_symbolic:
        return _Schedule(batch, False).solve(batch)
    task = batch.example()
    loop = jax.eval_shape(lambda task: _Schedule(batch, True).begin(task), task)
    # A pass holds a few copies of the state, and one of the member's own data.
    each = 4 * size_in_bytes(loop) + batch.own_bytes()
    each += policy.qr_bytes(task.model, _is_warm(batch))
    width = max(policy.WORKING_BYTES // each, 1)
    return in_chunks(lambda chunk: _Schedule(chunk, True).solve(chunk), batch, width)


class _Schedule:
    """The sizes of the groups in which a batch is solved."""

    def __init__(self, batch: Batch, can_regroup: bool) -> None:
        model = batch.example().model
        self.widths = (
            policy.group_sizes(batch.size, model.A, batch.own_bytes())
            if can_regroup
            else [batch.size]
        )
        self.rungs = policy.qr_ladder(model, batch.likely_size, can_regroup, _is_warm(batch))
        if batch.is_symbolic:
            self.rungs = self.rungs[-1:]
        self.slots = self.rungs[-1][1] if self.rungs else 0

    def driver(self, task: Task) -> Driver:
        return driver_of(task, functools.partial(Lockstep, slots=self.slots))

    def begin(self, task: Task) -> Loop:
        return self.driver(task).begin(task.start, task.valid)

    def solve(self, batch: Batch) -> Result:
        options = batch.data.options

        def one_round(loops: Loop) -> Loop:
            # A progress bar hears of the solve only between rounds.
            horizon = 2 * jnp.max(loops.num_steps) + 32 if options.progress else None
            loops = self.descend(batch, loops, horizon)
            if not self.rungs:
                return loops
            # It runs once at most, but a GPU would copy the state through a `cond`.
            return control.while_loop(
                lambda loops: jnp.any(_wants_qr(loops)),
                functools.partial(self.finish, batch),
                loops,
            )

        loops = control.vary_like(batch.map(self.begin), batch.data)
        loops = run_to_end(one_round, loops, options)
        return batch.map(lambda task, loop: result_of(task, self.driver(task), loop), loops)

    def descend(self, batch: Batch, loops: Loop, horizon: Array | None) -> Loop:
        """Blocks of FISTA, until no member wants them or `qr` is sure to run on a full group."""

        def wanted(loops: Loop) -> Array:
            patient = (loops.state.mode != policy.QR) | (loops.num_steps < policy.PATIENCE)
            running = (loops.status == RUNNING) & patient
            running = running if horizon is None else running & (loops.num_steps < horizon)
            return running & (_count(_wants_qr(loops)) <= self.widths[0] // 8)

        def advance(task: Task, loop: Loop, wanted: Array) -> Loop:
            return tree.where(wanted, self.driver(task).advance(loop), loop)

        return until_done(advance, wanted, batch, loops, self.widths)

    def finish(self, batch: Batch, loops: Loop) -> Loop:
        """`qr`, also for the members that are still on FISTA: a step costs no more with them."""

        def begin(task: Task, loop: Loop) -> tuple[qr.QRState, Array]:
            engine = self.driver(task).method
            steps_left = task.options.max_steps - loop.num_steps
            joins = engine.fits(task.model, loop.state) & policy.can_restart(
                task.model, loop.state.x, steps_left
            )
            wanted = _wants_qr(loop) | ((loop.status == RUNNING) & joins)
            work = engine.budget(loop.state, jnp.where(wanted, 2**30, 0))
            quadratic = task.model.expansion(loop.state.point)[0]
            work = work.for_expansion(task.model)
            slots = self.rungs[0][1], self.slots
            return qr.begin(quadratic, loop.state.seed, loop.state.value, work, *slots), wanted

        def end(task: Task, loop: Loop, outcome: qr.Outcome, wanted: Array) -> Loop:
            driver = self.driver(task)
            state = driver.method.finish(task.model, loop.state, outcome)
            return tree.where(wanted, driver.record(loop, state), loop)

        states, wanted = batch.map(begin, loops)
        states = control.vary_like(states, batch.data)
        # A loss that is not quadratic is expanded at each member's own point.
        points = None if batch.data.model.is_quadratic else loops.state.point
        outcomes = _climb(batch.beside((points, loops.state.seed)), states, self.rungs[1:])
        return batch.map(end, loops, outcomes, wanted)


def _climb(batch: Batch, states: qr.QRState, rungs: list[tuple[int, int]]) -> qr.Outcome:
    """Step until the members that can would fit the next rung, and take the unfinished there."""
    width, slots = rungs[0] if rungs else (0, 0)

    def over(function: Callable[..., T], *others: Any) -> T:
        def apply(member: tuple[Task, Any], *others: Any) -> T:
            task, (point, _) = member
            return function(task.model.expansion(point)[0], *others)

        return batch.map(apply, *others)

    _, (_, seeds) = batch.data
    states = over(qr.take_over, states, seeds)
    few = width if width < batch.size else 0
    states, outcomes = qr.run(states, over, lambda can_step: _count(can_step) > few)
    if not rungs:
        return outcomes

    def further(group: Batch, states: qr.QRState) -> qr.Outcome:
        return _climb(group, jax.vmap(lambda state: qr.with_slots(state, slots))(states), rungs[1:])

    return in_groups(further, batch, states, states.is_unfinished, width, outcomes)


def _is_warm(batch: Batch) -> bool:
    return batch.data.start.warm is not None


def _wants_qr(loops: Loop) -> Array:
    return (loops.status == RUNNING) & (loops.state.mode == policy.QR)


def _count(mask: Any) -> Array:
    return jnp.sum(mask, dtype=np.int32)
