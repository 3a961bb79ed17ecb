"""Complex measurements of real unknowns, as twice as many real measurements."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcomp.operators.base import Operator
from jaxcomp.operators.dense import Dense
from jaxcomp.operators.matrix_free import LinearOperator
from jaxcomp.operators.sparse import Sparse


def stacked(z: Array) -> Array:
    """The real parts of the rows, and then the imaginary parts."""
    return jnp.concatenate([jnp.real(z), jnp.imag(z)])


def unstacked(parts: Array | None) -> Array | None:
    """The reverse, along the last axis."""
    if parts is None:
        return None
    real, imaginary = jnp.split(parts, 2, axis=-1)
    return real + 1j * imaginary


def of_real_unknowns(A: Operator | LinearOperator) -> Any:
    """x ↦ stacked(Ax)."""
    if isinstance(A, LinearOperator):
        return A.replace(matvec=lambda x, *args: stacked(A.matvec(x, *args)))
    if isinstance(A, Dense):
        return Dense(stacked(A.matrix))
    assert isinstance(A, Sparse)
    (m, n), cols = A.shape, jnp.tile(A.cols, 2)
    return Sparse(stacked(A.data), jnp.concatenate([A.rows, A.rows + m]), cols, (2 * m, n))
