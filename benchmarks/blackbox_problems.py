"""The black-box workloads. Each is written twice: in JAX to be solved, in NumPy to be checked."""

import dataclasses
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special
from sklearn import datasets

import jaxcomp as jc
from jaxcomp import losses


@dataclasses.dataclass(frozen=True)
class Regulariser:
    """Ψ for jaxcomp, in NumPy, and for jaxopt, whose prox is made from the imported package."""

    penalty: jc.prox.Penalty
    value: Callable[[np.ndarray], float]
    prox: Callable[[np.ndarray, float], np.ndarray]
    jaxopt_prox: Callable[[Any], Callable[..., Any]]
    parameter: Any


@dataclasses.dataclass(frozen=True)
class Workload:
    """Minimise f(x, *args) + Ψ(x) from x0. `oracle` returns f and ∇f in NumPy."""

    name: str
    f: Callable[..., jax.Array]
    args: tuple[np.ndarray, ...]
    x0: np.ndarray
    regulariser: Regulariser
    oracle: Callable[[np.ndarray], tuple[float, np.ndarray]]
    convex: bool = True

    def value(self, x: np.ndarray) -> float:
        """φ(x)."""
        return float(self.oracle(x)[0] + self.regulariser.value(x))

    def stationarity(self, x: np.ndarray) -> float:
        """The length of a proximal gradient step of size 1, which is zero only at a solution."""
        return float(np.linalg.norm(x - self.regulariser.prox(x - self.oracle(x)[1], 1.0)))


def l1(weight: float) -> Regulariser:
    return Regulariser(
        jc.prox.l1(weight),
        lambda x: weight * np.abs(x).sum(),
        lambda v, step: np.sign(v) * np.maximum(np.abs(v) - step * weight, 0),
        lambda jaxopt: jaxopt.prox.prox_lasso,
        weight,
    )


def row_groups(weight: float) -> Regulariser:
    def prox(v: np.ndarray, step: float) -> np.ndarray:
        norms = np.linalg.norm(v, axis=1, keepdims=True)
        return v * (1 - step * weight / np.maximum(norms, step * weight))

    return Regulariser(
        jc.prox.group_lasso(weight, axis=1),
        lambda x: weight * np.linalg.norm(x, axis=1).sum(),
        prox,
        lambda jaxopt: jax.vmap(jaxopt.prox.prox_group_lasso, (0, None, None)),
        weight,
    )


def simplex() -> Regulariser:
    def prox(v: np.ndarray, step: float) -> np.ndarray:
        levels = (np.cumsum(np.sort(v)[::-1]) - 1) / np.arange(1, v.size + 1)
        return np.maximum(v - levels.max(), 0)

    return Regulariser(
        jc.prox.simplex(),
        lambda x: 0.0 if x.min() >= 0 and abs(x.sum() - 1) < 1e-12 else np.inf,
        prox,
        lambda jaxopt: jaxopt.prox.make_prox_from_projection(jaxopt.projection.projection_simplex),
        1.0,
    )


def nuclear(weight: float) -> Regulariser:
    def prox(v: Any, weight: Any, step: Any, xp: Any = jnp) -> Any:
        left, values, right = xp.linalg.svd(v, full_matrices=False)
        return (left * xp.maximum(values - step * weight, 0)) @ right

    return Regulariser(
        jc.prox.nuclear(weight),
        lambda x: weight * np.linalg.norm(x, "nuc"),
        lambda v, step: prox(v, weight, step, np),
        lambda jaxopt: prox,  # jaxopt has none of its own.
        weight,
    )


def box(lower: float, upper: float) -> Regulariser:
    return Regulariser(
        jc.prox.box(lower, upper),
        lambda x: 0.0 if lower <= x.min() and x.max() <= upper else np.inf,
        lambda v, step: np.clip(v, lower, upper),
        lambda jaxopt: jaxopt.prox.make_prox_from_projection(jaxopt.projection.projection_box),
        (lower, upper),
    )


def _standardised(X: np.ndarray) -> np.ndarray:
    spread = X.std(axis=0)
    return np.ascontiguousarray((X - X.mean(axis=0)) / np.where(spread > 0, spread, 1))


def _correlated(rng: np.random.Generator, rows: int, columns: int) -> np.ndarray:
    """Gaussian features, of which the i-th and the j-th have correlation 0.9^|i − j|."""
    lags = np.abs(np.subtract.outer(np.arange(columns), np.arange(columns)))
    return rng.standard_normal((rows, columns)) @ np.linalg.cholesky(0.9**lags).T


def _sparse(rng: np.random.Generator, size: int, support: int) -> np.ndarray:
    return rng.permutation(np.arange(size) < support) * rng.standard_normal(size)


def _sparse_model(
    name: str, f: Any, X: np.ndarray, y: np.ndarray, loss: Any, convex: bool = True
) -> Workload:
    """An L1-penalised linear model at lam_max/100. `loss(z)` gives its terms and their slopes."""

    def oracle(w: np.ndarray) -> tuple[float, np.ndarray]:
        terms, slopes = loss(X @ w)
        return terms.mean(), slopes @ X / len(y)

    x0 = np.zeros(X.shape[1])
    return Workload(name, f, (X, y), x0, l1(np.abs(oracle(x0)[1]).max() / 100), oracle, convex)


def logistic(name: str, X: np.ndarray, labels: np.ndarray) -> Workload:
    """L1 logistic regression on standardised features."""
    y = (labels == labels.max()).astype(float)

    def loss(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.logaddexp(0, z) - y * z, special.expit(z) - y

    return _sparse_model(name, losses.logistic, _standardised(X), y, loss)


def multinomial() -> Workload:
    """Ten digits from 1797 images of 64 pixels, with a pixel's ten weights as a group."""
    X, y = datasets.load_digits(return_X_y=True)
    X, indicators = _standardised(X), np.eye(10)[y]

    def oracle(W: np.ndarray) -> tuple[float, np.ndarray]:
        logs = special.log_softmax(X @ W, axis=1)
        return -np.sum(indicators * logs) / len(y), X.T @ (np.exp(logs) - indicators) / len(y)

    x0 = np.zeros((64, 10))
    groups = row_groups(np.linalg.norm(oracle(x0)[1], axis=1).max() / 100)
    return Workload("G3 group multinomial", losses.multinomial, (X, y), x0, groups, oracle)


def poisson(rng: np.random.Generator) -> Workload:
    """1000 counts explained by 20 of 300 correlated features."""
    X = _correlated(rng, 1000, 300)
    y = rng.poisson(np.exp(X @ _sparse(rng, 300, 20) / 4)).astype(float)
    return _sparse_model(
        "G4 Poisson", losses.poisson, X, y, lambda z: (np.exp(z) - y * z, np.exp(z) - y)
    )


def portfolio(rng: np.random.Generator) -> Workload:
    """A long-only portfolio of 500 assets, whose covariance has 20 factors."""
    loadings = rng.standard_normal((500, 20)) / np.arange(1, 21)
    Q = loadings @ loadings.T + np.diag(rng.uniform(0.05, 0.5, 500))
    returns = 0.01 * rng.standard_normal(500)

    def f(x: Any, Q: Any, returns: Any) -> Any:
        return x @ (Q @ x) / 2 - returns @ x

    def oracle(x: np.ndarray) -> tuple[float, np.ndarray]:
        return f(x, Q, returns), Q @ x - returns

    return Workload("G5 simplex QP", f, (Q, returns), np.full(500, 1 / 500), simplex(), oracle)


def completion(rng: np.random.Generator) -> Workload:
    """An 80×60 matrix of rank 4 from a noisy 30% of its entries."""
    seen = (rng.random((80, 60)) < 0.3).astype(float)
    truth = rng.standard_normal((80, 4)) @ rng.standard_normal((4, 60))
    M = seen * (truth + 0.1 * rng.standard_normal(truth.shape))

    def f(Z: Any, seen: Any, M: Any) -> Any:
        return ((seen * Z - M) ** 2).sum() / 2

    def oracle(Z: np.ndarray) -> tuple[float, np.ndarray]:
        return f(Z, seen, M), seen * Z - M

    penalty = nuclear(np.linalg.norm(M, 2) / 100)
    return Workload("G6 matrix completion", f, (seen, M), np.zeros_like(M), penalty, oracle)


def deblurring(rng: np.random.Generator) -> Workload:
    """A 128×128 photograph in [0, 1], blurred by FFT, with a smoothed total variation in f."""
    photograph = datasets.load_sample_image("china.jpg").mean(axis=2)[60:316, 100:356] / 255
    truth = photograph.reshape(128, 2, 128, 2).mean(axis=(1, 3))
    frequencies = np.fft.fftfreq(128)[:, None] ** 2 + np.fft.rfftfreq(128)[None, :] ** 2
    transfer = np.exp(-2 * (np.pi * 2.0) ** 2 * frequencies)  # a Gaussian of 2 pixels
    weight, smoothing = 2e-4, 1e-2

    def blur(image: Any, transfer: Any, xp: Any) -> Any:
        return xp.fft.irfft2(transfer * xp.fft.rfft2(image), image.shape)

    def edges(image: Any, xp: Any) -> tuple[Any, Any, Any]:
        down, right = xp.roll(image, -1, 0) - image, xp.roll(image, -1, 1) - image
        return down, right, xp.sqrt(down**2 + right**2 + smoothing**2)

    def f(image: Any, transfer: Any, observed: Any) -> Any:
        misfit = blur(image, transfer, jnp) - observed
        return jnp.sum(misfit**2) / 2 + weight * jnp.sum(edges(image, jnp)[2])

    observed = blur(truth, transfer, np) + 0.005 * rng.standard_normal(truth.shape)

    def oracle(image: np.ndarray) -> tuple[float, np.ndarray]:
        misfit = blur(image, transfer, np) - observed
        down, right, size = edges(image, np)
        flow = np.roll(down / size, 1, 0) + np.roll(right / size, 1, 1) - (down + right) / size
        value = np.sum(misfit**2) / 2 + weight * size.sum()
        return value, blur(misfit, transfer, np) + weight * flow

    x0 = observed.clip(0, 1)
    return Workload("G7 deblurring", f, (transfer, observed), x0, box(0.0, 1.0), oracle)


def robust_regression(rng: np.random.Generator) -> Workload:
    """The nonconvex Cauchy loss, on 500 heavy-tailed responses and 200 correlated features."""
    X = _correlated(rng, 500, 200)
    y = X @ _sparse(rng, 200, 20) + 0.3 * rng.standard_cauchy(500)

    def f(w: Any, X: Any, y: Any) -> Any:
        return jnp.mean(jnp.log1p((X @ w - y) ** 2))

    def loss(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.log1p((z - y) ** 2), 2 * (z - y) / (1 + (z - y) ** 2)

    return _sparse_model("G8 Cauchy regression", f, X, y, loss, convex=False)


def factorisation(rng: np.random.Generator) -> Workload:
    """Non-negative factors of rank 8 for 300 images of digits, stacked in one matrix."""
    M = datasets.load_digits().data[:300] / 16

    def f(factors: Any, M: Any) -> Any:
        return ((factors[:300] @ factors[300:].T - M) ** 2).sum() / 2

    def oracle(factors: np.ndarray) -> tuple[float, np.ndarray]:
        misfit = factors[:300] @ factors[300:].T - M
        return f(factors, M), np.vstack([misfit @ factors[300:], misfit.T @ factors[:300]])

    x0 = rng.uniform(0, 0.4, (364, 8))
    return Workload("G9 factorisation", f, (M,), x0, box(0.0, np.inf), oracle, convex=False)


def workloads(data: Path | None, seed: int = 0) -> Iterator[Workload]:
    """All of them; G2 only if the folder `data` holds colon.npz, with arrays X and y."""
    yield logistic("G1 logistic, breast cancer", *datasets.load_breast_cancer(return_X_y=True))
    if data is not None and (data / "colon.npz").exists():
        with np.load(data / "colon.npz") as colon:
            yield logistic("G2 logistic, colon", colon["X"], colon["y"].ravel())
    yield multinomial()
    for make in (poisson, portfolio, completion, deblurring, robust_regression, factorisation):
        yield make(np.random.default_rng(seed))
