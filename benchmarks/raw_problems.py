"""Tables in their own units, for L1-penalised fits with a free intercept, and their minima."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize, special
from sklearn import datasets

import jaxcomp as jc

Terms = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
# Each loss and its slope in NumPy, at the scores z.
_TERMS: dict[str, Terms] = {
    "least_squares": lambda z, y: ((z - y) ** 2 / 2, z - y),
    "logistic": lambda z, y: (np.logaddexp(0, z) - y * z, special.expit(z) - y),
    "poisson": lambda z, y: (np.exp(z) - y * z, np.exp(z) - y),
}


@dataclasses.dataclass(frozen=True)
class Table:
    """The mean loss of X·w + c, plus lam·‖w‖₁."""

    name: str
    loss: str
    X: np.ndarray
    y: np.ndarray
    strength: float = 0.01  # as a share of the lam that keeps out a typical column

    @functools.cached_property
    def lam(self) -> float:
        """The weight of the penalty."""
        pulls = abs((self.y - self.y.mean()) @ self.X) / len(self.y)
        return self.strength * float(np.median(pulls))

    def solve(self, dtype: Any, **options: Any) -> jc.Solution:
        """`minimize` from zero."""
        x0 = np.zeros(self.X.shape[1], dtype), np.zeros((), dtype)
        penalty = jc.prox.per_leaf((jc.prox.l1(self.lam), None))
        args = self.X.astype(dtype), self.y.astype(dtype)
        return jc.minimize(getattr(jc.losses, self.loss), x0, penalty, args=args, **options)

    def value(self, w: Any, c: Any) -> float:
        """φ, in float64."""
        w, c = np.asarray(w, float), float(c)
        return _TERMS[self.loss](self.X @ w + c, self.y)[0].mean() + self.lam * abs(w).sum()

    def missed(self, w: Any, c: Any) -> float:
        """The share of the decrease from the best constant model that (w, c) misses."""
        mean = self.y.mean()
        link = {"logistic": special.logit, "poisson": np.log}.get(self.loss, float)
        return (self.value(w, c) - self.least) / (self.value(0 * w, link(mean)) - self.least)

    @functools.cached_property
    def least(self) -> float:
        """φ*, by SciPy on standardised columns, with each coefficient split by its sign."""
        means, spreads, n = self.X.mean(axis=0), self.X.std(axis=0), self.X.shape[1]
        unit = self.y.std() if self.loss == "least_squares" else 1.0
        Z, weights = (self.X - means) / spreads, np.tile(self.lam / spreads / unit, 2)

        def oracle(p: np.ndarray) -> tuple[float, np.ndarray]:
            terms, slopes = _TERMS[self.loss](Z @ (p[:n] - p[n:-1]) + p[-1], self.y / unit)
            pull = slopes @ Z / len(Z)
            gradient = np.r_[np.r_[pull, -pull] + weights, slopes.mean()]
            return terms.mean() + weights @ p[:-1], gradient

        bounds = [(0, None)] * (2 * n) + [(None, None)]
        options = {"ftol": 0, "gtol": 1e-12, "maxcor": 30, "maxiter": 50_000, "maxfun": 50_000}
        p = optimize.minimize(
            oracle, np.zeros(2 * n + 1), jac=True, bounds=bounds, options=options
        ).x
        w = unit * (p[:n] - p[n:-1]) / spreads
        return self.value(w, unit * p[-1] - means @ w)


def houses(rows: int = 2000, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Simulated sales: area, year built, income, latitude and longitude; and the price."""
    rng = np.random.default_rng(seed)
    Z = rng.normal(size=(rows, 5))
    X = Z * [900, 30, 25_000, 0.14, 0.14] + [2100, 1970, 80_000, 47.5, -122.2]
    price = 540_000 + Z @ [200_000, -40_000, 80_000, 110_000, -60_000]
    return X, price + 150_000 * rng.normal(size=rows)


def tables(data: Path | None = None) -> Iterator[Table]:
    """All of them; prostate and colon only if the folder `data` has their .npz files."""
    X, y = datasets.load_breast_cancer(return_X_y=True)
    yield Table("breast cancer", "logistic", X, y.astype(float))
    X, y = datasets.load_wine(return_X_y=True)
    yield Table("wine", "logistic", X, (y == 1).astype(float))
    X, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    yield Table("diabetes", "least_squares", X, y)
    yield Table("diabetes, Poisson", "poisson", X, y)
    X, y = houses()
    yield Table("houses", "least_squares", X, y)
    yield Table("houses, logistic", "logistic", X, (y > np.median(y)).astype(float))
    for name, loss in [("prostate", "least_squares"), ("colon", "logistic")]:
        if data is not None and (data / f"{name}.npz").exists():
            with np.load(data / f"{name}.npz") as stored:
                X, y = stored["X"], stored["y"].ravel().astype(float)
            yield Table(
                name,
                loss,
                X,
                y - y.min() if loss == "logistic" else y,
                1.0 if name == "colon" else 0.01,
            )
