"""Least squares with an elastic-net penalty, on `lasso` and the paths of `glm_cv`."""

import dataclasses
import numbers
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import Tags, check_array, check_scalar, metadata_routing
from sklearn.utils.validation import validate_data

from jaxcomp import losses
from jaxcomp.core import inputs
from jaxcomp.sklearn import base, search
from jaxcomp.sklearn.problems import Fits, Generalised, LeastSquares, Weights


class Regressor(RegressorMixin, base.LinearModel):
    """An estimator of the squared error."""

    _default_tols = {"float32": 5e-6, "float64": 1e-11}

    def predict(self, X: Any) -> np.ndarray:
        """X @ coef_.T + intercept_."""
        return self._scores(X)

    def _checked(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, np.ndarray, np.ndarray]:
        self._check_options()
        several = self.__sklearn_tags__().target_tags.multi_output
        X, y = validate_data(
            self, X, y, accept_sparse="csc", dtype=base.FLOATS, multi_output=several
        )
        y = check_array(y, dtype=np.float64, ensure_2d=False, input_name="y")
        return X, y, base.as_sample_weight(sample_weight, len(y))

    def _limits(self, dtype: np.dtype) -> dict[str, Any]:
        limits = super()._limits(dtype)
        # scikit-learn compares the gap with tol·‖b‖², and the solvers with half of that.
        return limits | {"tol": 2 * limits["tol"]}

    def _keep(self, fits: Fits, y: np.ndarray) -> Self:
        which = 0 if len(fits.coef) == 1 else slice(None)
        intercept = fits.intercept.astype(fits.coef.dtype).ravel()
        self.coef_, self.dual_gap_ = fits.coef[which], fits.gap[which]
        self.intercept_ = (
            (intercept[0] if y.ndim == 1 else intercept) if self.fit_intercept else 0.0
        )
        self.n_iter_ = fits.num_steps[which].tolist()
        return self


@dataclasses.dataclass(repr=False, eq=False)
class ElasticNet(Regressor):
    """Minimise mean(½(y − Xw − intercept)²) + alpha·(ρ·Σ pⱼ|wⱼ| + ½(1 − ρ)·‖w‖²).

    Args:
        alpha: the strength of the penalty.
        l1_ratio: ρ, the share of it that is L1.
        penalty_weights: p, one for each feature. Zero frees a feature of the L1 term, and infinity
            leaves it out of the model. `None` is all ones.
        fit_intercept: fit an unpenalised intercept.
        max_iter: the limit on the solver's iterations.
        tol: stop when the duality gap is at most `tol` times the mean square of the centred y.
            `None` is 1e-11 in float64 and 5e-6 in float32.
        warm_start: start from the last fit's coefficients.
        positive: constrain w ≥ 0.
        precompute, copy_X, selection, random_state, n_jobs, verbose: scikit-learn's; no effect.

    Attributes:
        coef_: w, of shape (features,), or (targets, features) for several targets.
        intercept_: a number, or one for each column of y.
        dual_gap_: a bound on how far the objective is above its minimum, for each target.
        n_iter_: the iterations taken, for each target.
    """

    alpha: float = 1.0
    _: dataclasses.KW_ONLY
    l1_ratio: float = 0.5
    penalty_weights: Any = None
    warm_start: bool = False
    positive: bool = False
    __metadata_request__fit: ClassVar = {"check_input": metadata_routing.UNUSED}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None, check_input: bool = True) -> Self:
        """Fit to dense or sparse X, which is checked whatever `check_input` says.

        Each column of a two-dimensional y is a problem of its own.
        """
        base.require_number(base.fraction("l1_ratio", self.l1_ratio))
        X, y, weights = self._checked(X, y, sample_weight)
        penalty = Weights.elastic_net(self, self.alpha, self.l1_ratio)
        problem = LeastSquares(self, X, y, weights)
        fits = problem.solve(penalty.l1, penalty.l2, self._start(len(problem.b)))
        self._report(fits.status)
        return self._keep(fits, y)


@dataclasses.dataclass(repr=False, eq=False)
class Lasso(ElasticNet):
    """Minimise mean(½(y − Xw − intercept)²) + alpha·Σ pⱼ|wⱼ|: `ElasticNet` with `l1_ratio=1`.

    >>> model = Lasso(alpha=0.5).fit([[-1.0], [1.0]], [0.0, 4.0])
    >>> model.coef_.round(6).tolist(), float(model.intercept_)
    ([1.5], 2.0)
    """

    l1_ratio: float = dataclasses.field(default=1.0, init=False)


@dataclasses.dataclass(repr=False, eq=False, kw_only=True)
class ElasticNetCV(Regressor, search.CrossValidated):
    """`ElasticNet` at the penalty with the least cross-validated squared error, for one target.

    Args:
        l1_ratio: ρ, or several to try.
        eps: the last point of the automatic grid over its first.
        alphas: the alphas to try, or the number of points in a geometric grid that starts at the
            least alpha at which every penalised coefficient is zero.
        cv: a number of folds, a splitter, or (train, test) pairs of indices. `None` is five folds.

    The other arguments and attributes are those of `ElasticNet`.

    Attributes:
        alpha_, l1_ratio_: those chosen.
        alphas_: the alphas tried, in decreasing order; a row for each ρ if their grids differ.
        mse_path_: the held-out error, of shape (alphas, folds), after an axis for several ρ.
    """

    l1_ratio: Any = 0.5
    eps: float = 1e-3
    alphas: Any = 100
    penalty_weights: Any = None
    positive: bool = False
    precompute: Any = "auto"

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, **metadata: Any
    ) -> Self:
        """Choose the penalty, then fit to all of X. `groups` and `metadata` go to the splitter."""
        routed = self._route("fit", sample_weight=sample_weight, groups=groups, **metadata)
        ratios = search.as_ratios("l1_ratio", self.l1_ratio)
        X, y, weights = self._checked(X, y, sample_weight)
        folds, whole = self._folds(X, y, weights, routed), LeastSquares(self, X, y, weights)
        grids = self._grids(whole, ratios)
        # In float32, y would lose digits to its mean.
        problem = Generalised(self, losses.least_squares, X, y - whole.levels, weights)
        paths = [self._paths(problem, folds, *each) for each in zip(grids, ratios, strict=True)]
        found = Fits.stacked(paths, axis=1)
        found = found._replace(coef=found.coef[..., 0, :], intercept=found.intercept + whole.levels)
        errors = np.empty((*grids.shape, len(folds.tests)))
        for k, test in enumerate(folds.tests):
            coef = found.coef[k + 1].reshape(grids.size, -1).astype(np.float64)
            misses = X[test] @ coef.T + found.intercept[k + 1].ravel() - y[test, None]
            errors[..., k] = np.average(misses**2, 0, weights[test]).reshape(grids.shape)
        i, j = divmod(int(np.argmin(errors.mean(axis=2))), grids.shape[1])
        fits = found.at(0, i, [j])._replace(num_steps=found.num_steps[0, i].cumsum()[[j]])
        self._report(np.append(found.status[1:], fits.status))
        self.alpha_, self.l1_ratio_ = grids[i, j], ratios[i]
        self.alphas_ = grids if np.ndim(self.alphas) == 0 and len(ratios) > 1 else grids[0]
        self.mse_path_ = errors if len(ratios) > 1 else errors[0]
        return self._keep(fits, y)

    def _paths(
        self, problem: Generalised, folds: search.Folds, alphas: np.ndarray, ratio: float
    ) -> Fits:
        def paths(strength: float, scales: np.ndarray) -> Fits:
            return problem.paths(Weights.elastic_net(self, strength, ratio), folds.weights, scales)

        # A path's scales are positive, so an alpha of zero is a path without a penalty.
        fits = paths(1.0, np.where(alphas > 0, alphas, 1.0))
        if not alphas.all():
            for field, plain in zip(fits, paths(0.0, np.ones_like(alphas)), strict=True):
                field[:, alphas == 0] = plain[:, :1]
        return fits

    def _grids(self, problem: LeastSquares, ratios: np.ndarray) -> np.ndarray:
        """The alphas for each of `ratios`."""
        base.require_number(
            inputs.Requirement("eps", self.eps, lambda v: (v > 0) & (v <= 1), "in (0, 1]")
        )
        if not isinstance(self.alphas, numbers.Integral):
            alphas = base.as_vector("alphas", self.alphas)
            inputs.enforce(inputs.finite_non_negative("alphas", alphas))
            return np.tile(-np.sort(-alphas), (len(ratios), 1))
        if not ratios.all():
            raise ValueError("l1_ratio=0 has no automatic grid: give the values of alphas")
        count = int(check_scalar(self.alphas, "alphas", numbers.Integral, min_val=1))
        weights = Weights.elastic_net(self, 1.0, 1.0).l1
        free, coef = weights == 0, np.zeros_like(weights)
        if free.any():
            coef = problem.solve(np.where(free, 0, np.inf), 0.0, coef[None]).coef[0]
        pull = problem.correlations(coef)[~free]
        largest = np.max((pull if self.positive else abs(pull)) / weights[~free], initial=0)
        if not 0 < largest < np.inf:  # No alpha changes the fit, or the solves will overflow too.
            return np.full((len(ratios), count), np.finfo(np.float64).resolution)
        return np.geomspace(largest, largest * self.eps, count) / ratios[:, None]


@dataclasses.dataclass(repr=False, eq=False)
class LassoCV(ElasticNetCV):
    """`Lasso` at the alpha with the least cross-validated error: `ElasticNetCV` with ρ = 1."""

    l1_ratio: Any = dataclasses.field(default=1.0, init=False)
