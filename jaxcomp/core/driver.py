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
_LONGEST_HISTORY = 10**7  # 560 MB in float64. A program that lacks the memory may wait for ever.
# A GPU waits about 10 µs for its host at each test for the end, so it takes trials in blocks. A
# block may waste some, which is not worth it if reading the problem's data takes longer than that.
_BLOCK, _BLOCK_ENTRIES = 8, 2**23


class Options(Struct):
    """The limit on iterations, and what to report along the way.

    Attributes:
        max_steps: the limit; a leaf, so that a new value does not recompile.
        history_length: the length of the history, or `None` for no history.
        progress: whether to show a progress bar.
        lean: whether to leave out the stages that few problems need; see `staging.lean`.
    """

    max_steps: Any
    history_length: int | None = static()
    progress: bool = static()
    lean: bool = static(default=False)

    @staticmethod
    def of(max_steps: Any, history: bool, progress: bool) -> "Options":
        """From the arguments that every front door takes."""
        if inputs.is_traced(max_steps) and not history:
            inputs.require_scalars(max_steps=max_steps)
            return Options(max_steps.astype(np.int32), None, bool(progress))
        limit = min(inputs.as_count("max_steps", max_steps), np.iinfo(np.int32).max)
        if history and limit > _LONGEST_HISTORY:
            raise ValueError(
                f"max_steps must be at most {_LONGEST_HISTORY:,} with history=True, which keeps "
                f"room for every step; got {max_steps:,}"
            )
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
        return run_to_end(self.advance_in_blocks, self.begin(x0, valid), self.options)

    def begin(self, x0: PyTree, valid: Array) -> Loop:
        """The solve before its first trial. It has already ended if `valid` is false."""
        state = self.first_state(x0)
        check = self.rule.init(self.problem, state)
        zero = jnp.int32(0)
        status = self._status(state, check, zero, zero)
        status = jnp.where(valid, status, jnp.int32(Status.INVALID_INPUT))
        history = empty_history(self.options.history_length, state.L.dtype)
        return Loop(state, check, status, zero, zero, history)

    def first_state(self, x0: PyTree) -> Any:
        """The method's state at the start."""
        return self.method.init(self.problem, x0)

    def trial(self, state: Any) -> Any:
        """The method's state after one more trial."""
        return self.method.step(self.problem, state)

    def advance(self, loop: Loop) -> Loop:
        """The solve after one more trial."""
        return self.record(loop, self.trial(loop.state))

    def advance_in_blocks(self, loop: Loop) -> Loop:
        """The same on a CPU. An accelerator takes up to `_BLOCK` trials."""
        if tree.size(self.problem) + tree.size(loop.state.x) > _BLOCK_ENTRIES:
            return self.advance(loop)

        def block() -> Loop:
            with jax.named_scope("trial_steps"):
                return control.repeat_packed(
                    _BLOCK, lambda now: tree.where(now.status == RUNNING, advance(now), now), loop
                )

        advance = jax.jit(self.advance)  # Both sides share one trace.
        return control.on_platform(lambda: advance(loop), block)

    def record(self, loop: Loop, state: Any) -> Loop:
        """The solve after a trial that ended in `state`."""
        accepted = state.accepted > 0
        num_steps = loop.num_steps + jnp.int32(state.accepted)
        rejections = jnp.where(accepted, 0, loop.rejections + 1)
        check = self.rule.update(self.problem, state, loop.check, num_steps)
        check = tree.where(accepted, check, loop.check)
        counted = loop.replace(num_steps=num_steps, rejections=rejections)
        return self.noted(counted, state, check, accepted)

    def noted(self, loop: Loop, state: Any, check: Check, in_history: Array) -> Loop:
        """The solve with a new state and finding, and the status and history that follow."""
        status = self._status(state, check, loop.num_steps, loop.rejections)
        entry = History(state.value, check.residual, state.L, tree.add(state.counts, check.counts))
        history = record(loop.history, loop.num_steps, in_history, entry)
        return loop.replace(state=state, check=check, status=status, history=history)

    def final_status(self, loop: Loop) -> Array:
        """The status of a finished solve, with what the rule knows of how it ended."""
        return self.rule.explain(self.problem, loop.state, loop.check, loop.status)

    def solution(self, loop: Loop) -> Solution:
        """What a finished solve reports."""
        return Solution(
            x=loop.state.x,
            value=loop.state.value,
            status=self.final_status(loop),
            residual=loop.check.residual,
            num_steps=loop.num_steps,
            counts=tree.add(loop.state.counts, loop.check.counts),
            aux=None,
            history=loop.history,
            info=self.method.info(loop.state),
        )

    def _status(self, state: Any, check: Check, num_steps: Array, rejections: Array) -> Array:
        return first_status(
            (~jnp.isfinite(check.residual), Status.NON_FINITE),
            (check.status != RUNNING, check.status),
            ((rejections > _MAX_REJECTIONS) | ~jnp.isfinite(state.L), Status.LINE_SEARCH_FAILED),
            (num_steps >= self.options.max_steps, Status.MAX_STEPS),
        )


Advance = Callable[[Loop], Loop]


def run_to_end(
    advance: Advance, loop: Loop, options: Options, decide: Advance | None = None
) -> Loop:
    """Apply `advance` until the solve has ended, or all have if `loop` is a batch.

    `decide` takes over whenever the status is `UNDECIDED`.
    """
    Carry = tuple[Loop, progress.Bar | None]

    def advance_and_show(carry: Carry) -> Carry:
        loop, bar = advance(carry[0]), carry[1]
        return loop, bar and bar.show(loop.num_steps, loop.check.residual)

    def run(carry: Carry) -> Carry:
        return control.while_loop(
            lambda now: jnp.any(now[0].status == RUNNING), advance_and_show, carry
        )

    def run_and_decide(carry: Carry) -> Carry:
        loop, bar = run(carry)
        return decide(loop) if decide else loop, bar

    carry = (loop, progress.Bar.open(options.max_steps, loop.status) if options.progress else None)
    if decide is None:
        loop, bar = run(carry)
    else:
        loop, bar = control.while_loop(lambda now: now[0].status <= RUNNING, run_and_decide, carry)
    if bar is not None:
        bar.close(loop.num_steps, loop.check.residual, loop.status)
    return loop


def empty_history(length: int | None, dtype: np.dtype) -> History | None:
    """Room for `length` iterations, if a history was asked for."""
    if length is None:
        return None
    empty = jnp.full(length, jnp.nan, dtype)
    return History(empty, empty, empty, Counts(*[empty] * 4))


def record(history: History | None, number: Array, wanted: Any, entry: History) -> History | None:
    """The history with `entry` for iteration `number`, counted from 1, if it is `wanted`."""
    if history is None or history.value.size == 0:
        return history
    index = jnp.maximum(number - 1, 0)

    def write(column: Array, new: Array) -> Array:
        kept = jnp.where(wanted, new.astype(column.dtype), column[index])
        return jax.lax.dynamic_update_index_in_dim(column, kept, index, 0)

    return jax.tree.map(write, history, entry)
