"""Where the results of a lasso go when shardings are explicit."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import jax
from jax.sharding import PartitionSpec

from jaxcomp.core import control
from jaxcomp.core.tree import PyTree
from jaxcomp.linear_model.solution import LassoSolution
from jaxcomp.operators.dense import Dense

if TYPE_CHECKING:
    from jaxcomp.linear_model.arguments import Arguments

T = TypeVar("T", bound=LassoSolution)


def is_explicit(*x: PyTree) -> bool:
    """Whether shardings are part of the types here."""
    return any(mesh.explicit_axes for mesh in control.meshes(x))


def automatically(solve: Callable[..., T], given: "Arguments", *rest: Any) -> T:
    """`solve(given, *rest)`, with XLA placing all but the results, which follow A and b.

    With explicit axes, every product over a sharded dimension would have to name its sharding.
    """
    mesh = next(mesh for mesh in control.meshes((given, rest)) if mesh.explicit_axes)
    (rows,) = jax.typeof(given.b).sharding.spec
    columns = jax.typeof(given.A.matrix).sharding.spec[1] if isinstance(given.A, Dense) else None

    def along(axis: Any, vector: Any) -> PartitionSpec | None:
        return None if vector is None else PartitionSpec(*[None] * (vector.ndim - 1), axis)

    def placed(*args: Any) -> T:
        replicated = jax.sharding.auto_axes(solve, out_sharding=PartitionSpec())
        shapes = jax.eval_shape(replicated, *args)
        specs = jax.tree.map(lambda _: PartitionSpec(), shapes).replace(
            x=along(columns, shapes.x),
            dual=along(rows, shapes.dual),
            averaged_dual=along(rows, shapes.averaged_dual),
        )
        return jax.sharding.auto_axes(solve, out_sharding=specs)(*args)

    with jax.sharding.use_abstract_mesh(mesh):
        return placed(given, *rest)
