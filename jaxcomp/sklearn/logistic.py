"""Penalised logistic regression, on `glm` and the paths of `glm_cv`."""

import dataclasses
import numbers
from typing import Any, ClassVar, Self

import numpy as np
import scipy.special
from sklearn.base import ClassifierMixin
from sklearn.metrics import get_scorer
from sklearn.utils import check_scalar, metadata_routing
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data

from jaxcomp import losses
from jaxcomp.core import inputs
from jaxcomp.sklearn import base, search
from jaxcomp.sklearn.problems import Fits, Generalised, Weights


@dataclasses.dataclass(repr=False, eq=False, kw_only=True)
class _Classifier(ClassifierMixin, base.LinearModel):
    penalty_weights: Any = None
    class_weight: Any = None
    max_iter: int = 10_000
    solver: str | None = None
    _steps_per_iteration = 10  # A multinomial fit with a weak penalty takes tens of thousands.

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

    def _checked(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, np.ndarray, np.ndarray]:
        """X, y, and each row's weight with its class's. It sets `classes_`."""
        self._check_options()
        X, y = validate_data(self, X, y, accept_sparse="csc", dtype=base.FLOATS)
        check_classification_targets(y)
        weights = base.as_sample_weight(sample_weight, len(y))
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
        self.classes_ = classes[present]
        return X, y, weights

    def _problem(self, X: Any, y: np.ndarray, weights: np.ndarray) -> Generalised:
        targets = np.where(weights > 0, y, self.classes_[0])[:, None] == self.classes_
        if len(self.classes_) == 2:
            return Generalised(self, losses.logistic, X, targets[:, 1], weights)
        return Generalised(self, losses.multinomial, X, targets, weights)

    def _iterations(self, fits: Fits) -> np.ndarray:
        return -(-fits.num_steps // self._steps_per_iteration)

    def _keep(self, coef: np.ndarray, intercept: np.ndarray) -> Self:
        self.coef_, self.intercept_ = coef, intercept - (len(coef) > 1) * intercept.mean()
        return self


@dataclasses.dataclass(repr=False, eq=False)
class SparseLogisticRegression(_Classifier):
    """Minimise C·Σ log-loss + ρ·Σ pⱼ|wⱼ| + ½(1 − ρ)·‖w‖²; multinomial for three classes or more.

    Args:
        C: the inverse of the penalty's strength. Infinity is no penalty.
        l1_ratio: ρ, the share of the penalty that is L1.
        penalty_weights: p, one for each feature. Zero frees a feature of the L1 term, and infinity
            leaves it out of the model. `None` is all ones.
        fit_intercept: fit unpenalised intercepts.
        class_weight: a dict from class to weight, or "balanced" to give the classes equal totals.
        max_iter: the limit on iterations, each of which is ten of the solver's steps.
        tol: the `tol` of `jaxcomp.glm`; `None` is 1e-11 in float64 and 1e-5 in float32.
        warm_start: start from the last fit.
        solver, precompute, copy_X, selection, random_state, n_jobs, verbose: no effect.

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

    C: float = 1.0
    _: dataclasses.KW_ONLY
    l1_ratio: float = 1.0
    warm_start: bool = False

    @property
    def penalty(self) -> str:
        """Its name, from which `SelectFromModel` knows to keep all features that are not zero."""
        return base.penalty_name(self.l1_ratio)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to dense or sparse X, and labels of any type."""
        base.require_number(inputs.Requirement("C", self.C, lambda v: v > 0, "positive"))
        base.require_number(base.fraction("l1_ratio", self.l1_ratio))
        X, y, weights = self._checked(X, y, sample_weight)
        problem = self._problem(X, y, weights)
        penalty = Weights.elastic_net(self, 1 / (self.C * weights.sum()), self.l1_ratio)
        fits = problem.solve(penalty, self._start(problem.y.shape[1]))
        self._report(fits.status)
        self.n_iter_ = self._iterations(fits)
        return self._keep(fits.coef[0], fits.intercept[0])


@dataclasses.dataclass(repr=False, eq=False, kw_only=True)
class SparseLogisticRegressionCV(_Classifier, search.CrossValidated):
    """`SparseLogisticRegression` at the C and the ρ with the best cross-validated score.

    Args:
        Cs: the values of C to try, or the number of them in a geometric grid from 1e-4 to 1e4.
        l1_ratios: the values of ρ to try.
        cv: a number of stratified folds, a splitter, or (train, test) pairs. `None` is five folds.
        scoring: a scorer or its name, which `score` uses too. `None` is accuracy.
        refit: fit to all of X at the best penalty. Otherwise average each fold's best.

    The other arguments and attributes are those of `SparseLogisticRegression`.

    Attributes:
        C_, l1_ratio_: those chosen. Of equal scores, the least C wins.
        Cs_, l1_ratios_: those tried, `Cs_` in increasing order.
        scores_, n_iter_: of shape (folds, ratios, Cs).
        coefs_paths_: for each of those, `coef_` with any intercept as a last column.
    """

    Cs: Any = 10
    l1_ratios: Any = (1.0,)
    scoring: Any = None
    refit: bool = True
    __metadata_request__score: ClassVar = {"sample_weight": metadata_routing.UNUSED}

    @property
    def penalty(self) -> str:
        """Its name, from which `SelectFromModel` knows to keep all features that are not zero."""
        return base.penalty_name(getattr(self, "l1_ratio_", self.l1_ratios))

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, **metadata: Any
    ) -> Self:
        """Choose the penalty. `groups` goes to the splitter, and `metadata` to it or the scorer."""
        routed = self._route("fit", sample_weight=sample_weight, groups=groups, **metadata)
        Cs, ratios = self._grid(), search.as_ratios("l1_ratios", self.l1_ratios)
        X, y, weights = self._checked(X, y, sample_weight)
        folds, problem = self._folds(X, y, weights, routed), self._problem(X, y, weights)
        if any(np.unique(y[inside > 0]).size < self.classes_.size for inside in folds.weights):
            raise ValueError("cv has a fold whose training rows lack one of the classes")
        scales = 1 / np.outer(folds.weights.sum(axis=1), Cs)
        penalties = [Weights.elastic_net(self, 1.0, ratio) for ratio in ratios]
        paths = [problem.paths(penalty, folds.weights, scales) for penalty in penalties]
        found, given = Fits.stacked(paths, axis=1), routed["scorer"]["score"]
        tried = found.at(slice(1, None))
        scores = [
            [self._score_path(tried.at(k, i), X, y, test, given) for i in range(len(ratios))]
            for k, test in enumerate(folds.tests)
        ]
        self.Cs_, self.l1_ratios_, self.scores_ = Cs, ratios, np.array(scores)
        self.n_iter_, self.coefs_paths_ = self._iterations(tried), tried.coef
        if self.fit_intercept:
            self.coefs_paths_ = np.concatenate([tried.coef, tried.intercept[..., None]], axis=-1)

        totals = self.scores_.sum(axis=0, keepdims=True) if self.refit else self.scores_
        j, i = np.divmod(totals.swapaxes(1, 2).reshape(len(totals), -1).argmax(axis=1), len(ratios))
        self.C_, self.l1_ratio_ = float(Cs[j].mean()), float(ratios[i].mean())
        fits = found.at(0, i, j) if self.refit else tried.at(np.arange(len(j)), i, j)
        self._report(np.append(tried.status, fits.status))
        return self._keep(fits.coef.mean(axis=0), fits.intercept.mean(axis=0))

    def score(self, X: Any, y: Any, sample_weight: Any = None, **metadata: Any) -> float:
        """The score by `scoring`."""
        routed = self._route("score", sample_weight=sample_weight, **metadata)
        return self._scorer()(self, X, y, **routed["scorer"]["score"])

    def get_metadata_routing(self) -> MetadataRouter:
        """`fit` passes metadata on to the splitter and the scorer, and `score` to the scorer."""
        calls = (
            MethodMapping().add(caller="fit", callee="score").add(caller="score", callee="score")
        )
        return super().get_metadata_routing().add(scorer=self._scorer(), method_mapping=calls)

    def _scorer(self) -> Any:
        return get_scorer("accuracy" if self.scoring is None else self.scoring)

    def _grid(self) -> np.ndarray:
        if isinstance(self.Cs, numbers.Integral):
            return np.logspace(-4, 4, int(check_scalar(self.Cs, "Cs", numbers.Integral, min_val=1)))
        Cs = np.sort(base.as_vector("Cs", self.Cs))
        inputs.enforce(inputs.positive("Cs", Cs))
        return Cs

    def _score_path(
        self, fits: Fits, X: Any, y: np.ndarray, test: np.ndarray, metadata: dict[str, Any]
    ) -> list[float]:
        model, scorer, X = SparseLogisticRegression(), self._scorer(), X[test]
        model.classes_, model.n_features_in_ = self.classes_, self.n_features_in_
        held_out = {
            name: rows[test] if (rows := np.asarray(value)).shape[:1] == y.shape else value
            for name, value in metadata.items()
        }
        points = zip(fits.coef, fits.intercept, strict=True)
        return [scorer(model._keep(*point), X, y[test], **held_out) for point in points]
