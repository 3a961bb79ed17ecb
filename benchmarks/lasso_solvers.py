"""Each lasso solver at its best, as a function from a tolerance to coefficients.

Data is put in the layout and on the device that a solver wants before the clock starts. Everything
else that a call does, such as column norms and Gram matrices, is timed.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec as P

import jaxcomp as jc
from benchmarks.lasso_problems import Workload
from benchmarks.timing import Solve


def over_batch(solve: Callable[..., Any], workload: Workload) -> Callable[..., Any]:
    """`solve(A, b, lam, tol)`, vmapped if the workload is a batch."""
    if workload.kind != "batch":
        return solve
    return jax.vmap(solve, (0 if workload.A.ndim == 3 else None, 0, None, None))


def jaxcomp(workload: Workload) -> Solve:
    """Defaults, apart from `tol`. A sparse matrix is converted inside the timed call."""
    if workload.kind == "sparse":
        return lambda tol: jc.lasso(workload.A, workload.b, workload.lam, tol=tol).x
    front_door = jc.lasso_path if workload.kind == "path" else jc.lasso
    solve = jax.jit(over_batch(lambda *p: front_door(*p[:3], tol=p[3]), workload))
    A, b = jnp.asarray(workload.A), jnp.asarray(workload.b)
    return lambda tol: solve(A, b, workload.lam, tol).x


def jaxcomp_sharded(workload: Workload) -> Solve:
    """A batch split between all devices, as the manual shows. On a CPU each core is one."""
    mesh = jax.make_mesh((jax.device_count(),), ("d",), (jax.sharding.AxisType.Auto,))
    specs = P("d") if workload.A.ndim == 3 else P(), P("d"), P(), P()
    codes = over_batch(lambda *p: jc.lasso(*p[:3], tol=p[3]).x, workload)
    solve = jax.jit(jax.shard_map(codes, mesh=mesh, in_specs=specs, out_specs=P("d")))
    # The first members come twice if that evens the shares.
    members = np.arange(len(workload.b) + -len(workload.b) % mesh.size) % len(workload.b)
    data = workload.A[members] if workload.A.ndim == 3 else workload.A, workload.b[members]
    A, b = jax.device_put(data, tuple(jax.NamedSharding(mesh, spec) for spec in specs[:2]))
    return lambda tol: solve(A, b, workload.lam, tol)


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


def scikit_learn(workload: Workload, precompute: bool = False) -> Solve:
    """Coordinate descent without input checks, on a Gram matrix if asked or if one is shared."""
    from sklearn.linear_model import lasso_path

    matrices, m = _by_column(workload), workload.b.shape[-1]
    alphas = np.atleast_1d(workload.lam) / m
    steps = 1000 if workload.kind == "batch" else 10_000

    def fit(A: Any, b: np.ndarray, tol: float, **options: Any) -> np.ndarray:
        options = {"precompute": False, "copy_X": False, "check_input": False} | options
        return lasso_path(A, b, alphas=alphas, tol=tol, max_iter=steps, **options)[1].T

    def solve(tol: float) -> np.ndarray:
        if precompute:
            gram, target = matrices.T @ matrices, workload.b @ matrices
            return fit(matrices, workload.b, tol, precompute=gram, Xy=target)[0]
        if workload.kind != "batch":
            return fit(matrices, workload.b, tol)[slice(None) if workload.kind == "path" else 0]
        if workload.A.ndim == 3:
            return np.vstack([fit(*pair, tol) for pair in zip(matrices, workload.b, strict=True)])
        gram, targets = matrices.T @ matrices, workload.b @ matrices
        pairs = zip(workload.b, targets, strict=True)
        return np.vstack([fit(matrices, b, tol, precompute=gram, Xy=c) for b, c in pairs])

    return solve


def lars(workload: Workload) -> Solve:
    """scikit-learn's homotopy method, which has no tolerance. A path is read between its knots."""
    from scipy.interpolate import make_interp_spline
    from sklearn.linear_model import lars_path

    A, alphas = _by_column(workload), np.atleast_1d(workload.lam) / len(workload.b)
    # It compares weights to an absolute 1e-7, so the last is scaled to one.
    b, unit = workload.b / float(alphas[-1]), alphas[-1]
    options = {"Gram": "auto", "method": "lasso", "alpha_min": 1.0, "max_iter": 5000}

    def solve(tol: float) -> np.ndarray:
        knots, _, x = lars_path(A, b, return_path=workload.kind == "path", **options)
        if workload.kind != "path":
            return unit * x
        knots, places = np.unique(knots, return_index=True)
        return unit * make_interp_spline(knots, x.T[places], k=1)(alphas / unit)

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


def skglm(workload: Workload, precompute: bool = False) -> Solve:
    """Working sets with Anderson acceleration, or coordinate descent on a Gram matrix."""
    from skglm import datafits, penalties, solvers

    A, b = _by_column(workload), workload.b
    alphas = np.atleast_1d(workload.lam / len(b))
    # In float32 it may never meet its tolerance, and without these limits would run for hours.
    limits = {"max_iter": 30, "max_epochs": 1500 if b.dtype == np.float64 else 300}

    def solve(tol: float) -> np.ndarray:
        # That tolerance is an absolute violation of the optimality conditions.
        options = {"tol": 100 * tol * alphas[-1], "fit_intercept": False}
        model = datafits.Quadratic(), penalties.L1(alphas[0])
        if precompute:
            return solvers.GramCD(max_iter=10_000, **options).solve(A, b, None, model[1])[0]
        solver = solvers.AndersonCD(**options, **limits)
        if workload.kind == "path":
            return solver.path(A, b, *model, alphas)[1].T
        return solver.solve(A, b, *model, np.zeros(A.shape[1], b.dtype), np.zeros_like(b))[0]

    return solve


def spams(workload: Workload) -> Solve:
    """A homotopy method, with the members of a batch on all cores. It has no tolerance."""
    from spams import lasso

    matrices, signals = _by_column(workload), np.asfortranarray(np.atleast_2d(workload.b).T)

    def code(A: np.ndarray, signals: np.ndarray) -> np.ndarray:
        options = {
            "lambda1": workload.lam,
            "mode": 2,
            "numThreads": -1 if signals.shape[1] > 1 else 1,
        }
        return lasso(signals, D=A, **options).T.toarray()

    if workload.A.ndim == 3:
        return lambda tol: np.vstack([code(A, signals[:, [k]]) for k, A in enumerate(matrices)])
    return lambda tol: code(matrices, signals)[slice(None) if workload.kind == "batch" else 0]


def _by_column(workload: Workload) -> Any:
    if workload.kind == "sparse":
        return workload.A
    if workload.A.ndim == 3:
        return [np.asfortranarray(A) for A in workload.A]
    return np.asfortranarray(workload.A)


class Solver(NamedTuple):
    """A solver's adapter, and where it applies.

    Attributes:
        module: what must be installed.
        kinds: of workload. "tall" is a single problem with more rows than columns.
        ladder: its tolerances, if they are not on the scale of the gap.
        needs_float64: the kinds on which it spends minutes in float32, in vain.
    """

    module: str
    adapter: Callable[[Workload], Solve]
    kinds: str
    ladder: Sequence[float] = ()
    needs_float64: tuple[str, ...] = ()

    def takes(self, workload: Workload) -> bool:
        """Whether it applies."""
        is_tall = workload.kind == "single" and workload.A.shape[0] > workload.A.shape[1]
        return workload.kind in self.kinds or (is_tall and "tall" in self.kinds)


SOLVERS = {
    "jaxcomp": Solver("jaxcomp", jaxcomp, "single batch path sparse"),
    "jaxcomp (sharded)": Solver("jaxcomp", jaxcomp_sharded, "batch"),
    "scikit-learn": Solver("sklearn", scikit_learn, "single batch path sparse", (), ("batch",)),
    "scikit-learn (Gram)": Solver(
        "sklearn", functools.partial(scikit_learn, precompute=True), "tall"
    ),
    "scikit-learn (LARS)": Solver("sklearn", lars, "single path", [0.0]),
    "celer": Solver("celer", celer, "single path sparse", (), ("path",)),
    "skglm": Solver("skglm", skglm, "single path sparse", (), ("path",)),
    "skglm (Gram)": Solver(
        "skglm", functools.partial(skglm, precompute=True), "tall", (), ("single",)
    ),
    "SPAMS": Solver("spams", spams, "single batch", [0.0]),
    "jaxopt": Solver("jaxopt", jaxopt, "single batch", [10.0**-k for k in range(3, 9)]),
}
