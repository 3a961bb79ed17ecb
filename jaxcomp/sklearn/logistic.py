"""Penalised logistic regression, on `minimize`."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array
from sklearn.base import ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data

from jaxcomp import losses, prox
from jaxcomp.core import inputs
from jaxcomp.minimize import minimize
from jaxcomp.operators.base import Operator
from jaxcomp.sklearn import base
from jaxcomp.sklearn.design import Design

_NEVER = -1e30  # a logit whose probability is exactly zero, but that can be multiplied by zero


class SparseLogisticRegression(ClassifierMixin, base.LinearModel):
    """Minimise C·Σ log-loss + ρ·Σ pⱼ|wⱼ| + ½(1 − ρ)·‖w‖²; multinomial for three classes or more.

    Args:
        C: the inverse of the penalty's strength. Infinity is no penalty.
        l1_ratio: ρ, the share of the penalty that is L1.
        penalty_weights: p, one for each feature. Zero frees a feature of the L1 term, and infinity
            leaves it out of the model. `None` is all ones.
        fit_intercept: fit unpenalised intercepts.
        class_weight: a dict from class to weight, or "balanced" to give the classes equal totals.
        max_iter: the limit on the solver's iterations.
        tol: the `tol` of `jaxcomp.minimize`; `None` is 1e-10 in float64 and 4e-6 in float32.
        warm_start: start from the last fit.

    Attributes:
        classes_: the labels that have any weight, sorted.
        coef_: w, of shape (1, features) for two classes, and otherwise (classes, features).
        intercept_: one for each row of `coef_`. Those of a multinomial model sum to zero.
        n_iter_: the iterations taken, in an array of shape (1,).

    >>> X, y = [[-2.0, 1.0], [-1.0, 0.0], [1.0, 1.0], [2.0, 0.0]], ["no", "no", "yes", "yes"]
    >>> model = SparseLogisticRegression().fit(X, y)
    >>> model.predict([[3.0, 0.0]]).tolist(), (model.coef_ != 0).tolist()
    (['yes'], [[True, False]])
    """

    _default_tols = {"float32": 4e-6, "float64": 1e-10}

    def __init__(
        self,
        C: float = 1.0,
        *,
        l1_ratio: float = 1.0,
        penalty_weights: Any = None,
        fit_intercept: bool = True,
        class_weight: Any = None,
        max_iter: int = 10_000,
        tol: float | None = None,
        warm_start: bool = False,
    ) -> None:
        self.C = C
        self.l1_ratio = l1_ratio
        self.penalty_weights = penalty_weights
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to dense or sparse X, and labels of any type."""
        self._check_options("warm_start")
        base.require_number(inputs.Requirement("C", self.C, lambda v: v > 0, "positive"))
        base.require_fraction("l1_ratio", self.l1_ratio)
        X, y = validate_data(self, X, y, accept_sparse="csc", dtype=base.FLOATS)
        check_classification_targets(y)
        classes, labels, weights = self._encode(y, base.as_sample_weight(sample_weight, len(y)))
        strength, shares = 1 / (self.C * weights.sum()), weights / weights.sum()
        # Centring changes only the meaning of the intercept, and uncouples it from the rest.
        design = Design.of(X, shares, np.sign(shares), self.fit_intercept, least_rows=512)
        start = self._first_guess(design, np.bincount(labels, shares))
        # The intercept is the coefficient of a last column, which is free or else barred.
        l1 = design.by_column(self._l1_weights(strength * self.l1_ratio), X.dtype, np.inf)
        l1 = np.append(l1, 0 if self.fit_intercept else np.inf).astype(X.dtype)
        l2 = np.append(np.full(l1.size - 1, strength * (1 - self.l1_ratio)), 0).astype(X.dtype)
        # Small problems share a program whatever their number of classes.
        spare = -len(start) % 4 if design.is_small else 0
        is_class = np.repeat([len(classes) == 2, True, False], [1, len(start), spare])
        labels = design.by_row(labels + (len(classes) > 2), np.int32)
        data = _Data(design.A, labels, design.by_row(shares, X.dtype), is_class)
        with base.precision_of(X):
            padded = np.pad(start, ((0, spare), (0, 0))).astype(X.dtype)
            found = _solve(padded, l1, l2, data, **self._limits(X.dtype))
        x, num_steps, status = map(np.array, found)
        self._report(status)
        self.classes_, self.coef_ = classes, x[: len(start), : X.shape[1]].copy()
        intercept = x[: len(start), -1] - self.coef_ @ design.means
        self.intercept_ = (intercept - (len(classes) > 2) * intercept.mean()).astype(X.dtype)
        self.n_iter_ = num_steps.reshape(1)
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """The log-odds of `classes_[1]` for two classes, and otherwise a score for each class."""
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        """The most probable class of each row."""
        best = np.argmax(self._logits(X), axis=1)
        return self.classes_[best]

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each of `classes_`, for each row."""
        return scipy.special.softmax(self._logits(X), axis=1)

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of `predict_proba`, finite even where that underflows."""
        return scipy.special.log_softmax(self._logits(X), axis=1)

    def _logits(self, X: Any) -> np.ndarray:
        scores = self._scores(X)
        return np.pad(scores, ((0, 0), (1, 0))) if scores.shape[1] == 1 else scores

    def _encode(self, y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        """The classes, each row's index among them, and each row's weight with its class's."""
        classes, labels = np.unique(y, return_inverse=True)
        if isinstance(self.class_weight, str) and self.class_weight == "balanced":
            totals = np.bincount(labels, weights)
            factors = totals[totals > 0].mean() / np.where(totals > 0, totals, np.inf)
        else:
            factors = compute_class_weight(self.class_weight, classes=classes, y=y)
            inputs.enforce(inputs.finite_non_negative("class_weight", factors))
        weights = weights * factors[labels]
        # A class without weight has no finite intercept. It goes, as it would with its rows.
        present = np.bincount(labels, weights) > 0
        if present.sum() < 2:
            raise ValueError(f"y must have 2 classes with weight, got {present.sum()} class")
        return classes[present], np.maximum(np.cumsum(present) - 1, 0)[labels], weights

    def _first_guess(self, design: Design, priors: np.ndarray) -> np.ndarray:
        """The last fit under `warm_start`, and otherwise the best model without features."""
        logs = np.log(priors)
        intercept = np.diff(logs) if len(logs) == 2 else logs - logs.mean()
        shape = (len(intercept), len(design.means))
        if (coef := self._start(shape)) is None:
            coef = np.zeros(shape)
        else:
            intercept = self.intercept_ + coef @ design.means
        return np.column_stack([design.by_column(coef, float), intercept * self.fit_intercept])


class _Data(NamedTuple):
    """The logits are a zero and then the scores. Two classes use that zero, and more do not.

    Attributes:
        A: the centred features.
        labels: each row's place among the logits.
        shares: each row's weight.
        is_class: which logits are in use.
    """

    A: Operator
    labels: Any
    shares: Any
    is_class: Any


def _loss(scaled: Array, units: Array, data: _Data) -> Array:
    x = scaled * units[None]
    scores = jax.vmap(data.A.forward, out_axes=1)(x[:, :-1]) + x[None, :, -1]
    logits = jnp.where(data.is_class[None], jnp.pad(scores, ((0, 0), (1, 0))), _NEVER)
    # The losses take a matrix and not an operator, so the logits go in as the features.
    identity = jnp.eye(logits.shape[1], dtype=logits.dtype)
    return losses.multinomial(identity, logits, data.labels, data.shares)


# Under `jit` the solver leaves warnings to its caller.
@jax.jit
def _solve(start: Array, l1: Array, l2: Array, data: _Data, **limits: Any) -> tuple[Array, ...]:
    # In these units every feature has a mean square of one, and the gradient has no scale.
    squares = data.A.squared_norms() / jnp.count_nonzero(data.shares).astype(start.dtype)
    units = jnp.pad(jnp.where(squares > 0, squares, 1) ** -0.5, (0, 1), constant_values=1)
    penalty = prox.elastic_net(l1 * units, l2 * units**2)
    found = minimize(_loss, start / units[None], penalty, args=(units, data), **limits)
    return found.x * units[None], found.num_steps, found.status
