"""Each lasso solver at its best, as a function from a tolerance to coefficients.

Data is put in the layout and on the device that a solver wants before the clock starts. Everything
else that a call does, such as column norms and Gram matrices, is timed.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcomp as jc
from benchmarks.lasso_problems import Workload

Solve = Callable[[float], Any]


def over_batch(solve: Callable[..., Any], workload: Workload) -> Callable[..., Any]:
    """`solve(A, b, lam, tol)`, vmapped if the workload is a batch."""
    if workload.kind != "batch":
        return solve
    return jax.vmap(solve, (0 if workload.A.ndim == 3 else None, 0, None, None))


def jaxcomp(workload: Workload, batching: str | None = None) -> Solve:
    """Defaults, apart from `tol`. A sparse matrix is converted inside the timed call."""
    if workload.kind == "sparse":
        return lambda tol: jc.lasso(workload.A, workload.b, workload.lam, tol=tol).x
    front_door = jc.lasso_path if workload.kind == "path" else jc.lasso
    solve = jax.jit(
        over_batch(lambda *p: front_door(*p[:3], tol=p[3], batching=batching), workload)
    )
    A, b = jnp.asarray(workload.A), jnp.asarray(workload.b)
    return lambda tol: solve(A, b, workload.lam, tol).x


def jaxopt_lasso(
    A: jax.Array, b: jax.Array, lam: Any, tol: Any, steps: int = 30_000, L: Any = None
) -> jax.Array:
    """jaxopt's FISTA from zero: with its line search, or with the step 1/`L`."""
    import jaxopt

    def f(x: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.sum((A @ x - b) ** 2) / 2

    step = 0.0 if L is None else lambda _: 1 / L
    solver = jaxopt.ProximalGradient(
        f, jaxopt.prox.prox_lasso, stepsize=step, tol=tol, maxiter=steps
    )
    return solver.run(jnp.zeros(A.shape[1], A.dtype), lam, A, b).params


def jaxopt(workload: Workload) -> Solve:
    """Jitted, and vmapped over a batch, where its steps are capped at 3,000."""
    steps = 3000 if workload.kind == "batch" else 30_000
    solve = jax.jit(over_batch(lambda *p: jaxopt_lasso(*p, steps), workload))
    A, b = jnp.asarray(workload.A), jnp.asarray(workload.b)
    return lambda tol: solve(A, b, workload.lam, tol)


def scikit_learn(workload: Workload) -> Solve:
    """Coordinate descent without input checks, on a Gram matrix where one is shared."""
    from sklearn.linear_model import lasso_path

    matrices, m = _by_column(workload), workload.b.shape[-1]
    alphas = np.atleast_1d(workload.lam) / m

    def fit(A: Any, b: np.ndarray, tol: float, **options: Any) -> np.ndarray:
        options = {"precompute": False, "copy_X": False, "check_input": False} | options
        return lasso_path(A, b, alphas=alphas, tol=tol, max_iter=10_000, **options)[1].T

    def solve(tol: float) -> np.ndarray:
        if workload.kind != "batch":
            return fit(matrices, workload.b, tol)[slice(None) if workload.kind == "path" else 0]
        if workload.A.ndim == 3:
            return np.vstack([fit(*pair, tol) for pair in zip(matrices, workload.b, strict=True)])
        gram, targets = matrices.T @ matrices, workload.b @ matrices
        pairs = zip(workload.b, targets, strict=True)
        return np.vstack([fit(matrices, b, tol, precompute=gram, Xy=c) for b, c in pairs])

    return solve


def celer(workload: Workload) -> Solve:
    """Working sets with dual extrapolation."""
    from celer import celer_path

    # Along a path, celer fails unless the weights have the dtype of the data.
    alphas = np.atleast_1d(workload.lam / len(workload.b)).astype(workload.b.dtype)
    A = _by_column(workload)

    def solve(tol: float) -> np.ndarray:
        options = {"alphas": alphas, "tol": tol, "max_iter": 50, "max_epochs": 2000, "prune": True}
        x = celer_path(A, workload.b, "lasso", **options)[1].T
        return x if workload.kind == "path" else x[0]

    return solve


def skglm(workload: Workload) -> Solve:
    """Working sets with Anderson acceleration."""
    from skglm import Lasso

    A, alpha = _by_column(workload), workload.lam / len(workload.b)
    # In float32 it may never meet its tolerance, and without these limits would run for hours.
    limits = {"max_iter": 30, "max_epochs": 1500 if workload.b.dtype == np.float64 else 300}

    def solve(tol: float) -> np.ndarray:
        # That tolerance is an absolute violation of the optimality conditions.
        model = Lasso(alpha, tol=100 * tol * alpha, fit_intercept=False, **limits)
        return model.fit(A, workload.b).coef_

    return solve


def spams(workload: Workload) -> Solve:
    """A homotopy method on all cores. It has no tolerance."""
    from spams import lasso

    matrices, signals = _by_column(workload), np.asfortranarray(workload.b.T)

    def code(A: np.ndarray, signals: np.ndarray, threads: int) -> np.ndarray:
        return lasso(signals, D=A, lambda1=workload.lam, mode=2, numThreads=threads).T.toarray()

    if workload.A.ndim == 2:
        return lambda tol: code(matrices, signals, -1)
    return lambda tol: np.vstack([code(A, signals[:, [k]], 1) for k, A in enumerate(matrices)])


def _by_column(workload: Workload) -> Any:
    if workload.kind == "sparse":
        return workload.A
    if workload.A.ndim == 3:
        return [np.asfortranarray(A) for A in workload.A]
    return np.asfortranarray(workload.A)


# For each solver: the module that it needs, its adapter, and the kinds of workload that it takes.
SOLVERS: dict[str, tuple[str, Callable[[Workload], Solve], tuple[str, ...]]] = {
    "jaxcomp": ("jaxcomp", jaxcomp, ("single", "batch", "path", "sparse")),
    "jaxcomp wide": ("jaxcomp", functools.partial(jaxcomp, batching="wide"), ("batch",)),
    "scikit-learn": ("sklearn", scikit_learn, ("single", "batch", "path", "sparse")),
    "celer": ("celer", celer, ("single", "path", "sparse")),
    "skglm": ("skglm", skglm, ("single", "sparse")),
    "SPAMS": ("spams", spams, ("batch",)),
    "jaxopt": ("jaxopt", jaxopt, ("single", "batch")),
}
