"""Losses of linear models, as plain functions for `minimize(loss, params, args=(X, y))`.

Each is the weighted mean Σ wᵢ·ℓ(zᵢ, yᵢ) / Σ wᵢ over the rows of X, at the scores
z = X @ coefficients + intercept. `params` is the coefficients, or a tuple (coefficients,
intercept). X is a dense array or a JAX sparse matrix. Coefficients of shape (features, outputs)
give each row several scores, whose losses are added.

Bad labels or weights raise `ValueError` when they are concrete. When they are traced, the loss and
its gradient are NaN, so a solve ends with `Status.NON_FINITE`.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomp.core import inputs
from jaxcomp.core.inputs import Requirement
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import PyTree, Scalar, matmul
from jaxcomp.linear_model import dispersed, families, survival
from jaxcomp.linear_model.families import Family

__all__ = [
    "cox",
    "deviance",
    "gamma",
    "huber",
    "least_squares",
    "logistic",
    "multinomial",
    "negative_binomial",
    "pointwise",
    "poisson",
    "squared_hinge",
    "tweedie",
]


def least_squares(params: PyTree, X: Any, y: Any, sample_weight: Any = None) -> Array:
    """The mean of ½|z − y|².

    >>> float(least_squares(jnp.zeros(2), jnp.eye(2), jnp.array([1.0, 3.0])))
    2.5
    """
    return _evaluate(families.LeastSquares(), params, X, y, sample_weight)


def huber(params: PyTree, X: Any, y: Any, sample_weight: Any = None, delta: Scalar = 1.0) -> Array:
    """The mean of ½r² where |r| ≤ delta, and of delta·(|r| − delta/2) elsewhere, for r = z − y.

    >>> float(huber(jnp.zeros(2), jnp.eye(2), jnp.array([1.0, 3.0])))
    1.5
    """
    return _evaluate(_family(huber, delta=delta), params, X, y, sample_weight)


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
    return _evaluate(families.Multinomial(), params, X, y, sample_weight)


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


def negative_binomial(
    params: PyTree, X: Any, y: Any, sample_weight: Any = None, dispersion: Scalar = 1.0
) -> Array:
    """The mean of log(1 + αμ)/α + y·log(1 + 1/(αμ)), for μ = eᶻ and the `dispersion` α > 0.

    Up to terms without z, it is the negative log-likelihood of counts of variance μ + αμ².

    >>> round(float(negative_binomial(jnp.zeros(2), jnp.eye(2), jnp.array([0, 2]))), 4)
    1.3863
    """
    return _evaluate(_family(negative_binomial, dispersion=dispersion), params, X, y, sample_weight)


def tweedie(
    params: PyTree, X: Any, y: Any, sample_weight: Any = None, power: Scalar = 1.5
) -> Array:
    """The mean of μ²⁻ᵖ/(2 − p) + y·μ¹⁻ᵖ/(p − 1), for μ = eᶻ, y ≥ 0 and the `power` p from 1 to 2.

    Up to terms without z, it is half the deviance for a variance in proportion to μᵖ. A power of 1
    gives `poisson`, and one of 2 `gamma`.

    >>> float(tweedie(jnp.zeros(2), jnp.eye(2), jnp.array([0.0, 3.0])))
    5.0
    """
    return _evaluate(_family(tweedie, power=power), params, X, y, sample_weight)


def cox(params: PyTree, X: Any, y: Any, sample_weight: Any = None) -> Array:
    """Minus the log of Cox's partial likelihood over the number of rows, with Efron's ties.

    `y` has a column of times, one that is 1 for an event and 0 for a censored row, and perhaps one
    of strata. A row is at risk up to its time, within its stratum. An intercept has no effect.

    >>> round(float(cox(jnp.zeros(2), jnp.eye(2), jnp.array([[3.0, 1.0], [5.0, 0.0]]))), 4)
    0.3466
    """
    return _evaluate(survival.Cox(), params, X, y, sample_weight)


def deviance(
    loss: Any, params: PyTree, X: Any, y: Any, sample_weight: Any = None, offset: Any = None
) -> Array:
    """Twice the amount by which `loss` exceeds that of a perfect fit: the score for held-out rows.

    For least squares it is the mean squared error. A `pointwise` loss has no known perfect fit, so
    its deviance is twice the loss. `offset` is added to the scores, as in `glm`.

    >>> round(float(deviance(poisson, jnp.zeros(2), jnp.eye(2), jnp.array([0, 1]))), 4)
    1.0
    """
    return _evaluate(family_of(loss), params, X, y, sample_weight, offset, as_deviance=True)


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
    negative_binomial: dispersed.NegativeBinomial,
    tweedie: dispersed.Tweedie,
    cox: survival.Cox,
}


def family_of(loss: Any) -> Family:
    """The function of the scores behind one of these losses."""
    if isinstance(loss, _Loss):
        return loss.family
    is_partial = isinstance(loss, functools.partial) and not loss.args
    function, parameters = (loss.func, loss.keywords) if is_partial else (loss, {})
    if not any(function is known for known in _FAMILIES):
        raise TypeError(
            f"loss must be one of jaxcomp.losses, or be made by losses.pointwise, got {loss!r}"
        )
    return _family(function, **parameters)


def _family(loss: Any, **parameters: Any) -> Family:
    _, _, _, _, *own = inspect.signature(loss).parameters
    if others := sorted(parameters.keys() - own):
        raise TypeError(f"loss may not set {', '.join(others)}: it is no parameter of the model")
    inputs.require_scalars(**parameters)
    return _FAMILIES[loss](**inputs.with_float_scalars(parameters))


def _evaluate(
    family: Family,
    params: PyTree,
    X: Any,
    y: Any,
    sample_weight: Any,
    offset: Any = None,
    as_deviance: bool = False,
) -> Array:
    """The mean loss or deviance, or NaN if a traced argument fails its check."""
    allow_complex = isinstance(family, families.LeastSquares)
    z = _scores(params, X, allow_complex)
    if not len(z):
        raise ValueError("X must have at least one row")
    family, y = family.with_targets(_array("y", y, allow_complex))
    target, labels = _classes(y, z) if family.is_coupled else (_targets(y, z), family.labels(y))
    weights = None if sample_weight is None else _weights(sample_weight, z)
    checks = [labels, families.sample_weights(weights), *family.conditions(y, weights)]
    if offset is not None:
        z = z + _offset(offset, z)
    inputs.enforce(*checks)

    real = jnp.finfo(z.dtype).dtype
    weights = jnp.ones(len(z), real) if weights is None else jnp.asarray(weights, real)
    given = jnp.atleast_2d(z.T), jnp.atleast_2d(target.T), (weights / jnp.sum(weights))[None]
    mean = 2 * family.mean_excess(*given) if as_deviance else family.mean(*given)
    # A factor, unlike a selection, carries the NaN into the gradient too.
    is_valid = inputs.satisfied([*checks, *family.requirements()])
    return mean * jnp.where(is_valid, 1, jnp.nan).astype(mean.dtype)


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


def _classes(y: Any, z: Array) -> tuple[Array, Requirement]:
    """Rows of probabilities, from those or from labels, and the condition on y."""
    if z.ndim != 2 or z.shape[1] < 2:
        raise ValueError("coefficients must have shape (features, classes), with 2 classes or more")
    rows, classes = z.shape
    if y.shape == (rows,):
        target = jnp.asarray(y, z.dtype)[:, None] == jnp.arange(classes, dtype=z.dtype)[None]
        return target.astype(z.dtype), families.class_labels(y, classes)
    if y.shape != z.shape:
        raise ValueError(f"y must have shape {(rows,)} or {z.shape}, got {y.shape}")
    return jnp.asarray(y, z.dtype), families.Multinomial().labels(y)


def _weights(sample_weight: Any, z: Array) -> Any:
    weights = _array("sample_weight", sample_weight)
    if weights.shape != z.shape[:1]:
        raise ValueError(f"sample_weight must have shape {z.shape[:1]}, got {weights.shape}")
    return weights


def _offset(offset: Any, z: Array) -> Array:
    offset = _array("offset", offset)
    if offset.shape not in ((), z.shape[:1], z.shape):
        raise ValueError(f"offset must have shape {z.shape}, got {offset.shape}")
    inputs.enforce(inputs.finite("offset", offset))
    return jnp.expand_dims(jnp.asarray(offset, z.dtype), range(offset.ndim, z.ndim))
