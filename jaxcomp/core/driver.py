"""The one loop: limits, finiteness, history and progress, for every method."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomp.core import control, inputs, tree
from jaxcomp.core.solution import Counts, History, Solution, Status
from jaxcomp.core.stopping import RUNNING, Check, StoppingRule, first_status
from jaxcomp.core.struct import Struct, static
from jaxcomp.core.tree import PyTree

# Doubling crosses the whole range of float64 in about half as many trials.
_MAX_REJECTIONS = 4096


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


class _Loop(Struct):
    state: Any
    check: Check
    status: Array
    num_steps: Array
    rejections: Array  # trials in a row that were not accepted
    history: History | None


def run(
    problem: Any, method: Any, rule: StoppingRule, x0: PyTree, options: Options, valid: Array
) -> tuple[Solution, Any, Check]:
    """Advance `method` one trial at a time until `rule` or a limit ends the solve.

    A trial is one pass of the loop whether or not it is accepted, so under `vmap` no member waits
    for another's line search. `state.accepted` is the number of iterations that a pass completed.
    The last state and the rule's last finding are returned beside the solution.
    """

    def status_of(state: Any, check: Check, num_steps: Array, rejections: Array) -> Array:
        return first_status(
            (~jnp.isfinite(check.residual), Status.NON_FINITE),
            (check.status != RUNNING, check.status),
            ((rejections > _MAX_REJECTIONS) | ~jnp.isfinite(state.L), Status.LINE_SEARCH_FAILED),
            (num_steps >= options.max_steps, Status.MAX_STEPS),
        )

    def advance(loop: _Loop) -> _Loop:
        state = method.step(problem, loop.state)
        accepted = state.accepted > 0
        num_steps = loop.num_steps + jnp.int32(state.accepted)
        rejections = jnp.where(accepted, 0, loop.rejections + 1)
        check = tree.where(accepted, rule.update(problem, state, loop.check, num_steps), loop.check)
        status = status_of(state, check, num_steps, rejections)
        history = _record(loop.history, loop.num_steps, num_steps, state, check)
        return _Loop(state, check, status, num_steps, rejections, history)

    state = method.init(problem, x0)
    check = rule.init(problem, state)
    zero = jnp.int32(0)
    status = jnp.where(valid, status_of(state, check, zero, zero), jnp.int32(Status.INVALID_INPUT))
    loop = _Loop(
        state, check, status, zero, zero, _empty_history(options.history_length, state.L.dtype)
    )
    loop = control.while_loop(lambda loop: loop.status == RUNNING, advance, loop)
    solution = Solution(
        x=loop.state.x,
        value=loop.state.value,
        status=loop.status,
        residual=loop.check.residual,
        num_steps=loop.num_steps,
        counts=tree.add(loop.state.counts, loop.check.counts),
        aux=None,
        history=loop.history,
        info=method.info(loop.state),
    )
    return solution, loop.state, loop.check


def _empty_history(length: int | None, dtype: np.dtype) -> History | None:
    if length is None:
        return None
    empty = jnp.full(length, jnp.nan, dtype)
    return History(empty, empty, empty, Counts(empty, empty, empty))


def _record(
    history: History | None, before: Array, after: Array, state: Any, check: Check
) -> History | None:
    if history is None or history.value.size == 0:
        return history
    entry = History(state.value, check.residual, state.L, tree.add(state.counts, check.counts))
    # After a rejected trial the index is out of range, and the write is dropped.
    index = jnp.where(after > before, before, history.value.shape[0])
    return jax.tree.map(
        lambda column, new: column.at[index].set(new.astype(column.dtype), mode="drop"),
        history,
        entry,
    )
