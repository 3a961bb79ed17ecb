"""A caller's matrices and arrays, in the forms that the solver takes."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomp.core import inputs
from jaxcomp.operators.base import Operator
from jaxcomp.operators.dense import Dense
from jaxcomp.operators.matrix_free import Function, LinearOperator
from jaxcomp.operators.real import of_real_unknowns
from jaxcomp.operators.sparse import Sparse


def as_operator(
    name: str, A: Any, y: Array, x0: Array | None, y_counts: bool = True, real: bool = False
) -> tuple[Operator, np.dtype]:
    """The matrix called `name`, and the type to compute in.

    The type of the target `y` counts towards the precision if `y_counts`, or if A is a function.
    For `real` unknowns, the matrix has its imaginary part as further rows.
    """
    if callable(A) and not hasattr(A, "shape"):
        if x0 is None:
            raise TypeError(f"{name} is a function: pass x0, or wrap it in jaxcomp.LinearOperator")
        A = LinearOperator(A, len(x0) if x0.ndim else 1)
    if isinstance(A, LinearOperator):
        dtype = _common_dtype(real, y, *jax.tree.leaves(inputs.as_arrays(A.args)))
        return Function.of(of_real_unknowns(A) if real else A, y, dtype), dtype
    operator, entries = _as_matrix(name, A)
    counts = y_counts or not jnp.issubdtype(entries.dtype, jnp.inexact)
    dtype = _common_dtype(real, y if counts else entries, entries)
    return of_real_unknowns(operator) if real else operator, dtype


def as_array(name: str, value: Any) -> Array:
    """`value` as one NumPy or JAX array of numbers."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries")
    if not isinstance(value, jax.Array):
        columns = value.items() if hasattr(value, "iloc") and value.ndim == 2 else ()
        try:
            value = jnp.asarray(value) if inputs.is_traced(value) else np.asarray(value)
            # A table with columns of several types arrives as objects.
            value = value.astype(float) if value.dtype == object and value.ndim else value
        except (TypeError, ValueError) as error:
            for label, column in columns:  # One of them raises an error that names it.
                as_array(f"{name}[{label!r}]", column.astype(object))
            if "NAType" in str(error):
                raise ValueError(f"{name} has a missing value, pandas' NA") from error
            raise TypeError(f"{name} must be an array of numbers") from error
    if not inputs.is_numeric(value):
        raise TypeError(f"{name} must be an array of numbers, got dtype {value.dtype}")
    return value


def as_weights(name: str, value: Any) -> Array:
    """`lam` or `lams` as a real array."""
    weights = as_array(name, inputs.with_float_scalars(value))
    if jnp.iscomplexobj(weights):
        raise TypeError(f"{name} must be real")
    return weights


def without_duplicates(A: Any) -> Any:
    """A matrix that stores at most one entry in each place, as its columns' spreads need."""
    if hasattr(A, "tocsc"):
        A = A.tocsc(copy=True)
        A.sum_duplicates()
    elif hasattr(A, "nse") and not A.unique_indices:
        A = A.sum_duplicates(nse=A.nse)
    return A


def _as_matrix(name: str, A: Any) -> tuple[Operator, Array]:
    """The operator of a dense or sparse matrix, and its stored entries."""
    if isinstance(A, Operator):
        return A, jax.tree.leaves(A)[0]
    scipy_sparse = sys.modules.get("scipy.sparse")
    jax_sparse = sys.modules.get("jax.experimental.sparse")
    from_scipy = scipy_sparse is not None and scipy_sparse.issparse(A)
    from_jax = jax_sparse is not None and isinstance(A, jax_sparse.BCOO | jax_sparse.BCSR)
    A = A if from_scipy or from_jax else as_array(name, A)
    if len(A.shape) != 2 or 0 in A.shape:
        raise ValueError(
            f"{name} must be a matrix with at least one row and column, got shape {A.shape}"
        )
    if not (from_scipy or from_jax):
        return Dense(A), A
    if from_scipy:
        sparse = Sparse.from_scipy(A)
    else:
        A = A.to_bcoo() if hasattr(A, "to_bcoo") else A
        sparse = Sparse.from_bcoo(A.update_layout(n_batch=0, n_dense=0) if A.n_sparse != 2 else A)
    return sparse, sparse.data


def _common_dtype(real: bool, *arrays: Any) -> np.dtype:
    dtype = inputs.working_dtype(*arrays)
    is_complex = any(inputs.is_numeric(array) and jnp.iscomplexobj(array) for array in arrays)
    return np.result_type(dtype, 1j) if is_complex and not real else dtype
