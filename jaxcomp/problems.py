"""Test problems with known solutions."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import inputs
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import Scalar, matmul

__all__ = ["SparseLeastSquares", "sparse_least_squares"]


class SparseLeastSquares(Struct):
    """The problem ½‖Ax − b‖² + ‖x‖₁, its minimiser `x`, and its minimum `value`."""

    A: Array
    b: Array
    x: Array
    value: Array


def sparse_least_squares(
    key: Array, *, n: int, m: int, support: int, rho: Scalar = 1.0
) -> SparseLeastSquares:
    """The generator of the paper's Section 6, in JAX's default floating type.

    It draws the dual solution first, and scales the columns so that it is optimal for lam = 1.
    As in the paper, the support is the first `support` columns.

    Args:
        key: a JAX random key.
        n: the number of columns.
        m: the number of rows.
        support: the number of non-zeros in the minimiser, at most m and n.
        rho: their size: each is uniform up to rho / √support.

    >>> problem = sparse_least_squares(jax.random.key(0), n=40, m=10, support=3)
    >>> problem.A.shape, int(jnp.count_nonzero(problem.x))
    ((10, 40), 3)
    """
    n, m = inputs.as_count("n", n, 1), inputs.as_count("m", m, 1)
    if inputs.as_count("support", support) > min(m, n):
        raise ValueError(f"support must be at most m and n, got {support} for m={m}, n={n}")
    inputs.require_scalars(rho=rho)
    inputs.enforce(inputs.positive("rho", rho))
    return _generate(key, rho, n, m, int(support))


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _generate(key: Array, rho: Scalar, n: int, m: int, support: int) -> SparseLeastSquares:
    matrix_key, dual_key, scale_key, primal_key = jax.random.split(key, 4)
    B = jax.random.uniform(matrix_key, (m, n), minval=-1.0)
    v = 1 - jax.random.uniform(dual_key, (m,))
    y = v / jnp.linalg.norm(v)
    products = matmul(y, B)
    order = jnp.argsort(-abs(products))
    B, products = B[:, order], products[order]

    active, size = jnp.arange(n) < support, abs(products)
    inactive_scale = jnp.where(size <= 0.1, 1, jax.random.uniform(scale_key, (n,)) / size)
    A = B * jnp.where(active, 1 / size, inactive_scale)[None]
    magnitude = (1 - jax.random.uniform(primal_key, (n,))) * rho / max(support, 1) ** 0.5
    x = jnp.where(active, magnitude * jnp.sign(products), 0)
    # The paper prints v* here, but only the unit vector y* makes x* optimal.
    b = y + matmul(A, x)
    return SparseLeastSquares(A, b, x, 0.5 + jnp.sum(abs(x)))
