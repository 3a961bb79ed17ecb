"""The one loop: limits, finiteness, history and progress, for every method."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomp.core import control, inputs, progress, tree
from jaxcomp.core.solution import Counts, History, Solution, Status
from jaxcomp.core.stopping import RUNNING, Check, StoppingRule, first_status
from jaxcomp.core.struct import Struct, static
from jaxcomp.core.tree import PyTree

# Doubling crosses the whole range of float64 in about half as many trials.
_MAX_REJECTIONS = 4096
# A GPU waits about 10 µs for its host at each test for the end, so it takes trials in blocks. A
# block may waste some, which is not worth it if reading the problem's data takes longer than that.
_BLOCK, _BLOCK_ENTRIES = 8, 2**23


class Options(Struct):
    """The limit on iterations, and what to report along the way.

    Attributes:
        max_steps: the limit; a leaf, so that a new value does not recompile.
        history_length: the length of the history, or `None` for no history.
        progress: whether to show a progress bar.
    """

    max_steps: Any
    history_length: int | None = static()
    progress: bool = static()

    @staticmethod
    def of(max_steps: Any, history: bool, progress: bool) -> "Options":
        """From the arguments that every front door takes."""
        if inputs.is_traced(max_steps) and not history:
            inputs.require_scalars(max_steps=max_steps)
            return Options(max_steps.astype(np.int32), None, bool(progress))
        limit = min(inputs.as_count("max_steps", max_steps), np.iinfo(np.int32).max)
        return Options(np.int32(limit), limit if history else None, bool(progress))


class Loop(Struct):
    """A solve in progress."""

    state: Any
    check: Check
    status: Array
    num_steps: Array
    rejections: Array  # trials in a row that were not accepted
    history: History | None


class Driver(Struct):
    """Advances `method` one trial at a time until `rule` or a limit ends the solve.

    A trial is one pass of the loop whether or not it is accepted, so under `vmap` no member waits
    for another's line search. `state.accepted` is the number of iterations that a pass completed.
    """

    problem: Any
    method: Any
    rule: StoppingRule
    options: Options

    def run(self, x0: PyTree, valid: Array) -> Loop:
        """The finished solve."""
        return run_to_end(self.advance, self.begin(x0, valid), self.options)

    def run_in_blocks(self, x0: PyTree, valid: Array) -> Loop:
        """The same for a method whose trials are cheap. It has the same iterates."""
        if tree.size(self.problem) + tree.size(x0) > _BLOCK_ENTRIES:
            return self.run(x0, valid)

        def advance(loop: Loop) -> Loop:
            return control.on_platform(lambda: self.advance(loop), lambda: self._block(loop))

        return run_to_end(advance, self.begin(x0, valid), self.options)

    def begin(self, x0: PyTree, valid: Array) -> Loop:
        """The solve before its first trial. It has already ended if `valid` is false."""
        state = self.method.init(self.problem, x0)
        check = self.rule.init(self.problem, state)
        zero = jnp.int32(0)
        status = self._status(state, check, zero, zero)
        status = jnp.where(valid, status, jnp.int32(Status.INVALID_INPUT))
        history = empty_history(self.options.history_length, state.L.dtype)
        return Loop(state, check, status, zero, zero, history)

    def advance(self, loop: Loop) -> Loop:
        """The solve after one more trial."""
        return self.record(loop, self.method.step(self.problem, loop.state))

    def record(self, loop: Loop, state: Any) -> Loop:
        """The solve after a trial that ended in `state`."""
        accepted = state.accepted > 0
        num_steps = loop.num_steps + jnp.int32(state.accepted)
        rejections = jnp.where(accepted, 0, loop.rejections + 1)
        check = self.rule.update(self.problem, state, loop.check, num_steps)
        check = tree.where(accepted, check, loop.check)
        status = self._status(state, check, num_steps, rejections)
        entry = History(state.value, check.residual, state.L, tree.add(state.counts, check.counts))
        history = record(loop.history, num_steps, accepted, entry)
        return Loop(state, check, status, num_steps, rejections, history)

    def solution(self, loop: Loop) -> Solution:
        """What a finished solve reports."""
        return Solution(
            x=loop.state.x,
            value=loop.state.value,
            status=loop.status,
            residual=loop.check.residual,
            num_steps=loop.num_steps,
            counts=tree.add(loop.state.counts, loop.check.counts),
            aux=None,
            history=loop.history,
            info=self.method.info(loop.state),
        )

    def _block(self, loop: Loop) -> Loop:
        """Up to `_BLOCK` trials, of which the rule judges only the last in full.

        A trial that may end the solve is not recorded, so it is repeated until it is the last.
        """
        passive = self.replace(rule=self.rule.passive())

        def trial(carry: tuple[Loop, Any, Array]) -> tuple[Loop, Any, Array]:
            loop, _, left = carry
            state = self.method.step(self.problem, loop.state)
            after = passive.record(loop, state)
            return tree.where((after.status == RUNNING) & (left > 1), after, loop), state, left - 1

        with jax.named_scope("trial_steps"):
            loop, state, _ = control.repeat(_BLOCK, trial, (loop, loop.state, jnp.int32(_BLOCK)))
        return self.record(loop, state)

    def _status(self, state: Any, check: Check, num_steps: Array, rejections: Array) -> Array:
        return first_status(
            (~jnp.isfinite(check.residual), Status.NON_FINITE),
            (check.status != RUNNING, check.status),
            ((rejections > _MAX_REJECTIONS) | ~jnp.isfinite(state.L), Status.LINE_SEARCH_FAILED),
            (num_steps >= self.options.max_steps, Status.MAX_STEPS),
        )


def run_to_end(advance: Callable[[Loop], Loop], loop: Loop, options: Options) -> Loop:
    """Apply `advance` until the solve has ended, or all have if `loop` is a batch."""

    def is_running(loop: Loop) -> Array:
        return jnp.any(loop.status == RUNNING)

    if not options.progress:
        return control.while_loop(is_running, advance, loop)

    def advance_and_show(carry: tuple[Loop, progress.Bar]) -> tuple[Loop, progress.Bar]:
        loop = advance(carry[0])
        return loop, carry[1].show(loop.num_steps, loop.check.residual)

    carry = (loop, progress.Bar.open(options.max_steps, loop.status))
    loop, bar = control.while_loop(lambda carry: is_running(carry[0]), advance_and_show, carry)
    bar.close(loop.num_steps, loop.check.residual, loop.status)
    return loop


def empty_history(length: int | None, dtype: np.dtype) -> History | None:
    """Room for `length` iterations, if a history was asked for."""
    if length is None:
        return None
    empty = jnp.full(length, jnp.nan, dtype)
    return History(empty, empty, empty, Counts(empty, empty, empty))


def record(history: History | None, number: Array, wanted: Any, entry: History) -> History | None:
    """The history with `entry` for iteration `number`, counted from 1, if it is `wanted`."""
    if history is None or history.value.size == 0:
        return history
    index = jnp.maximum(number - 1, 0)

    def write(column: Array, new: Array) -> Array:
        kept = jnp.where(wanted, new.astype(column.dtype), column[index])
        return jax.lax.dynamic_update_index_in_dim(column, kept, index, 0)

    return jax.tree.map(write, history, entry)
