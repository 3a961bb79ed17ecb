"""What the estimators share: parameters, checks of their input, precision, scores and warnings.

Estimators are dataclasses, so that a parameter is declared once and inherited. Its default is then
an attribute of the class, which also serves a pickle that predates the parameter.
"""

import dataclasses
import numbers
import warnings
from typing import Any, ClassVar

import jax
import numpy as np
import scipy.sparse
import sklearn
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_array, check_scalar
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxcomp.core import inputs
from jaxcomp.core.solution import Status, describe_statuses

FLOATS = [np.float64, np.float32]


@dataclasses.dataclass(repr=False, eq=False, kw_only=True)
class LinearModel(BaseEstimator):
    """An estimator whose scores are X @ coef_.T + intercept_.

    Args:
        fit_intercept: fit an unpenalised intercept.
        max_iter: the limit on the solver's iterations.
        tol: the duality gap to reach, relative to the loss without features.
        precompute, copy_X, selection, random_state, n_jobs, verbose: scikit-learn's; no effect.
    """

    fit_intercept: bool = True
    max_iter: int = 100_000
    tol: float | None = None
    precompute: Any = False
    copy_X: bool = True
    selection: str = "cyclic"
    random_state: Any = None
    n_jobs: int | None = None
    verbose: int = 0
    # By X's type. In float64, scikit-learn expects equivalent data to give nine equal decimals.
    _default_tols: ClassVar[dict[str, float]] = {"float32": 1e-5, "float64": 1e-11}
    _steps_per_iteration: ClassVar[int] = 1

    @property
    def sparse_coef_(self) -> Any:
        """`coef_` as a CSR matrix, with a row for each target."""
        as_array = sklearn.get_config().get("sparse_interface") == "sparray"
        kind = scipy.sparse.csr_array if as_array else scipy.sparse.csr_matrix
        return kind(np.atleast_2d(self.coef_))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "coef_")
        X = validate_data(self, X, accept_sparse=["csr", "csc"], dtype=FLOATS, reset=False)
        return X @ self.coef_.T + self.intercept_

    def _check_options(self) -> None:
        for name in ("fit_intercept", "copy_X", "warm_start", "positive", "refit"):
            check_scalar(getattr(self, name, False), name, (bool, np.bool_))
        check_scalar(self.max_iter, "max_iter", numbers.Integral, min_val=1)
        if self.selection not in ("cyclic", "random"):
            raise ValueError(f"selection must be 'cyclic' or 'random', got {self.selection!r}")
        for name in ("tol", "alpha"):
            if (value := getattr(self, name, 0)) is not None or name == "alpha":
                require_number(inputs.finite_non_negative(name, value))

    def _limits(self, dtype: np.dtype) -> dict[str, Any]:
        """The solvers' `tol` and `max_steps`, in types that never cause a new compilation."""
        steps = np.int32(
            min(self._steps_per_iteration * int(self.max_iter), np.iinfo(np.int32).max)
        )
        tol = self._default_tols[dtype.name] if self.tol is None else float(self.tol)
        return {"tol": tol, "max_steps": steps}

    def _start(self, outputs: int) -> np.ndarray:
        """The last fit's coefficients under `warm_start`, if they have this fit's shape."""
        zeros = np.zeros((outputs, self.n_features_in_))
        last = np.atleast_2d(getattr(self, "coef_", zeros))
        return last if self.warm_start and last.shape == zeros.shape else zeros

    def _report(self, status: np.ndarray) -> None:
        """Raise if a solve gave no answer, and warn if one fell short of the tolerance."""
        name = type(self).__name__
        if np.any(np.isin(status, [Status.NON_FINITE, Status.INVALID_INPUT])):
            raise ValueError(f"{name} overflowed: rescale X and y, or use float64")
        if np.all(status == Status.CONVERGED):
            return
        advice = "Loosen tol, or use float64."
        if np.any(status == Status.MAX_STEPS):
            advice = "Raise max_iter, loosen tol, or strengthen the penalty."
        if np.any(status == Status.NO_MINIMUM):
            advice = "There is no minimum, as when classes are separable: add a penalty."
        message = f"{name} did not converge: {describe_statuses(np.squeeze(status))}. {advice}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


def penalty_name(ratios: Any) -> str:
    """scikit-learn's name for the penalty that has these shares of L1."""
    ratios = np.asarray(ratios)
    return "l1" if np.all(ratios == 1) else "elasticnet" if np.any(ratios) else "l2"


def precision_of(X: Any) -> Any:
    """A context in which this thread computes in X's precision, whatever JAX's global setting."""
    return jax.enable_x64(bool(X.dtype == np.float64))


def require_number(requirement: inputs.Requirement) -> None:
    """Raise unless a parameter is one real number that meets its requirement."""
    check_scalar(requirement.value, requirement.name, numbers.Real)
    inputs.enforce(requirement)


def fraction(name: str, value: Any) -> inputs.Requirement:
    """The requirement that a parameter is in [0, 1]."""
    return inputs.Requirement(name, value, lambda v: (v >= 0) & (v <= 1), "in [0, 1]")


def scaled_weights(name: str, weights: Any, size: int, strengths: Any) -> np.ndarray:
    """Each of `strengths` times `size` weights, which default to 1. Infinity bars even at zero."""
    weights = np.ones(size) if weights is None else as_vector(name, weights, size)
    inputs.enforce(inputs.non_negative(name, weights))
    barred = np.isinf(weights)
    return np.where(barred, np.inf, np.multiply.outer(strengths, np.where(barred, 0, weights)))


def as_vector(name: str, value: Any, size: int | None = None) -> np.ndarray:
    """The argument called `name` as a float64 vector."""
    try:
        vector = check_array(
            value, dtype=np.float64, ensure_2d=False, ensure_all_finite=False, input_name=name
        )
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a non-empty vector of real numbers") from error
    if vector.ndim != 1 or size not in (None, vector.size):
        raise ValueError(f"{name} must have shape ({size or 'n'},), got {vector.shape}")
    return vector


def as_sample_weight(sample_weight: Any, size: int) -> np.ndarray:
    """A weight for each of `size` rows."""
    if sample_weight is None or isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(size, 1.0 if sample_weight is None else sample_weight)
    weights = as_vector("sample_weight", sample_weight, size)
    inputs.enforce(inputs.finite_non_negative("sample_weight", weights))
    if not weights.any():
        raise ValueError("sample_weight must not be zero in every entry")
    return weights
