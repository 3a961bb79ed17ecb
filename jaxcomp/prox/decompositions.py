"""Singular values and eigenvalues, without derivatives, and NaN for a matrix that is not finite.

An accelerator's decompositions stop at an error that is far above rounding. There the vectors are
made orthonormal, and the values are their Rayleigh quotients, which never leave the spectrum's
range. So a projection's result passes the test for its set. Values may be slightly out of order.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomp.core import control
from jaxcomp.core.tree import matmul


@jax.jit
def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """U, σ and Vᴴ."""
    matrix, poison = _finite(matrix)
    found = tuple(jnp.linalg.svd(matrix, full_matrices=False))
    left, values, right = control.on_platform(lambda: found, lambda: _refined(matrix, *found))
    return left, values + poison, right


@jax.jit
def singular_values(matrix: Array) -> Array:
    """σ."""
    finite, poison = _finite(matrix)
    return control.on_platform(
        lambda: jnp.linalg.svd(finite, compute_uv=False) + poison, lambda: svd(matrix)[1]
    )


@jax.jit
def eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of a Hermitian matrix."""
    matrix, poison = _finite(matrix)
    found = tuple(jnp.linalg.eigh(matrix, symmetrize_input=False))

    def refined() -> tuple[Array, Array]:
        basis = _orthonormal(found[1])
        return _quotients(basis, matrix, basis), basis

    values, basis = control.on_platform(lambda: found, refined)
    return values + poison, basis


@jax.jit
def eigenvalues(matrix: Array) -> Array:
    """Those of a Hermitian matrix."""
    finite, poison = _finite(matrix)
    return control.on_platform(
        lambda: jnp.linalg.eigvalsh(finite) + poison, lambda: eigh(matrix)[0]
    )


def _finite(matrix: Array) -> tuple[Array, Array]:
    """A constant matrix that LAPACK will return from, and NaN if it is not the one given."""
    matrix = lax.stop_gradient(matrix)
    finite = jnp.all(jnp.isfinite(matrix))
    return jnp.where(finite, matrix, 0), jnp.where(finite, 0, jnp.nan).astype(matrix.real.dtype)


def _refined(matrix: Array, left: Array, _: Array, right: Array) -> tuple[Array, Array, Array]:
    left, right = _orthonormal(left), _orthonormal(right.conj().T)
    return left, jnp.maximum(_quotients(left, matrix, right), 0), right.conj().T


def _orthonormal(columns: Array) -> Array:
    """One Newton–Schulz step, which squares the error of nearly orthonormal columns."""
    excess = matmul(columns.conj().T, columns) - jnp.eye(columns.shape[1], dtype=columns.dtype)
    return columns - matmul(columns, excess) / 2


def _quotients(left: Array, matrix: Array, right: Array) -> Array:
    return jnp.sum(left.conj() * matmul(matrix, right), axis=0).real
