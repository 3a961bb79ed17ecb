"""Control flow that behaves under `vmap` and `shard_map`."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomp.core import tree
from jaxcomp.core.tree import PyTree

T = TypeVar("T")


def varying_axes(x: PyTree) -> frozenset[str]:
    """The `shard_map` axes along which any leaf, an array or its type, differs between devices."""
    kinds = [
        leaf if isinstance(leaf, jax.core.ShapedArray) else jax.typeof(leaf)
        for leaf in jax.tree.leaves(x)
    ]
    return frozenset().union(*(kind.manual_axis_type.varying for kind in kinds))


def vary_over(x: T, axes: frozenset[str]) -> T:
    """Type every leaf of `x` as varying along `axes`."""

    def cast(leaf: Array) -> Array:
        missing = tuple(sorted(axes - varying_axes(leaf)))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, x) if axes else x


def vary_like(x: T, *others: PyTree) -> T:
    """Type every leaf of `x` as varying wherever `x` or `others` do; outside `shard_map`, `x`."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return x
    return vary_over(x, varying_axes((x, others)))


def while_loop(condition: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    """`lax.while_loop` for a carry in which constants sit beside per-device data."""
    carry = on_mesh(vary_like(carry))
    return lax.while_loop(condition, lambda now: vary_like(body(now), carry), carry)


def repeat(times: int, body: Callable[[T], T], carry: T) -> T:
    """`body`, a fixed number of times. A GPU runs such a loop without waiting for its host."""
    carry = on_mesh(vary_like(carry))
    return lax.scan(lambda now, _: (vary_like(body(now), carry), None), carry, length=times)[0]


def repeat_packed(times: int, body: Callable[[T], T], carry: T) -> T:
    """`repeat`, carrying the scalars of each dtype as one vector: a GPU has a kernel for each."""
    leaves, structure = jax.tree.flatten(on_mesh(vary_like(carry)))
    groups: dict[str, list[int]] = {}
    for index, leaf in enumerate(leaves):
        if leaf.ndim == 0:
            groups.setdefault(leaf.dtype.name, []).append(index)

    def pack(value: T) -> tuple[list[Any], dict[str, Array]]:
        parts = jax.tree.leaves(on_mesh(vary_like(value, leaves)))
        vectors = {name: tree.stack(parts[i] for i in group) for name, group in groups.items()}
        return [part if part.ndim else None for part in parts], vectors

    def unpack(packed: tuple[list[Any], dict[str, Array]]) -> T:
        parts = list(packed[0])
        for name, group in groups.items():
            for place, index in enumerate(group):
                parts[index] = packed[1][name][place]
        return structure.unflatten(parts)

    return unpack(repeat(times, lambda now: pack(body(unpack(now))), pack(carry)))


def opaque(x: T) -> T:
    """`x`, hidden from constant folding.

    Data that a caller's jitted function closes over is a constant, and XLA would spend minutes
    multiplying it in its interpreter.
    """
    return jax.tree.map(lax.optimization_barrier, x)


def on_mesh(x: T) -> T:
    """`x` with its plain arrays and numbers replicated over the explicit mesh, if one is in force.

    They belong to no mesh otherwise, and `vmap` could not give them a sharded batch axis.
    """

    def place(leaf: Array) -> Array:
        stray = jax.typeof(leaf).sharding.mesh.empty
        return jax.sharding.reshard(leaf, jax.sharding.PartitionSpec()) if stray else leaf

    return jax.tree.map(place, x) if jax.sharding.get_abstract_mesh().explicit_axes else x


def meshes(x: PyTree) -> list[jax.sharding.AbstractMesh]:
    """The mesh in force, or if there is none, those of the leaves."""
    ambient = jax.sharding.get_abstract_mesh()
    own = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(x)]
    return own if ambient.empty else [ambient]


def is_sharded(x: PyTree) -> bool:
    """Whether a leaf may be spread over devices, other than by `shard_map`.

    Types do not show how automatic axes are used, so any of them counts.
    """
    return any(
        size > 1 and name not in mesh.manual_axes
        for mesh in meshes(x)
        for name, size in mesh.shape.items()
    )


def cond(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond` for branches in which constants sit beside per-device data."""
    return lax.cond(
        condition, lambda: vary_like(if_true(), condition), lambda: vary_like(if_false(), condition)
    )


def switch(index: Array, branches: Sequence[Callable[[], T]]) -> T:
    """`lax.switch`, in the manner of `cond`."""
    if len(branches) == 1:
        return vary_like(branches[0](), index)
    typed = [lambda branch=branch: vary_like(branch(), index) for branch in branches]
    return lax.switch(index, typed)


def on_platform(cpu: Callable[[], T], accelerator: Callable[[], T]) -> T:
    """One of two computations, chosen when the program is lowered; the other leaves no trace."""
    return lax.platform_dependent(
        cpu=lambda: vary_like(cpu()), default=lambda: vary_like(accelerator())
    )


@jax.custom_batching.custom_vmap
def any_in_batch(condition: Array) -> Array:
    """The condition itself; under `vmap`, whether it holds for any member, unbatched."""
    return condition


@any_in_batch.def_vmap
def _any_over_axis(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return any_in_batch(jnp.any(condition)), False


def when(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` where the condition holds, else `otherwise`.

    Under `vmap`, `lax.cond` would always compute, on a copy of any shared data for each member.
    This copies nothing, and skips the work if no member needs it.
    """
    otherwise = on_mesh(otherwise)
    return cond(
        any_in_batch(condition),
        lambda: tree.where(condition, compute(), otherwise),
        lambda: otherwise,
    )
