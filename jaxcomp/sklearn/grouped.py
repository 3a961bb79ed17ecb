"""Least squares with norms of groups for a penalty, on `glm`."""

import dataclasses
import numbers
from typing import Any, Self

import numpy as np
from sklearn.utils import Tags, check_scalar

from jaxcomp import losses
from jaxcomp.sklearn import base
from jaxcomp.sklearn.problems import Generalised, Weights
from jaxcomp.sklearn.regression import Regressor


@dataclasses.dataclass(repr=False, eq=False)
class MultiTaskLasso(Regressor):
    """Minimise mean(½‖y − xW − intercept‖²) + alpha·Σ pⱼ‖Wⱼ‖, so that all targets share features.

    The arguments and attributes are those of `ElasticNet`, with one `dual_gap_` and one `n_iter_`.

    >>> model = MultiTaskLasso(alpha=2.5).fit([[-1.0], [1.0]], [[-3.0, -4.0], [3.0, 4.0]])
    >>> model.coef_.round(6).tolist()
    [[1.5], [2.0]]
    """

    alpha: float = 1.0
    _: dataclasses.KW_ONLY
    penalty_weights: Any = None
    warm_start: bool = False

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output, tags.target_tags.single_output = True, False
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to dense or sparse X, and a y with a column for each target."""
        X, y, weights = self._checked(X, y, sample_weight)
        if y.ndim == 1:
            raise ValueError("y must have a column for each target; for a single one use Lasso")
        problem = Generalised(self, losses.least_squares, X, y, weights)
        l1 = base.scaled_weights("penalty_weights", self.penalty_weights, X.shape[1], self.alpha)
        fits = problem.solve(Weights(l1), self._start(y.shape[1]))
        self._report(fits.status)
        return self._keep(fits, y)


@dataclasses.dataclass(repr=False, eq=False)
class GroupLasso(Regressor):
    """Minimise mean(½(y − Xw − intercept)²) + alpha·Σ p_g·‖w_g‖ over disjoint groups of features.

    Args:
        groups: the size of consecutive groups, or a size for each; a list of features for each
            group; or a label for each feature. Positive integers that sum to the number of
            features are sizes.
        weights: p, one for each group, in the order of their sorted labels. Zero frees a group,
            and infinity leaves it out. `None` is all ones.

    The other arguments and attributes are those of `ElasticNet`.
    """

    groups: Any = 1
    alpha: float = 1.0
    _: dataclasses.KW_ONLY
    weights: Any = None
    warm_start: bool = False
    positive: bool = False

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to dense or sparse X, and one target."""
        X, y, weights = self._checked(X, y, sample_weight)
        labels = _as_labels(self.groups, X.shape[1])
        strengths = base.scaled_weights("weights", self.weights, labels.max() + 1, self.alpha)
        problem = Generalised(self, losses.least_squares, X, y, weights)
        fits = problem.solve(Weights(strengths, None, labels), self._start(1))
        self._report(fits.status)
        return self._keep(fits._replace(coef=fits.coef[:, 0]), y)


def _as_labels(groups: Any, size: int) -> np.ndarray:
    """The group of each of `size` features, numbered from zero."""
    if isinstance(groups, numbers.Number | str | None):
        width = check_scalar(groups, "groups", numbers.Integral, min_val=1)
        if size % width:
            raise ValueError(f"groups must divide the {size} features, got {groups}")
        return np.arange(size) // width
    if len(groups) and all(np.ndim(group) == 1 and len(group) for group in groups):
        features = np.concatenate(list(groups))
        if not np.array_equal(np.sort(features), np.arange(size)):
            raise ValueError(f"groups must list each of the {size} features exactly once")
        return np.repeat(np.arange(len(groups)), list(map(len, groups)))[np.argsort(features)]
    if not any(map(np.ndim, groups)):
        given = np.asarray(groups)
        if given.dtype.kind in "iu" and np.all(given > 0) and given.sum() == size:
            return np.repeat(np.arange(len(given)), given)
        if len(given) == size:
            return np.unique(given, return_inverse=True)[1]
    raise ValueError(f"groups must be sizes, lists of features or labels, for {size} features")
