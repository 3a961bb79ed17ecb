"""Penalised least squares, on `lasso` and `lasso_path`."""

import functools
import numbers
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array
from sklearn.base import RegressorMixin
from sklearn.model_selection import check_cv
from sklearn.utils import Tags, check_array, check_scalar
from sklearn.utils.validation import validate_data

from jaxcomp.core import inputs
from jaxcomp.lasso import lasso, lasso_path
from jaxcomp.operators.base import Operator
from jaxcomp.sklearn import base
from jaxcomp.sklearn.design import Design, centred


class _Fits(NamedTuple):
    """Solutions stacked on axis 0: one for each target, or for each point of a path."""

    coef: np.ndarray
    intercept: np.ndarray
    gap: np.ndarray
    num_steps: np.ndarray
    status: np.ndarray


class _LeastSquares:
    """The weighted mean of ½(y − Xw − intercept)² as ½‖Aw − b‖², with one b for each target."""

    def __init__(self, X: Any, y: np.ndarray, weights: np.ndarray, centre: bool) -> None:
        shares = weights / weights.sum()
        self.design, self.dtype = Design.of(X, shares, np.sqrt(shares), centre), X.dtype
        targets = y.reshape(len(y), -1).astype(np.float64)
        self.levels = centred(targets, shares, out=targets) if centre else np.zeros(1)
        self.b = self.design.by_row(targets.T * np.sqrt(shares), X.dtype)

    def solve(self, lam: np.ndarray, l2: float, start: np.ndarray | None, **options: Any) -> _Fits:
        start = np.zeros((len(self.b), lam.size)) if start is None else start
        padded = self._padded(lam, np.inf), self._padded(start)
        return self._unpack(_solve(self.design.A, self.b, *padded, float(l2), **options))

    def path(self, lams: np.ndarray, **options: Any) -> _Fits:
        return self._unpack(_path(self.design.A, self.b[0], self._padded(lams, np.inf), **options))

    def correlations(self, coef: np.ndarray) -> np.ndarray:
        """Minus the gradient at `coef`, for the first target."""
        found = _correlations(self.design.A, self.b[0], self._padded(coef))
        return np.asarray(found, np.float64)[: coef.size]

    def _padded(self, values: np.ndarray, fill: float = 0.0) -> np.ndarray:
        return self.design.by_column(values, self.dtype, fill)

    def _unpack(self, found: tuple[Array, ...]) -> _Fits:
        x, *diagnostics = map(np.array, found)
        coef = x[:, : self.design.means.size].copy()
        return _Fits(coef, self.levels - coef @ self.design.means, *diagnostics)


# Under `jit` the solvers leave warnings to their caller, and compute no field that goes unused.
@functools.partial(jax.jit, static_argnames="positive")
def _solve(
    A: Operator, b: Array, lam: Array, x0: Array, l2: Array, positive: bool, **limits: Any
) -> tuple[Array, ...]:
    def one(b: Array, x0: Array) -> tuple[Array, ...]:
        found = lasso(A, b, lam, l2=l2, positive=positive, x0=x0, **limits)
        return found.x, found.gap, found.num_steps, found.status

    return jax.vmap(one)(b, x0) if len(b) > 1 else tuple(v[None] for v in one(b[0], x0[0]))


@functools.partial(jax.jit, static_argnames="positive")
def _path(A: Operator, b: Array, lams: Array, positive: bool, **limits: Any) -> tuple[Array, ...]:
    found = lasso_path(A, b, lams, positive=positive, **limits)
    return found.x, found.gap, found.num_steps, found.status


@jax.jit
def _correlations(A: Operator, b: Array, x: Array) -> Array:
    return A.adjoint(b - A.forward(x))


class _Regressor(RegressorMixin, base.LinearModel):
    positive: bool
    _default_tols = {"float32": 5e-6, "float64": 1e-11}

    def predict(self, X: Any) -> np.ndarray:
        """X @ coef_.T + intercept_."""
        return self._scores(X)

    def _checked(self, X: Any, y: Any, multi_output: bool) -> tuple[Any, np.ndarray]:
        X, y = validate_data(
            self, X, y, accept_sparse="csc", dtype=base.FLOATS, multi_output=multi_output
        )
        return X, check_array(y, dtype=np.float64, ensure_2d=False, input_name="y")

    def _options(self, dtype: np.dtype) -> dict[str, Any]:
        limits = self._limits(dtype)
        # scikit-learn compares the gap with tol·‖b‖², and `lasso` with half of that.
        return limits | {"tol": 2 * limits["tol"], "positive": bool(self.positive)}

    def _keep(self, fits: _Fits, y: np.ndarray) -> None:
        which = 0 if len(fits.coef) == 1 else slice(None)
        intercept = fits.intercept.astype(fits.coef.dtype)
        self.coef_, self.dual_gap_ = fits.coef[which], fits.gap[which]
        self.intercept_ = (
            (intercept[0] if y.ndim == 1 else intercept) if self.fit_intercept else 0.0
        )
        self.n_iter_ = fits.num_steps[which].tolist()


class ElasticNet(_Regressor):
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

    Attributes:
        coef_: w, of shape (features,), or (targets, features) for several targets.
        intercept_: a number, or one for each column of y.
        dual_gap_: a bound on how far the objective is above its minimum, for each target.
        n_iter_: the iterations taken, for each target.
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        penalty_weights: Any = None,
        fit_intercept: bool = True,
        max_iter: int = 100_000,
        tol: float | None = None,
        warm_start: bool = False,
        positive: bool = False,
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.penalty_weights = penalty_weights
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.positive = positive

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to dense or sparse X. Each column of a two-dimensional y is a problem of its own."""
        self._check_options("warm_start", "positive")
        base.require_number(inputs.finite_non_negative("alpha", self.alpha))
        base.require_fraction("l1_ratio", self.l1_ratio)
        X, y = self._checked(X, y, multi_output=True)
        weights = base.as_sample_weight(sample_weight, len(y))
        lam, l2 = self._l1_weights(self.alpha * self.l1_ratio), self.alpha * (1 - self.l1_ratio)
        problem = _LeastSquares(X, y, weights, self.fit_intercept)
        with base.precision_of(X):
            start = self._start((len(problem.b), X.shape[1]))
            fits = problem.solve(lam, l2, start, **self._options(X.dtype))
        self._report(fits.status)
        self._keep(fits, y)
        return self


class Lasso(ElasticNet):
    """Minimise mean(½(y − Xw − intercept)²) + alpha·Σ pⱼ|wⱼ|: `ElasticNet` with `l1_ratio=1`.

    >>> model = Lasso(alpha=0.5).fit([[-1.0], [1.0]], [0.0, 4.0])
    >>> model.coef_.round(6).tolist(), float(model.intercept_)
    ([1.5], 2.0)
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        penalty_weights: Any = None,
        fit_intercept: bool = True,
        max_iter: int = 100_000,
        tol: float | None = None,
        warm_start: bool = False,
        positive: bool = False,
    ) -> None:
        super().__init__(
            alpha,
            l1_ratio=1.0,
            penalty_weights=penalty_weights,
            fit_intercept=fit_intercept,
            max_iter=max_iter,
            tol=tol,
            warm_start=warm_start,
            positive=positive,
        )


class LassoCV(_Regressor):
    """`Lasso` at the alpha with the least cross-validated squared error, for one target.

    Args:
        eps: the last point of the automatic grid over its first.
        alphas: the alphas to try, or the number of points in a geometric grid that starts at the
            least alpha at which every penalised coefficient is zero.
        cv: a number of folds, a splitter, or (train, test) pairs of indices. `None` is five folds.

    The other arguments and attributes are those of `ElasticNet`.

    Attributes:
        alpha_: the alpha chosen.
        alphas_: the alphas tried, in decreasing order.
        mse_path_: the held-out error, of shape (alphas, folds).
    """

    def __init__(
        self,
        *,
        eps: float = 1e-3,
        alphas: Any = 100,
        cv: Any = None,
        penalty_weights: Any = None,
        fit_intercept: bool = True,
        max_iter: int = 100_000,
        tol: float | None = None,
        positive: bool = False,
    ) -> None:
        self.eps = eps
        self.alphas = alphas
        self.cv = cv
        self.penalty_weights = penalty_weights
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol
        self.positive = positive

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose alpha, then fit to all of X. `groups` goes to the splitter."""
        self._check_options("positive")
        base.require_number(
            inputs.Requirement("eps", self.eps, lambda v: (v > 0) & (v <= 1), "in (0, 1]")
        )
        X, y = self._checked(X, y, multi_output=False)
        weights = base.as_sample_weight(sample_weight, len(y))
        folds = list(check_cv(self.cv).split(X, y, groups))
        if not folds:
            raise ValueError("cv gave no folds; a generator of them can be used only once")
        whole = _LeastSquares(X, y, weights, self.fit_intercept)
        with base.precision_of(X):
            alphas = self._grid(whole)
            lams = self._l1_weights(alphas)
            trials = [self._try(X, y, weights, lams, *fold) for fold in folds]
            errors, statuses = zip(*trials, strict=True)
            best = np.argmin(np.mean(errors, axis=0))
            fits = whole.solve(lams[best], 0.0, None, **self._options(X.dtype))
        self._report(np.concatenate([*statuses, fits.status]))
        self._keep(fits, y)
        self.alpha_, self.alphas_, self.mse_path_ = alphas[best], alphas, np.transpose(errors)
        return self

    def _grid(self, problem: _LeastSquares) -> np.ndarray:
        if not isinstance(self.alphas, numbers.Integral):
            alphas = base.as_vector("alphas", self.alphas)
            inputs.enforce(inputs.finite_non_negative("alphas", alphas))
            return -np.sort(-alphas)
        count = int(check_scalar(self.alphas, "alphas", numbers.Integral, min_val=1))
        weights = self._l1_weights(1.0)
        free, coef = weights == 0, np.zeros_like(weights)
        if free.any():
            lam = np.where(free, 0, np.inf)
            coef = problem.solve(lam, 0.0, None, **self._options(problem.dtype)).coef[0]
        pull = problem.correlations(coef)[~free]
        largest = np.max((pull if self.positive else abs(pull)) / weights[~free], initial=0)
        if not 0 < largest < np.inf:  # No alpha changes the fit, or the solves will overflow too.
            return np.full(count, np.finfo(np.float64).resolution)
        return np.geomspace(largest, largest * self.eps, count)

    def _try(
        self, X: Any, y: np.ndarray, weights: np.ndarray, lams: np.ndarray, train: Any, test: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """The held-out error and the status at each of `lams`, on one fold."""
        train, test = np.arange(len(y))[train], np.arange(len(y))[test]
        if not (weights[train].any() and weights[test].any()):
            raise ValueError("cv has a fold whose training or test rows have no sample_weight")
        # Held-out rows stay in with weight zero, so that every fold has the same shape.
        inside = weights * np.bincount(train, minlength=len(y))
        fits = _LeastSquares(X, y, inside, self.fit_intercept).path(lams, **self._options(X.dtype))
        misses = X[test] @ fits.coef.T.astype(np.float64) + fits.intercept - y[test, None]
        return np.average(misses**2, axis=0, weights=weights[test]), fits.status
