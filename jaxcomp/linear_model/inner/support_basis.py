"""An orthonormal basis of a whole support at once, for `qr` to start from."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomp.core import control, tree
from jaxcomp.core.tree import matmul
from jaxcomp.operators.base import Operator


def columns_in(A: Operator, mask: Array, slots: int) -> tuple[Array, Array]:
    """The places of the columns in `mask`, padded with −1, and those columns as rows."""
    places, slot = lax.iota(np.int32, mask.size), lax.iota(np.int32, slots)
    index = jnp.sum(jnp.cumsum(mask, dtype=np.int32)[None] <= slot[:, None], 1, dtype=np.int32)
    used = index < mask.size
    if control.is_sharded(A):  # Taking columns out would gather them from other devices.
        picks = index[:, None] == places[None]
        columns = jax.vmap(A.forward)(picks.astype(tree.real_dtype(A)))
    else:
        columns = A.as_rows(jnp.where(used, index, index - 1))
    return jnp.where(used, index, -1), columns


def orthonormal(columns: Array, ridge: Array, used: Array) -> tuple[Array, Array]:
    """[Q | T] with Q = T·columns and QQᵀ + T·diag(ridge)·Tᵀ = I, and whether that is accurate.

    A pass divides by Cholesky's factor of that matrix, and errs by its condition number. So the
    first is shifted, to succeed in any case, and leaves the second a well-conditioned one.
    """
    m, eye = columns.shape[1], jnp.eye(len(used), dtype=columns.dtype)
    weights = jnp.concatenate([jnp.ones(m, columns.dtype), ridge])

    def divide(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, shift, _ = carry
        gram = matmul(rows * weights[None], rows.T)
        padding = jnp.where(used, shift * jnp.diagonal(gram), 1)
        factor = lax.linalg.cholesky(gram + eye * padding[None], symmetrize_input=False)
        rows = lax.linalg.triangular_solve(factor, rows, left_side=True, lower=True)
        return rows, 0 * shift, jnp.sum(jnp.where(used, 1 - jnp.diagonal(gram), 0))

    rows = jnp.where(used[:, None], jnp.concatenate([columns, eye], axis=1), 0)
    shift = jnp.asarray(2 * len(used) ** 0.5 * tree.epsilon(columns), columns.dtype)
    rows, _, shortfall = control.repeat(2, divide, (rows, shift, shift))
    # The second pass's eigenvalues are at most 1, so this bounds the least of them.
    return rows, (shortfall < 0.9) & tree.all_finite(rows)
