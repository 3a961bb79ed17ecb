"""Workloads for `glm`, each with its objective in NumPy."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from scipy import special
from sklearn import datasets

GROUP = 10  # columns in a group

# Each sample's loss, and its slope in the scores.
_LOSSES: dict[str, Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]] = {
    "least_squares": lambda z, y: ((z - y) ** 2 / 2, z - y),
    "logistic": lambda z, y: (np.logaddexp(0, z) - y * z, special.expit(z) - y),
    "poisson": lambda z, y: (np.exp(z) - y * z, np.exp(z) - y),
    "multinomial": lambda z, y: (-y * special.log_softmax(z, 1), special.softmax(z, 1) - y),
}


@dataclasses.dataclass(frozen=True)
class Workload:
    """The mean loss of X·w, without an intercept, plus lam times a norm of w.

    Attributes:
        penalty: "l1", "groups" of `GROUP` neighbouring columns, or "rows".
        shares: of the least lam that makes w zero; several for a path.
        weights: a row of the samples' weights for each member of a batch.
        folds: the number by which a path is also cross-validated.
    """

    name: str
    loss: str
    penalty: str
    X: Any
    y: np.ndarray
    shares: np.ndarray
    weights: np.ndarray | None = None
    folds: int = 0

    def sizes(self, w: np.ndarray) -> np.ndarray:
        """The norm of each block."""
        if self.penalty == "l1":
            return abs(w)
        return np.linalg.norm(w.reshape(-1, GROUP) if self.penalty == "groups" else w, axis=1)

    @functools.cached_property
    def lams(self) -> np.ndarray:
        """The weight of the penalty in each fit."""
        pull = self.X.T @ _LOSSES[self.loss](0 * self.y, self.y)[1] / len(self.y)
        count = len(self.shares if self.weights is None else self.weights)
        return np.broadcast_to(self.sizes(pull).max() * self.shares, count)

    def values(self, fits: Any) -> np.ndarray:
        """φ for each fit's coefficients."""
        found = []
        for index, (w, lam) in enumerate(zip(np.asarray(fits, float), self.lams, strict=True)):
            terms = _LOSSES[self.loss](self.X @ w, self.y)[0].reshape(len(self.y), -1).sum(axis=1)
            weights = None if self.weights is None else self.weights[index]
            found.append(np.average(terms, weights=weights) + lam * self.sizes(w).sum())
        return np.array(found)


def _standardised(X: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray((X - X.mean(axis=0)) / np.maximum(X.std(axis=0), 1e-12))


def scores(rng: np.random.Generator, X: Any, support: int, *outputs: int) -> np.ndarray:
    """Random combinations of the first `support` columns, of variance one."""
    w = np.zeros((X.shape[1], *outputs))
    w[:support] = rng.normal(size=(support, *outputs))
    z = X @ w
    return z / z.std()


def labels(rng: np.random.Generator, z: np.ndarray) -> np.ndarray:
    """Draws of a logistic model."""
    return 1.0 * (3 * z + rng.logistic(size=z.shape) > 0)


def text(rng: np.random.Generator, rows: int, columns: int) -> Any:
    """Documents of 100 words whose frequencies follow Zipf's law, as rows of norm one."""
    odds = 1 / np.arange(10, columns + 10)
    words = rng.choice(columns, (rows, 100), p=odds / odds.sum())
    entries = np.ones(words.size), (np.repeat(np.arange(rows), 100), words.ravel())
    X = scipy.sparse.csr_matrix(entries, (rows, columns))
    return scipy.sparse.csc_matrix(X.multiply(1 / np.sqrt(X.multiply(X).sum(axis=1))))


def workloads(data: Path | None = None, seed: int = 0) -> Iterator[Workload]:
    """All of them; "genes" and "path" only if the folder `data` holds colon.npz."""
    rng, tenth, twentieth = np.random.default_rng(seed), np.array([0.1]), np.array([0.05])
    if data is not None and (data / "colon.npz").exists():
        with np.load(data / "colon.npz") as colon:
            X, y = _standardised(colon["X"]), colon["y"].ravel() - 1.0
        yield Workload("genes", "logistic", "l1", X, y, twentieth)
        yield Workload("path", "logistic", "l1", X, y, np.geomspace(1, 0.01, 100))
    X = rng.normal(size=(1000, 10_000))
    yield Workload("logistic", "logistic", "l1", X, labels(rng, scores(rng, X, 20)), 2 * tenth)
    X = X[:, :4000].copy()
    yield Workload("groups", "logistic", "groups", X, labels(rng, scores(rng, X, 50)), 2 * tenth)
    counts = 1.0 * rng.poisson(np.exp(scores(rng, X, 20)))
    yield Workload("Poisson", "poisson", "l1", X, counts, tenth)
    X = rng.normal(size=(300, 7500))
    Y = scores(rng, X, 30, 30) + rng.normal(size=(300, 30)) / 2
    yield Workload("multi-task", "least_squares", "rows", X, Y, 2 * tenth)
    X, y = datasets.load_digits(return_X_y=True)
    yield Workload("multinomial", "multinomial", "l1", _standardised(X), np.eye(10)[y], twentieth)
    X = text(rng, 20_000, 50_000)
    z = scores(rng, X, 2000)
    yield Workload("text, logistic", "logistic", "l1", X, labels(rng, z), twentieth / 2)
    yield Workload(
        "text, lasso", "least_squares", "l1", X, z + rng.normal(size=z.size), twentieth / 2
    )
    X, y = datasets.load_breast_cancer(return_X_y=True)
    draws = 1.0 * rng.multinomial(len(y), np.full(len(y), 1 / len(y)), 200)
    yield Workload("bootstrap", "logistic", "l1", _standardised(X), 1.0 * y, tenth / 10, draws)


def categories(seed: int = 0) -> Workload:
    """Counts that depend on six categories, with a column for each level."""
    rng, rows, levels = np.random.default_rng(seed), 200_000, (100, 50, 30, 20, 12, 5)
    blocks = [scipy.sparse.eye(n, format="csr")[rng.integers(n, size=rows)] for n in levels]
    X = scipy.sparse.csc_matrix(scipy.sparse.hstack(blocks))
    counts = 1.0 * rng.poisson(np.exp(scores(rng, X, X.shape[1]) / 2))
    return Workload("categories", "poisson", "l1", X, counts, np.array([0.01]))


def paths(seed: int = 0) -> Iterator[Workload]:
    """100 points down to a hundredth, on a wide X and on a tall one."""
    rng, shares = np.random.default_rng(seed), np.geomspace(1, 0.01, 100)
    for name, (rows, columns) in {"wide": (500, 5000), "tall": (20_000, 200)}.items():
        noise = rng.normal(size=(rows, columns + 1))
        X = _standardised(noise[:, 1:] + 0.6 * noise[:, :-1])  # Neighbours correlate by 0.44.
        z = scores(rng, X, 30)
        y = z + rng.normal(size=rows) / 2
        classes = np.argmax(2 * scores(rng, X, 30, 3) + rng.gumbel(size=(rows, 3)), axis=1)
        yield Workload(f"{name}, least squares", "least_squares", "l1", X, y, shares)
        yield Workload(f"{name}, logistic", "logistic", "l1", X, labels(rng, z), shares)
        yield Workload(f"{name}, groups", "least_squares", "groups", X, y, shares)
        yield Workload(f"{name}, multinomial", "multinomial", "rows", X, np.eye(3)[classes], shares)


def cross_validations(seed: int = 0) -> Iterator[Workload]:
    """The paths that have an L1 penalty, with five folds."""
    return (dataclasses.replace(work, folds=5) for work in paths(seed) if work.penalty == "l1")
