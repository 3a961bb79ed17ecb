"""Penalised Poisson regression, on `glm`."""

import dataclasses
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import d2_tweedie_score
from sklearn.utils import Tags
from sklearn.utils.validation import validate_data

from jaxcomp import losses
from jaxcomp.core import inputs
from jaxcomp.sklearn import base
from jaxcomp.sklearn.problems import Generalised, Weights


@dataclasses.dataclass(repr=False, eq=False)
class SparsePoissonRegression(RegressorMixin, base.LinearModel):
    """Minimise half the mean Poisson deviance + alpha·(ρ·Σ pⱼ|wⱼ| + ½(1 − ρ)·‖w‖²).

    The mean is exp(Xw + intercept). For counts over unequal exposures, fit their rates with the
    exposures as `sample_weight`. The arguments and attributes are those of `ElasticNet`, but `tol`
    is that of `jaxcomp.glm`, and `None` is 1e-11 in float64 and 1e-5 in float32.

    >>> model = SparsePoissonRegression(alpha=0.0).fit([[2020.0], [2021.0]], [10, 20])
    >>> model.predict([[2022.0]]).round(3).tolist()
    [40.0]
    """

    alpha: float = 1.0
    _: dataclasses.KW_ONLY
    l1_ratio: float = 1.0
    penalty_weights: Any = None
    warm_start: bool = False
    positive: bool = False

    @property
    def penalty(self) -> str:
        """Its name, from which `SelectFromModel` knows to keep all features that are not zero."""
        return base.penalty_name(self.l1_ratio)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to dense or sparse X, and counts or rates."""
        self._check_options()
        base.require_number(base.fraction("l1_ratio", self.l1_ratio))
        X, y = validate_data(self, X, y, accept_sparse="csc", dtype=base.FLOATS, y_numeric=True)
        inputs.enforce(inputs.finite_non_negative("y", y))
        weights = base.as_sample_weight(sample_weight, len(y))
        problem = Generalised(self, losses.poisson, X, y, weights)
        fits = problem.solve(Weights.elastic_net(self, self.alpha, self.l1_ratio), self._start(1))
        self._report(fits.status)
        self.coef_, self.intercept_ = fits.coef[0, 0], fits.intercept[0, 0]
        self.dual_gap_, self.n_iter_ = fits.gap[0], int(fits.num_steps[0])
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The expected count for each row."""
        return np.exp(self._scores(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """D², the share of the deviance that the model explains."""
        return d2_tweedie_score(y, self.predict(X), sample_weight=sample_weight, power=1)
