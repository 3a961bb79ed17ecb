"""X as the solvers take it: centred, weighted, and padded to a shape that other fits share."""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

from jaxcomp.operators.base import Operator
from jaxcomp.operators.centred import centre_sparse
from jaxcomp.operators.dense import Dense
from jaxcomp.operators.sparse import Sparse
from jaxcomp.sklearn import base

# Up to this many entries, padded, a solve takes far less time than a compilation.
_SMALL = 2**17
_centre_sparse = jax.jit(centre_sparse)


class Design(NamedTuple):
    """diag(row_scales)·(X − means), with zero rows and columns appended.

    Attributes:
        A: that matrix, in X's precision.
        means: what was taken from each of X's columns, in float64.
    """

    A: Operator
    means: np.ndarray

    @staticmethod
    def of(X: Any, shares: np.ndarray, row_scales: np.ndarray, centre: bool) -> "Design":
        """From an array or a CSC matrix. The means weigh the rows by `shares`, which sum to 1."""
        build = _sparse if scipy.sparse.issparse(X) else _dense
        return build(X, shares, row_scales, centre, _padded_shape(X.shape))

    def by_row(self, values: np.ndarray, dtype: Any, fill: Any = 0.0) -> np.ndarray:
        """Values with X's rows on the last axis, padded to A's."""
        return _pad(values, self.A.shape[0], dtype, fill)

    def by_column(self, values: np.ndarray, dtype: Any, fill: float = 0.0) -> np.ndarray:
        """Values with X's columns on the last axis, padded to A's."""
        return _pad(values, self.A.shape[1], dtype, fill)


def centred(values: np.ndarray, shares: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Write `values` less their means over axis 0 to `out`, and return the means.

    Measuring from one of the rows makes a constant column exactly zero. Rounding would otherwise
    leave a column of noise, which an unpenalised coefficient would fit.
    """
    origin = values[np.argmax(shares)].copy()  # `out` may be `values`.
    np.subtract(values, origin, out=out)
    rest = shares.astype(out.dtype) @ out
    out -= rest
    return origin.astype(np.float64) + rest


def _padded_shape(shape: tuple[int, int]) -> tuple[int, int]:
    m, n = shape
    rows, columns = _power_of_two(m, 256), _power_of_two(n, 32)
    if rows * columns <= _SMALL:
        return rows, columns
    # At most a sixteenth more rows, which is enough for folds that differ by one to agree.
    grain = 1 << max(m.bit_length() - 5, 0)
    return -(-m // grain) * grain, n


def _power_of_two(size: int, least: int) -> int:
    return max(1 << (size - 1).bit_length(), least)


def _pad(values: np.ndarray, size: int, dtype: Any, fill: Any = 0.0) -> np.ndarray:
    padded = np.full((*values.shape[:-1], size), fill, dtype)
    padded[..., : values.shape[-1]] = values
    return padded


def _dense(
    X: np.ndarray, shares: np.ndarray, row_scales: np.ndarray, centre: bool, shape: tuple[int, int]
) -> Design:
    matrix, means = np.zeros(shape, X.dtype), np.zeros(X.shape[1])
    inside = matrix[: X.shape[0], : X.shape[1]]
    if centre:
        means = centred(X, shares, out=inside)
    np.multiply(inside if centre else X, row_scales.astype(X.dtype)[:, None], out=inside)
    return Design(Dense(matrix), means)  # type: ignore[arg-type]


def _sparse(
    X: Any, shares: np.ndarray, row_scales: np.ndarray, centre: bool, shape: tuple[int, int]
) -> Design:
    means = X.T @ shares if centre else np.zeros(X.shape[1])
    X = scipy.sparse.csc_array(X, copy=True)
    X.sum_duplicates()
    X.resize(shape)
    sparse = _with_padded_entries(Sparse.from_scipy(X))
    weights, scales = (_pad(v, shape[0], X.dtype) for v in (shares / shares.max(), row_scales))
    if not centre:
        return Design(sparse.replace(data=sparse.data * scales[sparse.rows]), means)
    with base.precision_of(X):
        return Design(jax.device_get(_centre_sparse(sparse, weights, scales)[0]), means)


def _with_padded_entries(sparse: Sparse) -> Sparse:
    size = _power_of_two(sparse.data.size, 2048)
    if size > _SMALL // 8:
        return sparse
    more = (0, size - sparse.data.size)
    rows, cols = (np.pad(places, more, mode="edge") for places in (sparse.rows, sparse.cols))
    return sparse.replace(data=np.pad(sparse.data, more), rows=rows, cols=cols)
