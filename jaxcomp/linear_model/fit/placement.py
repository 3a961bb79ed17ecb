"""Where the results of a linear model go when shardings are explicit."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.sharding import PartitionSpec

from jaxcomp.core import control
from jaxcomp.core.solution import Solution
from jaxcomp.core.tree import PyTree
from jaxcomp.operators.dense import Dense

T = TypeVar("T", bound=Solution)


def is_explicit(*x: PyTree) -> bool:
    """Whether shardings are part of the types here."""
    return any(mesh.explicit_axes for mesh in control.meshes(x))


def automatically(solve: Callable[..., T], *given: Any) -> T:
    """`solve(*given)`, with XLA placing all but the results. They follow the request's data.

    With explicit axes, every product over a sharded dimension would have to name its sharding.
    """
    A, b = given[0].data.A, given[0].data.y
    mesh = next(mesh for mesh in control.meshes(given) if mesh.explicit_axes)
    rows = jax.typeof(b).sharding.spec[0]
    columns = jax.typeof(A.matrix).sharding.spec[1] if isinstance(A, Dense) else None
    axes = {"x": columns, "dual": rows, "averaged_dual": rows}

    def placed(*args: Any) -> T:
        replicated = jax.sharding.auto_axes(solve, out_sharding=PartitionSpec())
        shapes = jax.eval_shape(replicated, *args)
        points = [None] * shapes.status.ndim
        along = {
            name: PartitionSpec(*points, axis)
            for name, axis in axes.items()
            if getattr(shapes, name, None) is not None
        }
        specs = jax.tree.map(lambda _: PartitionSpec(), shapes).replace(**along)
        return jax.sharding.auto_axes(solve, out_sharding=specs)(*args)

    with jax.sharding.use_abstract_mesh(mesh):
        return placed(*given)
