"""Batching rules that see a whole batch, and the ways to go through one."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomp.core import control
from jaxcomp.core.front_door import standard_promotion
from jaxcomp.core.tree import PyTree
from jaxcomp.staging import native

T = TypeVar("T")


class Batch(NamedTuple):
    """`size` members. The leaves of `data` that `is_batched` marks have the batch axis first."""

    size: int
    is_batched: PyTree
    data: PyTree

    @staticmethod
    def of_one(data: PyTree) -> "Batch":
        """A batch of a single member."""
        return Batch(1, jax.tree.map(lambda _: False, data), data)

    def map(self, function: Callable[..., T], *others: PyTree) -> T:
        """`function(member, *others)` for all members at once. All of `others` are batched."""
        axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, self.is_batched)
        mapped = jax.vmap(function, (axes, *[0] * len(others)), axis_size=self.size)
        return mapped(self.data, *others)

    def each(self, function: Callable[[Any], T]) -> T:
        """`function` of each member in turn, stacked."""

        def one(index: Array) -> T:
            return function(self._with_own(lambda leaf: native.get(leaf, index)))

        return lax.map(one, jnp.arange(self.size))

    def beside(self, own: PyTree) -> "Batch":
        """Pairs of each member and its part of `own`."""
        return Batch(
            self.size, (self.is_batched, jax.tree.map(lambda _: True, own)), (self.data, own)
        )

    def select(self, size: int, pick: Callable[[Array], Array]) -> "Batch":
        """The `size` members that `pick` takes from an array."""
        return Batch(size, self.is_batched, self._with_own(pick))

    @property
    def is_symbolic(self) -> bool:
        """Whether `jax.export` has left the size open. Such a batch cannot be divided up."""
        return jax.export.is_symbolic_dim(self.size)

    @property
    def likely_size(self) -> int:
        """The size to plan for."""
        return 256 if self.is_symbolic else self.size

    def example(self) -> PyTree:
        """The types of one member."""

        def one(leaf: Array) -> Array:
            # A sharded axis cannot be indexed, and random keys cannot be added.
            if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
                data, kind = jax.random.key_data(leaf), jax.random.key_impl(leaf)
                return jax.random.wrap_key_data(one(data), impl=kind)
            return leaf.sum(0, leaf.dtype)

        return jax.eval_shape(lambda: self._with_own(one))

    def own_bytes(self) -> int:
        """The size of what one member does not share."""
        pairs = zip(*map(jax.tree.leaves, (self.is_batched, self.data)), strict=True)
        return size_in_bytes([leaf for has_axis, leaf in pairs if has_axis]) // self.size

    def _with_own(self, change: Callable[[Array], Array]) -> PyTree:
        return jax.tree.map(
            lambda has_axis, leaf: change(leaf) if has_axis else leaf, self.is_batched, self.data
        )


def size_in_bytes(x: PyTree) -> int:
    """The size of all leaves."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(x))


def in_chunks(function: Callable[[Batch], T], batch: Batch, most: int) -> T:
    """`function(batch)`, from equal runs of at most `most` members. The last may overlap."""
    count = -(-batch.size // most)
    if count == 1:
        return function(batch)
    width = -(-batch.size // count)
    starts = np.minimum(width * np.arange(count, dtype=np.int32), batch.size - width)

    @jax.jit  # Its shapes and its loop then share one trace.
    def chunk(start: Array, data: PyTree) -> T:
        pick = functools.partial(lax.dynamic_slice_in_dim, start_index=start, slice_size=width)
        return function(batch._replace(data=data).select(width, pick))

    def fill(results: T, start: Array) -> tuple[T, None]:
        write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(write, results, chunk(start, batch.data)), None

    blank = _blank(batch.size, chunk.eval_shape(starts[0], batch.data), 1)
    return lax.scan(fill, control.vary_like(blank, batch.data), jnp.asarray(starts))[0]


def in_groups(
    function: Callable[[Batch, Any], T],
    batch: Batch,
    states: PyTree,
    wanted: Array,
    width: int,
    results: T,
) -> T:
    """`results`, with `function(group, its states)` for the `wanted` members, `width` at a time.

    Other members fill the last group, so `function` must leave them their results.
    """
    if width >= batch.size:
        return control.cond(jnp.any(wanted), lambda: function(batch, states), lambda: results)
    order = lax.sort_key_val(~wanted, lax.iota(np.int32, batch.size))[1]
    count = jnp.sum(wanted, dtype=np.int32)

    def one_group(start: Array, results: T) -> T:
        members = lax.dynamic_slice_in_dim(order, start, width)
        pick = functools.partial(native.take, indices=members)
        put = functools.partial(native.put_rows, indices=members)
        return _map_rows(put, results, function(batch.select(width, pick), _map_rows(pick, states)))

    return native.strided(count, width, one_group, results)


def _map_rows(function: Callable[..., Array], *trees: T) -> T:
    """`jax.tree.map`, with a member's scalars in one row: a TPU pays for each row that moves."""
    leaves = list(zip(*map(jax.tree.leaves, trees), strict=True))
    results = {i: function(*arrays) for i, arrays in enumerate(leaves) if arrays[0].ndim > 1}
    for dtype in dict.fromkeys(arrays[0].dtype for arrays in leaves if arrays[0].ndim == 1):
        places = [i for i, (a, *_) in enumerate(leaves) if a.ndim == 1 and a.dtype == dtype]
        tables = (jnp.stack(arrays, 1) for arrays in zip(*(leaves[i] for i in places), strict=True))
        results.update(zip(places, jnp.unstack(function(*tables), axis=1), strict=True))
    return jax.tree.structure(trees[0]).unflatten([results[i] for i in range(len(leaves))])


def until_done(
    advance: Callable[[Any, T, Array], T],
    wanted: Callable[[T], Array],
    batch: Batch,
    states: T,
    widths: list[int],
) -> T:
    """Apply `advance(member, state, is_wanted)` until no state is `wanted`.

    Whenever the wanted members fit the next of `widths`, they go on in a group of that size.
    """
    states = control.while_loop(
        lambda states: jnp.sum(wanted(states)) > sum(widths[1:2]),
        lambda states: batch.map(advance, states, wanted(states)),
        states,
    )
    if len(widths) == 1:
        return states
    further = functools.partial(until_done, advance, wanted, widths=widths[1:])
    return in_groups(further, batch, states, wanted(states), widths[1], states)


def batched(
    single: Callable[[Any], T], many: Callable[[Batch], T], large: Callable[[Any], PyTree]
) -> Any:
    """`single`, except that `vmap` turns it into `many`.

    Nested batches are merged into one, unless that would copy the part that `large` selects.
    """
    function = jax.custom_batching.custom_vmap(single)

    def mapped(size: int, is_batched: PyTree) -> Callable[[Any], T]:
        @standard_promotion()
        def run(data: PyTree) -> T:
            batch = Batch(size, is_batched, data)
            return many(batch) if size else _blank(0, jax.eval_shape(single, batch.example()), 0)

        inner = jax.custom_batching.custom_vmap(run)

        @inner.def_vmap
        def nest(count: int, outer: list[PyTree], data: PyTree) -> tuple[T, PyTree]:
            if jax.tree.leaves(large(outer[0])) != jax.tree.leaves(large(is_batched)) and count > 0:
                in_turn = batched(inner, lambda batch: batch.each(inner), large)
                return in_turn.vmap_rule(count, outer, data)

            def merge(within: bool, across: bool, leaf: Array) -> Array:
                if not (within or across):
                    return leaf
                leaf = leaf if across else leaf[None]
                leaf = leaf if within else leaf[:, None]
                return jnp.broadcast_to(leaf, (count, size, *leaf.shape[2:])).reshape(
                    count * size, *leaf.shape[2:]
                )

            either = jax.tree.map(operator.or_, is_batched, outer[0])
            results = mapped(count * size, either)(jax.tree.map(merge, is_batched, outer[0], data))
            return _all_batched(
                jax.tree.map(lambda leaf: leaf.reshape(count, size, *leaf.shape[1:]), results)
            )

        return inner

    function.def_vmap(lambda size, is_batched, data: _all_batched(mapped(size, *is_batched)(data)))
    return function


def _blank(size: int, like: T, skipped: int) -> T:
    """Zeros for `size` members, with the shapes of `like` past its first `skipped` axes."""
    return jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape[skipped:]), leaf.dtype), like)


def _all_batched(results: T) -> tuple[T, PyTree]:
    return results, jax.tree.map(lambda _: True, results)
