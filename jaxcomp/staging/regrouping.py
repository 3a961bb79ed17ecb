"""A loop that, under `vmap`, repeats only for the members that need it, a group at a time."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomp.core import control
from jaxcomp.core.tree import PyTree
from jaxcomp.staging import native
from jaxcomp.staging.batches import Batch, batched

T = TypeVar("T")

# The working memory of a group: what a CPU's cache holds, and what an accelerator can spare.
_CPU_BYTES, _ACCELERATOR_BYTES = 2**22, 2**30


def while_loop(
    condition: Callable[[T], Array],
    body: Callable[[Any, T], T],
    fixed: PyTree,
    carry: T,
    memory: int,
) -> T:
    """`carry = body(fixed, carry)` while `condition(carry)`. Neither may close over an array.

    A batch would otherwise repeat as a whole for its slowest member, however large it is. `body`
    needs `memory` bytes for a member, and must leave a finished one as it is.
    """
    body = jax.jit(body)  # All uses share one trace.

    def alone(data: tuple[PyTree, T]) -> T:
        return control.while_loop(condition, functools.partial(body, data[0]), data[1])

    def together(batch: Batch) -> T:
        if batch.is_symbolic or control.is_sharded(batch.data):
            return batch.map(alone)

        def within(limit: int) -> T:
            groups = -(-batch.size // max(limit // memory, 1))
            if groups == 1:
                return batch.map(alone)
            return _regrouped(condition, body, batch, -(-batch.size // groups))

        if batch.size * memory <= _CPU_BYTES:
            return batch.map(alone)
        return control.on_platform(lambda: within(_CPU_BYTES), lambda: within(_ACCELERATOR_BYTES))

    return batched(alone, together, lambda data: ())((fixed, carry))


def _regrouped(
    condition: Callable[[T], Array], body: Callable[[Any, T], T], batch: Batch, width: int
) -> T:
    carries = batch.map(lambda data: data[1])
    fixed = Batch(batch.size, batch.is_batched[0], batch.data[0])
    tables, unpack = _pack(carries)

    def sweep(tables: list[Array]) -> list[Array]:
        """One pass of `body` for all that need it. Finished members fill the last group."""
        wanted = jax.vmap(condition)(unpack(tables))
        order = lax.sort_key_val(~wanted, lax.iota(np.int32, batch.size))[1]

        def one_group(start: Array, tables: list[Array]) -> list[Array]:
            members = lax.dynamic_slice_in_dim(order, start, width)
            pick = functools.partial(native.take, indices=members)
            new = fixed.select(width, pick).map(body, unpack(list(map(pick, tables))))
            return [
                native.put_rows(*pair, members) for pair in zip(tables, _pack(new)[0], strict=True)
            ]

        return native.strided(jnp.sum(wanted, dtype=np.int32), width, one_group, tables)

    return unpack(
        control.while_loop(lambda now: jnp.any(jax.vmap(condition)(unpack(now))), sweep, tables)
    )


def _pack(batch: T) -> tuple[list[Array], Callable[[list[Array]], T]]:
    """A table for each dtype, which one kernel can move, and the way back."""
    leaves, structure = jax.tree.flatten(batch)
    dtypes = sorted({leaf.dtype for leaf in leaves}, key=str)
    sizes = [math.prod(leaf.shape[1:]) for leaf in leaves]
    places = [[i for i, leaf in enumerate(leaves) if leaf.dtype == dtype] for dtype in dtypes]

    def unpack(tables: list[Array]) -> T:
        found: dict[int, Array] = {}
        for table, indices in zip(tables, places, strict=True):
            found.update(
                zip(indices, lax.split(table, [sizes[i] for i in indices], 1), strict=True)
            )
        shapes = [(len(tables[0]), *leaf.shape[1:]) for leaf in leaves]
        return structure.unflatten([found[i].reshape(shape) for i, shape in enumerate(shapes)])

    rows = [leaf.reshape(len(leaf), size) for leaf, size in zip(leaves, sizes, strict=True)]
    return [jnp.concatenate([rows[i] for i in indices], 1) for indices in places], unpack
