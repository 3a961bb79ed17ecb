"""f's Hessian at a point: its products, and for few variables its matrix."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomp.core import control, tree
from jaxcomp.core.problem import Problem
from jaxcomp.core.tree import PyTree
from jaxcomp.linalg import jacobians
from jaxcomp.linalg.jacobians import Product

# Up to this many real variables the Hessian is formed. Its eigenvalues then cost under 1 ms.
_DENSE = 64
_COLUMNS = 16  # that are formed at once, each with its own copy of f's intermediate arrays


def is_dense(problem: Problem, x: PyTree) -> bool:
    """Whether the Hessian is formed. Forming it would gather what is sharded."""
    return 0 < tree.real_size(x) <= _DENSE and not control.is_sharded((x, problem))


@dataclasses.dataclass(frozen=True)
class Hessian:
    """∇f and ∇²f at `x`.

    Attributes:
        matrix: ∇²f in the coordinates of `tree.ravel`, for few variables.
        batched: whether `times` can be vmapped.
    """

    x: PyTree
    gradient: PyTree
    times: Product
    matrix: Array | None
    batched: bool

    @staticmethod
    def at(problem: Problem, x: PyTree) -> "Hessian":
        """For one gradient, and with few variables one product for each."""
        gradient, product, batched = jacobians.linearize_symmetric(
            lambda x: problem.evaluate(x).grad, x
        )

        def times(v: PyTree) -> PyTree:
            # Infinite curvature, as of |x|^1.5 at zero, must not spoil the other coordinates.
            image = product(control.vary_like(v, x))
            return jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), image)

        if not is_dense(problem, x):
            return Hessian(x, gradient, times, None, batched)
        matrix = as_matrix(times, x, _COLUMNS if batched else None)
        return Hessian(x, gradient, times, matrix, batched)


def as_matrix(times: Product, x: PyTree, batch: int | None) -> Array:
    """The matrix of a symmetric operator on trees like `x`, formed `batch` columns at a time."""
    flat, restore = tree.ravel(x)
    n = flat.size

    def column(unit: Array) -> Array:
        return tree.ravel(times(restore(unit)))[0]

    # Equal batches compile once.
    count = n if batch is None else -(-n // batch)
    units = jnp.eye(count * -(-n // count), n, dtype=flat.dtype)
    if batch is None:
        return lax.map(column, units)
    return lax.map(jax.vmap(column), units.reshape(count, -1, n)).reshape(-1, n)[:n]
