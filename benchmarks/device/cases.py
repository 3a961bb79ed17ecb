"""The jobs that are timed. To add one, make its `Case` in a function, and list that in `rows`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg
from jax import Array
from numpy import ndarray
from sklearn.datasets import load_sample_image
from sklearn.decomposition import sparse_encode

import jaxcomp as jc
from benchmarks import constrained_problems, lasso_problems
from benchmarks.device import plain
from benchmarks.device.race import Case, race
from benchmarks.device.reference import LOGISTIC, Problems
from benchmarks.device.row import Row
from benchmarks.lasso_problems import Workload

# Both have 64×256 atoms. The correlated ones are patches of a photograph.
DICTIONARIES: dict[str, Callable[[int], Workload]] = {
    "Gaussian": lambda count: lasso_problems.gaussian_batch(64, 256, count, 8),
    "correlated": lasso_problems.patches,
}


def _lipschitz(A: ndarray) -> float:
    """A little over ‖A‖². Plain FISTA is told it for nothing."""
    options = {"k": 1, "tol": 0.03, "v0": np.ones(min(A.shape)), "return_singular_vectors": False}
    return 1.01 * float(scipy.sparse.linalg.svds(A, **options)[0]) ** 2


def _lasso_case(workload: Workload, solve: Callable[..., Any], *x0: ndarray) -> Case:
    workload = workload.astype("float32").astype("float64")
    L, data = _lipschitz(workload.A), (workload.A, workload.b, workload.lam, *x0)
    return Case(data, solve, workload.relative_gap, lambda k, *data: plain.lasso(k, L, *data))


def _lassos(tol: Array, A: Array, signals: Array, lam: Array, x0: Array | None = None) -> Any:
    return jax.vmap(lambda b, x0: jc.lasso(A, b, lam, x0=x0, tol=tol))(signals, x0)


def batch(dictionary: str, count: int) -> Case:
    """Sparse codes of many signals."""
    return _lasso_case(DICTIONARIES[dictionary](count), _lassos)


def training_step(dictionary: str, count: int, warm: bool) -> Case:
    """The gradient in A of a loss of the codes, after each atom has moved by 0.1%."""
    before = DICTIONARIES[dictionary](count)
    move = np.random.default_rng(1).normal(size=before.A.shape)
    A = before.A + 1e-3 * move / np.linalg.norm(move, axis=0)
    codes = [sparse_encode(before.b, before.A.T, alpha=before.lam)] if warm else []

    def loss(x: Array, A: Array, signals: Array, *_: Array) -> Array:
        return jnp.mean((x @ A.T - signals) ** 2)

    after = Workload("batch", A, before.b, before.lam)
    return _lasso_case(after, _lassos, *codes)._replace(loss=loss)


def one_lasso(m: int, n: int) -> Case:
    """Neighbouring columns have a correlation of 0.9."""
    workload = lasso_problems.correlated(m, n, 0.9, m // 5)
    return _lasso_case(workload, lambda tol, *data: jc.lasso(*data, tol=tol))


def path(support: int, m: int, n: int) -> Case:
    """100 points on the paper's problem. Plain FISTA solves them as a batch."""
    workload = lasso_problems.path(lasso_problems.paper(support, m, n))
    return _lasso_case(workload, lambda tol, *data: jc.lasso_path(*data, tol=tol))


def _logistic_case(m: int, n: int, count: int, solve: Callable[..., Any]) -> Case:
    """Regressions on one X, whose last column is the intercept's."""
    rng, X = np.random.default_rng(0), lasso_problems.correlated(m, n, 0.5, 1).A
    X = np.c_[X.astype(np.float32), np.ones(m)]
    z = (rng.normal(size=(count, n + 1)) * (np.arange(n + 1) % 10 == 0)) @ X.T
    Y = (rng.logistic(size=z.shape) < 2 * z / z.std()).astype(float)
    lam = np.append(np.full(n, 0.05 * abs((Y - 0.5) @ X[:, :-1]).max()), 0)
    problems, L = Problems(LOGISTIC, X, Y, np.tile(lam, (count, 1))), _lipschitz(X) / 4
    least, null = problems.value(problems.solve(tol=1e-7)), problems.null_value()

    def error(x: ndarray) -> float:
        return float(np.max((problems.value(x) - least) / null))

    return Case((X, Y, lam), solve, error, lambda k, *data: plain.logistic(k, L, *data))


def glm(m: int, n: int) -> Case:
    """One sparse logistic regression."""

    def solve(tol: Array, X: Array, Y: Array, lam: Array) -> Any:
        return jc.glm(jc.losses.logistic, X[:, :-1], Y[0], jc.prox.l1(lam[0] / m), tol=tol)

    case = _logistic_case(m, n, 1, solve)
    return case._replace(answer=lambda fit: jnp.append(fit.x, fit.intercept)[None])


def minimize_batch(count: int) -> Case:
    """Many small logistic regressions, with the loss written by hand."""

    def solve(tol: Array, X: Array, Y: Array, lam: Array) -> Any:
        def f(x: Array, y: Array) -> Array:
            return jnp.sum(jnp.logaddexp(0, z := X @ x) - y * z)

        start, penalty = jnp.zeros_like(lam), jc.prox.l1(lam)
        return jax.vmap(lambda y: jc.minimize(f, start, penalty, args=(y,), tol=tol))(Y)

    return _logistic_case(200, 32, count, solve)


def fits_in_a_set(name: str, count: int) -> Case:
    """Least squares on a simplex or in a box. Frank and Wolfe's gap bounds the error."""
    work, on_simplex = constrained_problems.WORKLOADS[name](count), name == "unmixing"
    A, Y, L = work.shared, work.own, _lipschitz(work.shared)

    def error(x: ndarray) -> float:
        slopes = (x @ A.T - Y) @ A
        least = slopes.min(axis=1) if on_simplex else slopes.clip(max=0).sum(axis=1)
        gaps = (np.sum(slopes * x, axis=1) - least) / work.matrices.constant
        return float(np.max([*gaps, work.matrices.violation(x)]))

    project = plain.onto_simplex if on_simplex else lambda v: v.clip(0, 1)
    return Case((A, Y), work.batch, error, lambda k, *data: plain.projected(k, L, project, *data))


def controllers(count: int) -> Case:
    """Model-predictive control, written with `scan`. The multipliers give a dual bound."""
    work = constrained_problems.control(True, count)
    problem, n = work.matrices, len(work.matrices.H)

    def error(answer: ndarray) -> float:
        x, y = answer[:, :n], answer[:, n:]
        y = np.c_[-(x @ problem.H + problem.q + y @ problem.G), y]
        z = np.c_[x, x @ problem.G.T]
        gaps = np.sum(y * (np.where(y > 0, problem.upper, problem.lower) - z), axis=1)
        return float(np.max([*gaps / problem.constant, problem.violation(x)]))

    def solve(tol: Array, A: Array, B: Array, starts: Array) -> Any:
        return work.batch(tol, (A, B), starts)

    def answer(found: Any) -> Array:
        return jnp.c_[found.x, found.multipliers[1].reshape(count, -1)]

    return Case((*work.shared, work.own), solve, error, answer=answer)


def denoising(side: int, weight: float = 0.1) -> Case:
    """Total variation on a square of a photograph. Plain FISTA works on the dual."""
    grey = load_sample_image("china.jpg").mean(axis=2)[100 : 100 + side, 100 : 100 + side] / 255
    noisy = np.random.default_rng(0).normal(grey, 0.1).astype(np.float32).astype(float)
    # Any feasible dual point bounds the minimum from below, wherever it was computed.
    dual = np.asarray(plain.variation_dual(5000, jnp.asarray(noisy), jnp.asarray(weight)), float)
    dual /= np.maximum(1, np.linalg.norm(dual, axis=0) / weight)
    least = np.sum(noisy**2 - (noisy + plain.divergence(dual)) ** 2) / 2

    def error(x: ndarray) -> float:
        variation = np.linalg.norm(plain.differences(x), axis=0).sum()
        return float((np.sum((x - noisy) ** 2) / 2 + weight * variation) / least - 1)

    def solve(tol: Array, noisy: Array, weight: Array) -> Any:
        penalty = jc.prox.image_variation(weight)
        return jc.minimize(lambda x: jnp.sum((x - noisy) ** 2) / 2, noisy, penalty, tol=tol)

    def by_dual(steps: plain.Steps, noisy: Array, weight: Array) -> Array:
        return noisy + plain.divergence(plain.variation_dual(steps, noisy, weight))

    return Case((noisy, weight), solve, error, by_dual)


def rows(full: bool) -> dict[str, Row]:
    """Every timed row, at the size for an accelerator or for a CPU."""
    found = {}

    def add(name: str, make: Callable[..., Case], *arguments: Any, dtype: str = "float32") -> None:
        found[name] = Row(functools.partial(race, functools.partial(make, *arguments)), dtype)

    for m, n in [(4096, 16_384), (500, 5000)] if full else [(100, 400)]:
        add(f"one lasso, {m:,}×{n:,}", one_lasso, m, n)
    support, m, n = (100, 1000, 4000) if full else (10, 100, 400)
    add(f"path of 100, {m:,}×{n:,}", path, support, m, n)
    m, n = (20_000, 500) if full else (1000, 50)
    add(f"glm, logistic, {m:,}×{n:,}", glm, m, n)
    count = 1024 if full else 16
    add(f"minimize, batch of {count:,}", minimize_batch, count)
    side = 256 if full else 32
    add(f"sum, total variation of {side}×{side}", denoising, side)
    count = 20_000 if full else 64
    for name in ("unmixing", "box"):
        add(f"constrained, {name}, batch of {count:,}", fits_in_a_set, name, count)
    count = 256 if full else 16
    add(f"constrained, control by scan, batch of {count}", controllers, count)
    for dictionary in DICTIONARIES:
        for start in ("cold", "warm"):
            name = f"training step, {count} {dictionary}, {start}"
            add(name, training_step, dictionary, count, start == "warm")
    for dictionary in DICTIONARIES:
        for count in (1, 16, 256, 4096, 65_536) if full else (1, 256):
            add(f"batch, {count:,} {dictionary}", batch, dictionary, count)
    return found
