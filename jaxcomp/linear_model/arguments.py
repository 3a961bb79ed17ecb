"""What callers pass to the lasso, checked and put into one form."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomp.core import inputs
from jaxcomp.core.driver import Options
from jaxcomp.core.inputs import Requirement
from jaxcomp.core.solution import Status
from jaxcomp.core.struct import Struct, static
from jaxcomp.core.tree import Scalar
from jaxcomp.operators.base import Operator
from jaxcomp.operators.dense import Dense
from jaxcomp.operators.matrix_free import Function, LinearOperator
from jaxcomp.operators.real import of_real_unknowns, stacked
from jaxcomp.operators.sparse import Sparse

_MOST_POINTS = 100_000
_MOST_ENTRIES = 10**8  # in the histories of a path; ten times what the defaults need


class Arguments(Struct):
    """The arguments that `lasso` and `lasso_path` share. Arrays still have the caller's types.

    Attributes:
        dtype: the type to compute in.
    """

    A: Operator
    b: Array
    l2: Scalar
    x0: Array | None
    tol: Scalar
    dtype: np.dtype = static()
    positive: bool = static()
    intercept: bool = static()
    batching: str | None = static()

    def requirements(self, lam: Any, name: str = "lam") -> list[Requirement]:
        """The conditions on the parameters."""
        return [
            inputs.non_negative(name, lam),
            inputs.finite_non_negative("l2", self.l2),
            inputs.finite_non_negative("tol", self.tol),
        ]

    def explain(self, status: Array) -> None:
        """Raise if concrete data caused a failure. Checking first would cost a pass over A."""
        if not inputs.is_readable(status) or np.all(np.asarray(status) < Status.NON_FINITE):
            return
        inputs.enforce_in(self.dtype, inputs.finite("A", self.A), inputs.finite("b", self.b))
        if np.any(np.asarray(status) == Status.INVALID_INPUT) and not self.A.is_valid():
            raise ValueError("A's function must be linear, but it does not map zero to zero")


def gather(
    A: Any,
    b: Any,
    *,
    l2: Any,
    positive: bool,
    intercept: bool,
    x0: Any,
    tol: Any,
    batching: str | None,
    real: bool = False,
) -> Arguments:
    """The checked arguments."""
    b, x0 = as_array("b", b), None if x0 is None else as_array("x0", x0)
    if b.ndim != 1:
        raise ValueError(f"b must be a vector, got shape {b.shape}; use jax.vmap for several")
    for name, flag in (("positive", positive), ("intercept", intercept), ("real", real)):
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, got {flag!r}")
    if real and intercept:
        raise ValueError("real=True takes no intercept: take the means off b and A's columns")
    operator, dtype = as_operator("A", A, b, x0, real=real)
    m, n = operator.shape[0] // (1 + real), operator.shape[1]
    if b.shape != (m,):
        raise ValueError(f"b must have shape ({m},) to match A's {m} rows, got {b.shape}")
    b = stacked(b) if real else b
    if x0 is not None and x0.shape != (n,):
        raise ValueError(f"x0 must have shape ({n},) to match A's {n} columns, got {x0.shape}")
    if x0 is not None and jnp.iscomplexobj(x0) and dtype.kind != "c":
        raise TypeError("x0 is complex, but the unknowns are real")
    if positive and dtype.kind == "c":
        raise TypeError("positive=True needs real A and b, or real=True")
    inputs.require_scalars(l2=l2)
    l2, tol, batching = (
        inputs.with_float_scalars(l2),
        as_tolerance(tol, dtype),
        as_batching(batching),
    )
    return Arguments(operator, b, l2, x0, tol, dtype, bool(positive), bool(intercept), batching)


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


def as_tolerance(tol: Any, dtype: np.dtype) -> Scalar:
    """`tol`, or the default for a gap."""
    inputs.require_scalars(tol=tol)
    default = 1e-8 if jnp.finfo(dtype).bits == 64 else 1e-5
    return default if tol is None else inputs.with_float_scalars(tol)


def as_batching(batching: Any) -> str | None:
    """`batching`, checked."""
    if batching not in (None, "sequential", "wide"):
        raise ValueError(f"batching must be None, 'sequential' or 'wide', got {batching!r}")
    return batching


def grid(num: int, ratio: Any, dtype: np.dtype) -> Any:
    """`num` fractions that fall geometrically from 1 to `ratio`."""
    inputs.require_scalars(ratio=ratio)
    if inputs.is_traced(ratio) or not 0 < ratio <= 1:
        raise ValueError(f"ratio must be a concrete number in (0, 1], got {ratio}")
    return (float(ratio) ** np.linspace(0, 1, num)).astype(jnp.finfo(dtype).dtype)


def require_short_path(name: str, points: int, options: Options) -> None:
    """A program that cannot get the memory for its results may wait for ever."""
    if points > _MOST_POINTS:
        raise ValueError(f"{name} may give a path at most {_MOST_POINTS:,} points, got {points:,}")
    if points * (options.history_length or 0) > _MOST_ENTRIES:
        raise ValueError(
            f"max_steps times the number of points must be at most {_MOST_ENTRIES:,} with "
            "history=True, which keeps room for every step"
        )


def as_array(name: str, value: Any) -> Array:
    """`value` as one NumPy or JAX array of numbers."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries")
    if not isinstance(value, jax.Array):
        try:
            value = jnp.asarray(value) if inputs.is_traced(value) else np.asarray(value)
            # A table with columns of several types arrives as objects.
            value = value.astype(float) if value.dtype == object and value.ndim else value
        except (TypeError, ValueError) as error:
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
