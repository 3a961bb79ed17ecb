"""`glm` with its defaults against the compiled solvers of the same models, in float64.

Every fit must come within 1e-6·|φ(0) − φ*| of the lowest φ known, which jaxcomp's gap certifies and
NumPy recomputes. For a path, φ* is that of its last point.
"""

import dataclasses
import functools
import importlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse
from sklearn import linear_model

import jaxcomp as jc
from benchmarks import timing
from benchmarks.glm_problems import GROUP, Workload, workloads

Solver = Callable[[float], Any]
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
    if len(work.lams) > 1:
        scales = work.lams / work.lams[0]
        return lambda tol: jc.glm_path(loss, X, work.y, penalty, scales, intercept=False, tol=tol).x
    return lambda tol: [fit(X, tol)]


def _skglm(work: Workload, X: Any) -> Iterator[tuple[str, Fit]]:
    skglm = importlib.import_module("skglm")
    fits, penalties, solvers = skglm.datafits, skglm.penalties, skglm.solvers
    y = 2 * work.y - 1 if work.loss == "logistic" else work.y
    ranges = (
        skglm.utils.data.grp_converter(GROUP, X.shape[1])[::-1] if work.penalty == "groups" else ()
    )
    choices = {
        ("logistic", "l1"): (fits.Logistic, penalties.L1, solvers.ProxNewton),
        ("poisson", "l1"): (fits.Poisson, penalties.L1, solvers.ProxNewton),
        ("least_squares", "l1"): (fits.Quadratic, penalties.L1, solvers.AndersonCD),
        ("least_squares", "rows"): (fits.QuadraticMultiTask, penalties.L2_1, solvers.MultiTaskBCD),
        ("logistic", "groups"): (
            lambda: fits.LogisticGroup(*ranges),
            lambda lam: penalties.WeightedGroupL2(lam, np.ones(X.shape[1] // GROUP), *ranges),
            solvers.GroupProxNewton,
        ),
    }
    if (work.loss, work.penalty) not in choices:
        return
    datafit, penalty, solver = choices[work.loss, work.penalty]

    def fit(lam: float, tol: float, weights: Any, last: Any) -> Any:
        rows = slice(None) if weights is None else np.repeat(np.arange(len(y)), weights.astype(int))
        A = X if weights is None else np.asfortranarray(X[rows])
        start = () if last is None else (last.copy(), A @ last)
        run = solver(tol=tol, fit_intercept=False, max_iter=1000)
        return run.solve(A, y[rows], datafit(), penalty(lam), *start)[0]

    yield "skglm", fit


def _estimators(work: Workload, X: Any) -> Iterator[tuple[str, Fit]]:
    m, kind, common = len(work.y), (work.loss, work.penalty), {"fit_intercept": False}
    makers: dict[str, Callable[[float], Any]] = {}
    if kind in (("logistic", "l1"), ("multinomial", "l1")):
        solver = "liblinear" if work.loss == "logistic" else "saga"
        makers[solver] = lambda lam: linear_model.LogisticRegression(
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
        A = work.X if name in ("liblinear", "saga") else X
        return np.squeeze(model.fit(A if weights is None else A[rows], y[rows]).coef_.T)

    for name in makers:
        if len(work.lams) == 1 or name != "glum":
            yield name, functools.partial(fit, name)


def peers(work: Workload) -> Iterator[tuple[str, Solver]]:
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


def run(data: Path | None, quick: bool, only: Sequence[str] = ()) -> Iterator[timing.Record]:
    """Time every solver on every workload, or on those named in `only`."""
    with jax.enable_x64(True):
        for work in workloads(data):
            if work.name not in (only or (["multinomial"] if quick else [work.name])):
                continue
            solve = ours(work)
            first, best = timing.time_once(lambda: solve(1e-11))  # noqa: B023
            least = work.values(best)
            fall = (work.values(0 * np.asarray(best)) - least).max()

            def error(fits: Any) -> float:
                return float(np.max(work.values(fits) - least) / fall)  # noqa: B023

            for name, solver in [("jaxcomp", solve), *(() if quick else peers(work))]:
                record = timing.time_to_accuracy(work.name, name, solver, error, 1e-6, patience=10)
                yield (
                    dataclasses.replace(record, first_seconds=first) if solver is solve else record
                )
            jax.clear_caches()
