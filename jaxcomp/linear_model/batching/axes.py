"""Batching rules that see a whole batch. `is_batched` marks the leaves with a batch axis."""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomp.core import native
from jaxcomp.core.tree import PyTree

T = TypeVar("T")


def axes_of(is_batched: PyTree) -> PyTree:
    """The `in_axes` of `vmap`."""
    return jax.tree.map(lambda has_axis: 0 if has_axis else None, is_batched)


def take_members(is_batched: PyTree, batch: T, index: Any) -> T:
    """The member or members at `index`."""
    pick = native.get if jnp.ndim(index) == 0 else native.take
    return jax.tree.map(
        lambda has_axis, leaf: pick(leaf, index) if has_axis else leaf, is_batched, batch
    )


def each(function: Callable[[Any], T], size: int, is_batched: PyTree, batch: PyTree) -> T:
    """`function` of each member in turn, stacked."""
    return lax.map(lambda index: function(take_members(is_batched, batch, index)), jnp.arange(size))


def batched(
    single: Callable[[Any], T], many: Callable[[int, Any, Any], T], large: Callable[[Any], PyTree]
) -> Any:
    """`single`, except that `vmap` turns it into `many(size, is_batched, batch)`.

    Nested batches are merged into one, unless that would copy the part that `large` selects.
    """
    function = jax.custom_batching.custom_vmap(single)

    def mapped(size: int, is_batched: PyTree) -> Callable[[Any], T]:
        def run(batch: PyTree) -> T:
            if size > 0:
                return many(size, is_batched, batch)
            padded = jax.tree.map(
                lambda has_axis, leaf: leaf.sum(0, leaf.dtype) if has_axis else leaf,
                is_batched,
                batch,
            )
            like = jax.eval_shape(single, padded)
            return jax.tree.map(lambda leaf: jnp.zeros((0, *leaf.shape), leaf.dtype), like)

        inner = jax.custom_batching.custom_vmap(run)

        @inner.def_vmap
        def nest(count: int, outer: list[PyTree], batch: PyTree) -> tuple[T, PyTree]:
            if jax.tree.leaves(large(outer[0])) != jax.tree.leaves(large(is_batched)) and count > 0:
                in_turn = batched(inner, functools.partial(each, inner), large)
                return in_turn.vmap_rule(count, outer, batch)

            def merge(within: bool, across: bool, leaf: Array) -> Array:
                if not (within or across):
                    return leaf
                leaf = leaf if across else leaf[None]
                leaf = leaf if within else leaf[:, None]
                return jnp.broadcast_to(leaf, (count, size, *leaf.shape[2:])).reshape(
                    count * size, *leaf.shape[2:]
                )

            either = jax.tree.map(operator.or_, is_batched, outer[0])
            results = mapped(count * size, either)(jax.tree.map(merge, is_batched, outer[0], batch))
            return _all_batched(
                jax.tree.map(lambda leaf: leaf.reshape(count, size, *leaf.shape[1:]), results)
            )

        return inner

    function.def_vmap(
        lambda size, is_batched, batch: _all_batched(mapped(size, is_batched[0])(batch))
    )
    return function


def _all_batched(results: T) -> tuple[T, PyTree]:
    return results, jax.tree.map(lambda _: True, results)
