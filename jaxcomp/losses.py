"""Losses of linear models, as plain functions for `minimize(loss, params, args=(X, y))`.

Each is the weighted mean Σ wᵢ·ℓ(zᵢ, yᵢ) / Σ wᵢ over the rows of X, at the scores
z = X @ coefficients + intercept. `params` is the coefficients, or a tuple (coefficients,
intercept). X is a dense array or a JAX sparse matrix. Coefficients of shape (features, outputs)
give each row several scores, whose losses are added.

Bad labels or weights raise `ValueError` when they are concrete. When they are traced, the loss and
its gradient are NaN, so a solve ends with `Status.NON_FINITE`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomp.core import inputs
from jaxcomp.core.inputs import Requirement
from jaxcomp.core.tree import PyTree, Scalar

__all__ = ["huber", "least_squares", "logistic", "multinomial", "poisson"]


def least_squares(params: PyTree, X: Any, y: Any, sample_weight: Any = None) -> Array:
    """The mean of ½|z − y|².

    >>> float(least_squares(jnp.zeros(2), jnp.eye(2), jnp.array([1.0, 3.0])))
    2.5
    """
    z, y = _scores(params, X, allow_complex=True), _array("y", y, allow_complex=True)
    residual = z - _targets(y, z)
    return _mean(jnp.real(jnp.conj(residual) * residual) / 2, sample_weight, inputs.finite("y", y))


def huber(params: PyTree, X: Any, y: Any, sample_weight: Any = None, delta: Scalar = 1.0) -> Array:
    """The mean of ½r² where |r| ≤ delta, and of delta·(|r| − delta/2) elsewhere, for r = z − y.

    >>> float(huber(jnp.zeros(2), jnp.eye(2), jnp.array([1.0, 3.0])))
    1.5
    """
    inputs.require_scalars(delta=delta)
    z, y = _scores(params, X), _array("y", y)
    residual, limit = z - _targets(y, z), jnp.asarray(delta, z.dtype)
    slope = jnp.where(residual > limit, limit, jnp.where(residual < -limit, -limit, residual))
    checks = inputs.finite("y", y), Requirement("delta", delta, lambda v: v > 0, "positive")
    return _mean(slope * (residual - slope / 2), sample_weight, *checks)


def logistic(params: PyTree, X: Any, y: Any, sample_weight: Any = None) -> Array:
    """The mean of log(1 + eᶻ) − y·z, for labels 0 and 1 or probabilities between them.

    >>> round(float(logistic(jnp.zeros(2), jnp.eye(2), jnp.array([0, 1]))), 4)
    0.6931
    """
    z, y = _scores(params, X), _array("y", y)
    target = _targets(y, z)
    # Each branch is the whole formula, so derivatives of any order hold at z = 0, which `abs` and
    # `maximum` would not give. Neither branch subtracts large numbers.
    margin = jnp.where(z > 0, z, -z)
    terms = jnp.log1p(jnp.exp(-margin)) + margin * jnp.where(z > 0, 1 - target, target)
    description = "between 0 and 1 (labels of -1 and 1 become `y > 0`)"
    labels = Requirement("y", y, lambda v: (v >= 0) & (v <= 1), description)
    return _mean(terms, sample_weight, labels)


def multinomial(params: PyTree, X: Any, y: Any, sample_weight: Any = None) -> Array:
    """The mean of log Σₖ exp(zₖ) − z_y, for coefficients of shape (features, classes).

    `y` holds a label from 0 to classes − 1 for each row, or a row of class probabilities.

    >>> round(float(multinomial(jnp.zeros((2, 3)), jnp.eye(2), jnp.array([0, 2]))), 4)
    1.0986
    """
    z, y = _scores(params, X), _array("y", y)
    if z.ndim != 2 or z.shape[1] < 2:
        raise ValueError("coefficients must have shape (features, classes), with 2 classes or more")
    rows, classes = z.shape
    if y.shape == (rows,):
        target = jnp.asarray(y, z.dtype)[:, None] == jnp.arange(classes, dtype=z.dtype)[None, :]
        target = target.astype(z.dtype)
        description = f"a whole number from 0 to {classes - 1}"
        check = Requirement(
            "y", y, lambda v: (v >= 0) & (v < classes) & (v == v.round()), description
        )
    elif y.shape == z.shape:
        target = jnp.asarray(y, z.dtype)
        check = Requirement("y", y, _is_distribution, "non-negative, with rows that sum to 1,")
    else:
        raise ValueError(f"y must have shape {(rows,)} or {z.shape}, got {y.shape}")

    return _mean(_cross_entropy(z, target), sample_weight, check)


def _below_top(z: Array) -> tuple[Array, Array, Array, Array]:
    """z less each row's largest; its exponential; and that summed over the top and over the rest.

    Keeping the top's 1 apart keeps the small loss, slope and curvature of a confident row.
    """
    z = z - lax.stop_gradient(jnp.max(z, axis=1, keepdims=True))
    odds = jnp.exp(z)
    top, rest = (jnp.sum(jnp.where(part, odds, 0), 1, keepdims=True) for part in (z == 0, z != 0))
    return z, odds, top, rest


@jax.custom_jvp
def _cross_entropy(z: Array, target: Array) -> Array:
    z, _, top, rest = _below_top(z)
    return jnp.log1p(rest + (top - 1))[:, 0] - jnp.sum(target * z, axis=1)


@_cross_entropy.defjvp
def _cross_entropy_jvp(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    (z, odds, top, rest), target = _below_top(primals[0]), primals[1]
    is_top = z == 0
    share = jnp.where(is_top, (odds - top) - rest, odds) * (1 / (top + rest))
    slope = (is_top.astype(z.dtype) - target) + share
    return _cross_entropy(*primals), jnp.sum(slope * tangents[0] - z * tangents[1], axis=1)


def poisson(params: PyTree, X: Any, y: Any, sample_weight: Any = None) -> Array:
    """The mean of eᶻ − y·z for counts y ≥ 0: the negative log-likelihood without its log y!.

    >>> float(poisson(jnp.zeros(2), jnp.eye(2), jnp.array([0, 3])))
    1.0
    """
    z, y = _scores(params, X), _array("y", y)
    target = _targets(y, z)
    if sample_weight is not None:
        # A row without weight must not overflow, which would make its share 0·∞.
        ignored = jnp.expand_dims(_weights(sample_weight, z) == 0, range(1, z.ndim))
        z = jnp.where(ignored & (z > np.log(jnp.finfo(z.dtype).max) / 2), 0, z)
    return _mean(jnp.exp(z) - target * z, sample_weight, inputs.finite_non_negative("y", y))


def _is_distribution(y: Any) -> Any:
    return (y >= 0) & (abs(y.sum(axis=1, keepdims=True) - 1) < 1e-5)


def _array(name: str, value: Any, allow_complex: bool = False) -> Any:
    """`value` as a NumPy or JAX array; constants stay concrete, so that they can be checked."""
    value = inputs.as_arrays(value)
    if not inputs.is_numeric(value):
        raise TypeError(f"{name} must be a numeric array, got {type(value).__name__}")
    if jnp.iscomplexobj(value) and not allow_complex:
        raise TypeError(f"{name} must be real")
    value = value if hasattr(value, "dtype") else np.asarray(value)
    return value.astype(np.int32) if value.dtype == bool else value


def _scores(params: PyTree, X: Any, allow_complex: bool = False) -> Array:
    """X @ coefficients + intercept, in the wider precision of X and the coefficients."""
    if isinstance(params, tuple) and len(params) != 2:
        raise ValueError("params must be coefficients or a (coefficients, intercept) pair")
    coefficients, intercept = params if isinstance(params, tuple) else (params, None)
    coefficients = _array("params' coefficients", coefficients, allow_complex)
    sparse = hasattr(X, "nse")
    if hasattr(X, "tocsr"):
        raise TypeError("X is a SciPy sparse matrix; convert it with BCOO.from_scipy_sparse")
    X = X if sparse else _array("X", X, allow_complex)
    if X.ndim != 2:
        raise ValueError(f"X must have shape (samples, features), got {X.shape}")
    if coefficients.ndim not in (1, 2) or coefficients.shape[0] != X.shape[1]:
        raise ValueError(
            f"coefficients have shape {coefficients.shape}, but X has {X.shape[1]} columns"
        )

    dtype = inputs.working_dtype(X, coefficients)
    if any(jnp.issubdtype(each.dtype, jnp.complexfloating) for each in (X, coefficients)):
        if not allow_complex:
            raise TypeError("X must be real")
        dtype = np.result_type(dtype, 1j)
    coefficients = jnp.asarray(coefficients, dtype)
    if sparse:
        z = (X if X.dtype == dtype else X.astype(dtype)) @ coefficients
    else:
        z = jnp.matmul(jnp.asarray(X, dtype), coefficients, precision=lax.Precision.HIGHEST)
    if intercept is None:
        return z
    intercept = _array("intercept", intercept, jnp.iscomplexobj(z))
    if intercept.shape not in ((), (1,), z.shape[1:]):
        raise ValueError(f"intercept must have shape {z.shape[1:]}, got {intercept.shape}")
    return z + jnp.broadcast_to(jnp.asarray(intercept, dtype), z.shape)


def _targets(y: Any, z: Array) -> Array:
    if y.shape != z.shape:
        raise ValueError(f"y must have the predictions' shape {z.shape}, got {y.shape}")
    return inputs.with_precision(y, jnp.finfo(z.dtype).dtype)


def _weights(sample_weight: Any, terms: Array) -> Array:
    weights = _array("sample_weight", sample_weight)
    if weights.shape != terms.shape[:1]:
        raise ValueError(f"sample_weight must have shape {terms.shape[:1]}, got {weights.shape}")
    return jnp.asarray(weights, terms.dtype)


def _mean(terms: Array, sample_weight: Any, *checks: Requirement) -> Array:
    """The weighted mean over rows, or NaN if a traced argument fails its check."""
    if terms.shape[0] == 0:
        raise ValueError("X must have at least one row")
    terms = jnp.sum(terms, axis=1) if terms.ndim == 2 else terms
    if sample_weight is None:
        mean = jnp.mean(terms)
    else:
        given, weights = _array("sample_weight", sample_weight), _weights(sample_weight, terms)
        description = "finite, non-negative and not zero"
        checks += (Requirement("sample_weight", given, _is_weighting, description),)
        mean = jnp.sum(weights / jnp.sum(weights) * terms)
    inputs.enforce(*checks)
    # A factor, unlike a selection, carries the NaN into the gradient too.
    return mean * jnp.where(inputs.satisfied(checks), 1, jnp.nan).astype(mean.dtype)


def _is_weighting(weights: Any) -> Any:
    return (weights >= 0) & (weights < np.inf) & (weights > 0).any()
