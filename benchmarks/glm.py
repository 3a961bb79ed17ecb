"""`glm` with its defaults against the compiled solvers of the same models, in float64.

Every fit must come within 1e-6·|φ(0) − φ*| of the lowest φ known, which jaxcomp's gap certifies and
NumPy recomputes. For a path, φ* is that of its last point.
"""

import functools
import importlib
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse
from sklearn import linear_model

import jaxcomp as jc
from benchmarks import adelie, results, timing
from benchmarks.glm_problems import GROUP, Workload, categories, cross_validations, paths, workloads

Solver = Callable[[float], Any]
Peers = Iterator[tuple[str, Solver]]
# From a weight, a tolerance, the samples' weights and the last fit's model, to a fitted model.
Fit = Callable[[float, float, Any, Any], Any]


def ours(work: Workload) -> Solver:
    """One call for a fit, a path or a batch."""
    loss, labels = getattr(jc.losses, work.loss), np.arange(work.X.shape[1]) // GROUP
    penalty = {
        "l1": jc.prox.l1,
        "rows": functools.partial(jc.prox.group_lasso, axis=1),
        "groups": functools.partial(jc.prox.group_lasso, groups=labels),
    }[work.penalty](work.lams[0])
    X = work.X if scipy.sparse.issparse(work.X) else jax.device_put(work.X)

    def fit(X: Any, tol: float, weights: Any = None) -> Any:
        return jc.glm(loss, X, work.y, penalty, intercept=False, sample_weight=weights, tol=tol).x

    if work.weights is not None:
        batch = jax.jit(jax.vmap(fit, (None, None, 0)))
        return lambda tol: batch(X, tol, work.weights)
    path = loss, X, work.y, penalty, work.lams / work.lams[0]
    if work.folds:
        return lambda tol: jc.glm_cv(*path, folds=work.folds, intercept=False, tol=tol).path.x
    if len(work.lams) > 1:
        return lambda tol: jc.glm_path(*path, intercept=False, tol=tol).x
    return lambda tol: [fit(X, tol)]


def _skglm(work: Workload, X: Any) -> Iterator[tuple[str, Fit]]:
    skglm = importlib.import_module("skglm")
    fits, penalties, solvers = skglm.datafits, skglm.penalties, skglm.solvers
    y = 2 * work.y - 1 if work.loss == "logistic" else work.y
    ranges = (
        skglm.utils.data.grp_converter(GROUP, X.shape[1])[::-1] if work.penalty == "groups" else ()
    )
    choices = {
        ("logistic", "l1"): (fits.Logistic, penalties.L1, solvers.ProxNewton, solvers.AndersonCD),
        ("poisson", "l1"): (fits.Poisson, penalties.L1, solvers.ProxNewton),
        ("least_squares", "l1"): (fits.Quadratic, penalties.L1, solvers.AndersonCD),
        ("least_squares", "rows"): (fits.QuadraticMultiTask, penalties.L2_1, solvers.MultiTaskBCD),
        ("logistic", "groups"): (
            lambda: fits.LogisticGroup(*ranges),
            lambda lam: penalties.WeightedGroupL2(lam, np.ones(X.shape[1] // GROUP), *ranges),
            solvers.GroupProxNewton,
            solvers.GroupBCD,
        ),
    }
    if (work.loss, work.penalty) not in choices:
        return
    datafit, penalty, *kinds = choices[work.loss, work.penalty]

    def fit(solver: Any, lam: float, tol: float, weights: Any, last: Any) -> Any:
        rows = slice(None) if weights is None else np.repeat(np.arange(len(y)), weights.astype(int))
        A = X if weights is None else np.asfortranarray(X[rows])
        start = () if last is None else (last.copy(), A @ last)
        run = solver(tol=tol, fit_intercept=False, max_iter=1000)
        return run.solve(A, y[rows], datafit(), penalty(lam), *start)[0]

    for solver in kinds:
        yield f"skglm ({solver.__name__})", functools.partial(fit, solver)


def _estimators(work: Workload, X: Any) -> Iterator[tuple[str, Fit]]:
    m, kind, common = len(work.y), (work.loss, work.penalty), {"fit_intercept": False}
    makers: dict[str, Callable[[float], Any]] = {}
    if kind in (("logistic", "l1"), ("multinomial", "l1")):
        solver = "liblinear" if work.loss == "logistic" else "saga"
        makers[f"scikit-learn ({solver})"] = lambda lam: linear_model.LogisticRegression(
            C=1 / (m * lam), l1_ratio=1.0, solver=solver, max_iter=10_000, random_state=0, **common
        )
    if work.loss == "least_squares":
        name = "Lasso" if work.penalty == "l1" else "MultiTaskLasso"
        makers["scikit-learn"] = functools.partial(getattr(linear_model, name), **common)
    if timing.is_installed("celer") and kind in (("logistic", "l1"), ("least_squares", "l1")):
        celer = importlib.import_module("celer")
        makers["celer"] = lambda lam: (
            celer.LogisticRegression(C=1 / (m * lam), **common)
            if work.loss == "logistic"
            else celer.Lasso(lam, **common)
        )
    if timing.is_installed("glum") and kind in (("logistic", "l1"), ("poisson", "l1")):
        family = {"logistic": "binomial"}.get(work.loss, work.loss)
        regressor = importlib.import_module("glum").GeneralizedLinearRegressor
        if X.shape[1] <= 5000:  # It forms the Hessian of all columns.
            makers["glum"] = lambda lam: regressor(alpha=lam, l1_ratio=1, family=family, **common)
    y = work.y.argmax(axis=1) if work.loss == "multinomial" else work.y

    def fit(name: str, lam: float, tol: float, weights: Any, last: Any) -> Any:
        model = makers[name](lam).set_params(**{"gradient_tol" if name == "glum" else "tol": tol})
        rows = slice(None) if weights is None else np.repeat(np.arange(m), weights.astype(int))
        A = work.X if name.endswith(("(liblinear)", "(saga)")) else X
        return np.squeeze(model.fit(A if weights is None else A[rows], y[rows]).coef_.T)

    for name in makers:
        if len(work.lams) == 1 or name != "glum":
            yield name, functools.partial(fit, name)


def peers(work: Workload) -> Peers:
    """Each installed peer that fits this model, on X in the layout that it prefers."""
    X = work.X if scipy.sparse.issparse(work.X) else np.asfortranarray(work.X)

    def in_turn(fit: Fit, tol: float) -> list[Any]:
        found: list[Any] = []
        for index, lam in enumerate(work.lams):
            weights = None if work.weights is None else work.weights[index]
            found.append(fit(lam, tol, weights, found[-1] if found and weights is None else None))
        return found

    fits = [*(_skglm(work, X) if timing.is_installed("skglm") else ()), *_estimators(work, X)]
    for name, fit in fits:
        yield name, functools.partial(in_turn, fit)
    yield from _adelie(work)


def _adelie(work: Workload) -> Peers:
    return adelie.solvers(work, results.cores())


def _contest(work: Workload, quick: bool, rivals: Callable[[Workload], Peers]) -> timing.Contest:
    solve = ours(work)
    exact = functools.cache(lambda: timing.time_once(lambda: solve(1e-11)))

    @functools.cache
    def reference() -> tuple[np.ndarray, float]:
        best = np.asarray(exact()[1])
        least = work.values(best)
        return least, np.max(work.values(0 * best) - least)

    def error(fits: Any) -> float:
        least, fall = reference()
        return float(np.max(work.values(fits) - least) / fall)

    patience = 8.0 if work.loss == "multinomial" or work.folds else 3.0  # All take seconds.

    def entries() -> Iterator[timing.Entry]:
        yield timing.Entry("jaxcomp", solve, patience=patience, first=exact()[0])
        yield from (
            timing.Entry(*peer, patience=patience) for peer in (() if quick else rivals(work))
        )

    return timing.Contest(work.name, entries(), error, 1e-6)


def contests(data: Path | None, quick: bool) -> Iterator[timing.Contest]:
    """Every solver on every workload."""
    chosen = (work for work in workloads(data) if not quick or work.name == "multinomial")
    return (_contest(work, quick, peers) for work in chosen)


def path_contests(data: Path | None, quick: bool) -> Iterator[timing.Contest]:
    """`glm_path` beside adelie, which is written for paths; then glum's best case."""
    for work in itertools.islice(paths(), 1 if quick else None):
        yield _contest(work, quick, _adelie)
    if not quick:
        yield _contest(categories(), quick, peers)


def cv_contests(data: Path | None, quick: bool) -> Iterator[timing.Contest]:
    """`glm_cv` beside adelie's `cv_grpnet` and its path on all rows, which is the one checked."""
    for work in itertools.islice(cross_validations(), 1 if quick else None):
        yield _contest(work, quick, _adelie)
