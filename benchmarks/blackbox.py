"""`minimize` with its defaults against general solvers, and against specialists where one applies.

All run in float64. A convex problem is solved to φ − φ* ≤ 1e-8·|φ(x₀)|. Solvers may find different
minima of a nonconvex one, so there the stationarity must fall to 1e-6 of its value at x₀.
"""

import functools
import importlib
import itertools
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize
from sklearn.linear_model import LogisticRegression

import jaxcomp as jc
from benchmarks import timing
from benchmarks.blackbox_problems import Workload, workloads
from jaxcomp import losses

MAX_STEPS = 20_000
METHODS = {
    "ProxNewton": jc.ProxNewton(),
    "Fista": jc.Fista(),
    "AdaptiveConvexity": jc.AdaptiveConvexity(),
    "Restarted": jc.Restarted(period=100),
    "Accelerated": jc.Accelerated(),
    "PrimalGradient": jc.PrimalGradient(),
    "DualGradient": jc.DualGradient(),
}


class Answer(NamedTuple):
    """A solver's x, and whatever it counted on the way."""

    x: Any
    counts: dict[str, Any]


Solver = Callable[[float], Answer]


def jaxcomp_solver(workload: Workload, method: jc.Method | None = None) -> Solver:
    """`minimize`, jitted as its peer is."""

    @jax.jit
    def solve(tol: float, x0: Any, penalty: Any, args: Any) -> Answer:
        sol = jc.minimize(
            workload.f, x0, penalty, args=args, method=method, tol=tol, max_steps=MAX_STEPS
        )
        return Answer(sol.x, {"steps": sol.num_steps, **vars(sol.counts)})

    data = jax.device_put((workload.x0, workload.regulariser.penalty, workload.args))
    return lambda tol: solve(tol, *data)


def jaxopt_solver(workload: Workload) -> Solver:
    """`jaxopt.ProximalGradient`, which is accelerated and has a line search, jitted whole."""
    jaxopt = importlib.import_module("jaxopt")
    prox = workload.regulariser.jaxopt_prox(jaxopt)

    @jax.jit
    def solve(tol: float, x0: Any, parameter: Any, args: Any) -> Answer:
        solver = jaxopt.ProximalGradient(workload.f, prox, tol=tol, maxiter=MAX_STEPS)
        x, state = solver.run(x0, parameter, *args)
        return Answer(x, {"steps": state.iter_num})

    data = jax.device_put((workload.x0, workload.regulariser.parameter, workload.args))
    return lambda tol: solve(tol, *data)


def jaxopt_lbfgsb(workload: Workload) -> Solver:
    """`jaxopt.LBFGSB`, for a box."""
    jaxopt = importlib.import_module("jaxopt")

    @jax.jit
    def solve(tol: float, x0: Any, args: Any) -> Answer:
        bounds = tuple(jnp.full_like(x0, bound) for bound in workload.regulariser.parameter)
        x, state = jaxopt.LBFGSB(workload.f, tol=tol, maxiter=2000).run(x0, bounds, *args)
        return Answer(x, {"steps": state.iter_num})

    data = jax.device_put((workload.x0, workload.args))
    return lambda tol: solve(tol, *data)


def scipy_lbfgsb(workload: Workload) -> Solver:
    """SciPy's L-BFGS-B for a box, on the gradient in NumPy."""
    x0, bounds = workload.x0, optimize.Bounds(*workload.regulariser.parameter)

    def oracle(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = workload.oracle(x.reshape(x0.shape))
        return value, gradient.ravel()

    def solve(tol: float) -> Answer:
        options = {"gtol": tol, "ftol": 0.0, "maxiter": MAX_STEPS}
        found = optimize.minimize(oracle, x0.ravel(), jac=True, bounds=bounds, options=options)
        return Answer(found.x.reshape(x0.shape), {"steps": found.nit})

    return solve


def skglm_solver(workload: Workload) -> Solver:
    """skglm's proximal Newton method, for L1 logistic and Poisson regression."""
    skglm, (X, y) = importlib.import_module("skglm"), workload.args
    is_logistic, X = workload.f is losses.logistic, np.asfortranarray(X)
    datafit = skglm.datafits.Logistic if is_logistic else skglm.datafits.Poisson
    y, lam = 2 * y - 1 if is_logistic else y, float(workload.regulariser.parameter)

    def solve(tol: float) -> Answer:
        solver = skglm.solvers.ProxNewton(tol=tol, fit_intercept=False, max_iter=1000)
        return Answer(solver.solve(X, y, datafit(), skglm.penalties.L1(lam))[0], {})

    return solve


def liblinear_solver(workload: Workload) -> Solver:
    """scikit-learn's liblinear, which solves only L1 logistic regression."""
    X, y = workload.args
    C = 1 / (len(y) * workload.regulariser.parameter)
    # scikit-learn 1.8 began to choose the penalty by `l1_ratio` alone.
    penalty = {"penalty": "l1"} if LogisticRegression().l1_ratio is None else {"l1_ratio": 1.0}

    def solve(tol: float) -> Answer:
        model = LogisticRegression(
            **penalty, C=C, solver="liblinear", fit_intercept=False, tol=tol, random_state=0
        )
        model.set_params(max_iter=MAX_STEPS).fit(X, y)
        return Answer(model.coef_[0], {"steps": model.n_iter_[0]})

    return solve


def _contest(workload: Workload, others: Iterable[tuple[str, Solver]]) -> timing.Contest:
    """Errors are relative, and computed in NumPy."""
    default = jaxcomp_solver(workload)
    first, scale = workload.stationarity(workload.x0), abs(workload.value(workload.x0))

    @functools.cache
    def least() -> float:
        # Whichever solver finds the reference, NumPy confirms that it is optimal.
        reference = np.asarray(default(1e-13).x)
        if not workload.stationarity(reference) <= 1e-9 * first:
            raise RuntimeError(f"no certified optimum for {workload.name}")
        return workload.value(reference)

    def error(answer: Answer) -> float:
        x = np.asarray(answer.x)
        return (
            (workload.value(x) - least()) / scale
            if workload.convex
            else workload.stationarity(x) / first
        )

    def counts(answer: Answer) -> dict[str, int]:
        return {key: int(count) for key, count in answer.counts.items()}

    solvers = itertools.chain([("jaxcomp", default)], others)
    entries = (timing.Entry(*each, patience=2.0, details=counts) for each in solvers)
    return timing.Contest(workload.name, entries, error, 1e-8 if workload.convex else 1e-6)


def _peers(workload: Workload) -> Iterator[tuple[str, Solver]]:
    """Each peer that is installed and applies."""
    is_box = isinstance(workload.regulariser.parameter, tuple)
    if timing.is_installed("jaxopt"):
        yield "jaxopt", jaxopt_solver(workload)
        if is_box:
            yield "jaxopt (LBFGSB)", jaxopt_lbfgsb(workload)
    if is_box:
        yield "SciPy (L-BFGS-B)", scipy_lbfgsb(workload)
    if workload.f is losses.logistic:
        yield "scikit-learn (liblinear)", liblinear_solver(workload)
    if workload.f in (losses.logistic, losses.poisson) and timing.is_installed("skglm"):
        yield "skglm", skglm_solver(workload)


def contests(data: Path | None, quick: bool) -> Iterator[timing.Contest]:
    """Every solver on every workload, or with `quick` the default on the first."""
    for workload in list(workloads(data))[: 1 if quick else None]:
        yield _contest(workload, () if quick else _peers(workload))


def method_contests(data: Path | None, quick: bool) -> Iterator[timing.Contest]:
    """Every method that needs no convexity parameter, on two of the workloads."""
    chosen = list(METHODS.items())[: 0 if quick else None]
    for workload in workloads(data):
        if workload.name.startswith("G1" if quick else ("G1", "G4")):
            solvers = [
                (f"jaxcomp ({name})", jaxcomp_solver(workload, method)) for name, method in chosen
            ]
            yield _contest(workload, solvers)
