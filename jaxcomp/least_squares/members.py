"""Batching rules that see a whole batch. `flags` says which leaves have a leading batch axis."""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomp.core.tree import PyTree
from jaxcomp.least_squares import native

T = TypeVar("T")


def axes_of(flags: PyTree) -> PyTree:
    """The `in_axes` of `vmap`."""
    return jax.tree.map(lambda flag: 0 if flag else None, flags)


def member(flags: PyTree, batch: T, index: Any) -> T:
    """The member or members at `index`."""
    pick = native.get if jnp.ndim(index) == 0 else native.take
    return jax.tree.map(lambda flag, leaf: pick(leaf, index) if flag else leaf, flags, batch)


def each(function: Callable[[Any], T], size: int, flags: PyTree, batch: PyTree) -> T:
    """`function` of each member in turn, stacked."""
    return lax.map(lambda index: function(member(flags, batch, index)), jnp.arange(size))


def batched(
    single: Callable[[Any], T], many: Callable[[int, Any, Any], T], large: Callable[[Any], PyTree]
) -> Any:
    """`single`, except that `vmap` turns it into `many(size, flags, batch)`.

    Nested batches are merged into one, unless that would copy the part that `large` selects.
    """
    function = jax.custom_batching.custom_vmap(single)

    def mapped(size: int, flags: PyTree) -> Callable[[Any], T]:
        def run(batch: PyTree) -> T:
            if size > 0:
                return many(size, flags, batch)
            padded = jax.tree.map(
                lambda flag, leaf: leaf.sum(0, leaf.dtype) if flag else leaf, flags, batch
            )
            like = jax.eval_shape(single, padded)
            return jax.tree.map(lambda leaf: jnp.zeros((0, *leaf.shape), leaf.dtype), like)

        inner = jax.custom_batching.custom_vmap(run)

        @inner.def_vmap
        def nest(count: int, outer: list[PyTree], batch: PyTree) -> tuple[T, PyTree]:
            if jax.tree.leaves(large(outer[0])) != jax.tree.leaves(large(flags)) and count > 0:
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

            either = jax.tree.map(operator.or_, flags, outer[0])
            results = mapped(count * size, either)(jax.tree.map(merge, flags, outer[0], batch))
            return _all_batched(
                jax.tree.map(lambda leaf: leaf.reshape(count, size, *leaf.shape[1:]), results)
            )

        return inner

    function.def_vmap(lambda size, flags, batch: _all_batched(mapped(size, flags[0])(batch)))
    return function


def _all_batched(results: T) -> tuple[T, PyTree]:
    return results, jax.tree.map(lambda _: True, results)
