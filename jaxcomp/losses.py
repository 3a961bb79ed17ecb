"""Losses of linear models, as plain functions for `minimize(loss, params, args=(X, y))`.

Each is the weighted mean Σ wᵢ·ℓ(zᵢ, yᵢ) / Σ wᵢ over the rows of X, at the scores
z = X @ coefficients + intercept. `params` is the coefficients, or a tuple (coefficients,
intercept). X is a dense array or a JAX sparse matrix. Coefficients of shape (features, outputs)
give each row several scores, whose losses are added.

Bad labels or weights raise `ValueError` when they are concrete. When they are traced, the loss and
its gradient are NaN, so a solve ends with `Status.NON_FINITE`.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomp.core import inputs
from jaxcomp.core.inputs import Requirement
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import PyTree, Scalar, matmul
from jaxcomp.linear_model import families
from jaxcomp.linear_model.families import Family

__all__ = [
    "gamma",
    "huber",
    "least_squares",
    "logistic",
    "multinomial",
    "pointwise",
    "poisson",
    "squared_hinge",
]


def least_squares(params: PyTree, X: Any, y: Any, sample_weight: Any = None) -> Array:
    """The mean of ½|z − y|².

    >>> float(least_squares(jnp.zeros(2), jnp.eye(2), jnp.array([1.0, 3.0])))
    2.5
    """
    return _evaluate(families.LeastSquares(), params, X, y, sample_weight, allow_complex=True)


def huber(params: PyTree, X: Any, y: Any, sample_weight: Any = None, delta: Scalar = 1.0) -> Array:
    """The mean of ½r² where |r| ≤ delta, and of delta·(|r| − delta/2) elsewhere, for r = z − y.

    >>> float(huber(jnp.zeros(2), jnp.eye(2), jnp.array([1.0, 3.0])))
    1.5
    """
    return _evaluate(families.Huber(delta), params, X, y, sample_weight)


def logistic(params: PyTree, X: Any, y: Any, sample_weight: Any = None) -> Array:
    """The mean of log(1 + eᶻ) − y·z, for labels 0 and 1 or probabilities between them.

    >>> round(float(logistic(jnp.zeros(2), jnp.eye(2), jnp.array([0, 1]))), 4)
    0.6931
    """
    return _evaluate(families.Logistic(), params, X, y, sample_weight)


def squared_hinge(params: PyTree, X: Any, y: Any, sample_weight: Any = None) -> Array:
    """The mean of max(0, 1 − t·z)², where t is 1 for the label 1, and −1 for the label 0 or −1.

    >>> float(squared_hinge(jnp.array([2.0, 1.0]), jnp.eye(2), jnp.array([1, 0])))
    2.0
    """
    return _evaluate(families.SquaredHinge(), params, X, y, sample_weight)


def multinomial(params: PyTree, X: Any, y: Any, sample_weight: Any = None) -> Array:
    """The mean of log Σₖ exp(zₖ) − z_y, for coefficients of shape (features, classes).

    `y` holds a label from 0 to classes − 1 for each row, or a row of class probabilities.

    >>> round(float(multinomial(jnp.zeros((2, 3)), jnp.eye(2), jnp.array([0, 2]))), 4)
    1.0986
    """
    z, y = _scores(params, X), _array("y", y)
    if z.ndim != 2 or z.shape[1] < 2:
        raise ValueError("coefficients must have shape (features, classes), with 2 classes or more")
    (rows, classes), family = z.shape, families.Multinomial()
    if y.shape == (rows,):
        target = jnp.arange(classes, dtype=z.dtype)[:, None] == jnp.asarray(y, z.dtype)[None]
        check = families.class_labels(y, classes)
    elif y.shape == z.shape:
        target, check = jnp.asarray(y).T, family.labels(y)
    else:
        raise ValueError(f"y must have shape {(rows,)} or {z.shape}, got {y.shape}")
    return _mean(family.terms(z.T, target.astype(z.dtype)), sample_weight, check)


def poisson(params: PyTree, X: Any, y: Any, sample_weight: Any = None) -> Array:
    """The mean of eᶻ − y·z for counts y ≥ 0: the negative log-likelihood without its log y!.

    >>> float(poisson(jnp.zeros(2), jnp.eye(2), jnp.array([0, 3])))
    1.0
    """
    return _evaluate(families.Poisson(), params, X, y, sample_weight)


def gamma(params: PyTree, X: Any, y: Any, sample_weight: Any = None) -> Array:
    """The mean of z + y·e⁻ᶻ for y > 0: gamma regression with a mean of eᶻ, up to constants.

    >>> float(gamma(jnp.zeros(2), jnp.eye(2), jnp.array([1.0, 3.0])))
    2.0
    """
    return _evaluate(families.Gamma(), params, X, y, sample_weight)


def pointwise(function: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    """A loss like the others, from a smooth convex `function(z, y)` of one score and one target.

    >>> log_cosh = pointwise(lambda z, y: jnp.logaddexp(z - y, y - z))
    >>> round(float(log_cosh(jnp.zeros(2), jnp.eye(2), jnp.zeros(2))), 4)
    0.6931
    """
    if not callable(function):
        raise TypeError(f"function must be a function of (z, y), got {type(function).__name__}")
    return _Loss(families.Pointwise(function))


class _Loss(Struct):
    family: Family

    def __call__(self, params: PyTree, X: Any, y: Any, sample_weight: Any = None) -> Array:
        return _evaluate(self.family, params, X, y, sample_weight)


_FAMILIES: dict[Any, type[Family]] = {
    least_squares: families.LeastSquares,
    huber: families.Huber,
    logistic: families.Logistic,
    squared_hinge: families.SquaredHinge,
    multinomial: families.Multinomial,
    poisson: families.Poisson,
    gamma: families.Gamma,
}


def family_of(loss: Any) -> Family:
    """The function of the scores behind one of these losses."""
    if isinstance(loss, _Loss):
        return loss.family
    if isinstance(loss, functools.partial) and loss.func is huber and not loss.args:
        return inputs.with_float_scalars(families.Huber(**loss.keywords))
    for function, family in _FAMILIES.items():
        if loss is function:
            return family()
    raise TypeError(
        f"loss must be one of jaxcomp.losses, or be made by losses.pointwise, got {loss!r}"
    )


def _evaluate(
    family: Family, params: PyTree, X: Any, y: Any, sample_weight: Any, allow_complex: bool = False
) -> Array:
    z, y = _scores(params, X, allow_complex), _array("y", y, allow_complex)
    z, target = (jnp.atleast_2d(each.T) for each in (z, _targets(y, z)))
    if sample_weight is not None and family.may_overflow:
        z = family.without_overflow(z, target, _weights(sample_weight, z)[None])
    return _mean(family.terms(z, target), sample_weight, family.labels(y), *family.requirements())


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
        z = matmul(jnp.asarray(X, dtype), coefficients)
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
    if weights.shape != terms.shape[1:]:
        raise ValueError(f"sample_weight must have shape {terms.shape[1:]}, got {weights.shape}")
    return jnp.asarray(weights, terms.dtype)


def _mean(terms: Array, sample_weight: Any, *checks: Requirement) -> Array:
    """The weighted mean over the columns, or NaN if a traced argument fails its check."""
    if terms.shape[1] == 0:
        raise ValueError("X must have at least one row")
    if sample_weight is None:
        mean = jnp.sum(terms) / terms.shape[1]
    else:
        weights = _weights(sample_weight, terms)
        checks += (families.sample_weights(_array("sample_weight", sample_weight)),)
        mean = jnp.sum((weights / jnp.sum(weights))[None] * terms)
    inputs.enforce(*checks)
    # A factor, unlike a selection, carries the NaN into the gradient too.
    return mean * jnp.where(inputs.satisfied(checks), 1, jnp.nan).astype(mean.dtype)
