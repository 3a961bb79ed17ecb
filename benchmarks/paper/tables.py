"""The tables of Section 6, on fresh instances from the paper's generator, in float64."""

import dataclasses
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcomp as jc
from benchmarks.paper import markdown
from benchmarks.paper.published import PUBLISHED

METHODS = {"PG": jc.PrimalGradient, "DG": jc.DualGradient, "AC": jc.Accelerated}
# How far from the published iterations, as ratios, a row counts as reproduced.
MARGINS = {"PG": (1 / 1.5, 1.5), "DG": (1 / 1.5, 1.5), "AC": (0.75, 1.25)}
_MAX_STEPS = 200_000


@dataclasses.dataclass(frozen=True)
class Experiment:
    """One table. With one support its rows halve the error; with several, each is a whole solve.

    Attributes:
        stop: the error: "value" for φ − φ*, or "infeasibility" for ρ(ū).
        scaled: whether B = diag(AᵀA).
        seeds: the number of instances to take medians over.
    """

    n: int
    m: int
    supports: tuple[int, ...]
    stop: str = "value"
    scaled: bool = False
    seeds: int = 3

    @property
    def levels(self) -> dict[str, float]:
        """The relative error of each row, by its label."""
        count = 20 if self.stop == "value" else 13
        halves = {"1": 1.0} | {f"2^-{j}": 2.0**-j for j in range(1, count + 1)}
        # The paper labels the last row 2^-14, but its SpeedUp column shows that it is 1e-4.
        return halves if self.stop == "value" else halves | {"1e-4": 1e-4}

    def shrunk(self) -> "Experiment":
        """The same proportions with 50 rows, on one instance."""
        factor = self.m // 50
        supports = tuple(support // factor for support in self.supports)
        return dataclasses.replace(self, n=self.n // factor, m=50, supports=supports, seeds=1)


EXPERIMENTS = {
    "1": Experiment(4000, 1000, (100,)),
    "2": Experiment(5000, 500, (100,)),
    "3": Experiment(500, 50, (25,), stop="infeasibility", seeds=9),
    "4": Experiment(1000, 100, (50,), stop="infeasibility", seeds=9),
    "1a": Experiment(4000, 1000, (100,), stop="infeasibility"),
    "1b": Experiment(4000, 1000, tuple(range(100, 1001, 100)), scaled=True),
    "1b-unscaled": Experiment(4000, 1000, (100, 1000)),
}


class Trajectory(NamedTuple):
    """One solve, with an entry for each iteration.

    Attributes:
        error: φ − φ* relative to its value at x₀ = 0, or ρ(ū_k) relative to ρ(ū₁).
        products: all matrix-vector products so far.
    """

    error: np.ndarray
    products: np.ndarray

    def costs(self, levels: Collection[float]) -> np.ndarray:
        """For each level of error, the iterations and products that reach it; else infinity."""
        rows = np.full((len(levels), 2), np.inf)
        for j, level in enumerate(levels):
            if (reached := np.flatnonzero(self.error <= level)).size:
                rows[j] = reached[0] + 1, self.products[reached[0]]
        return rows


def trajectory(experiment: Experiment, method: str, support: int, seed: int) -> Trajectory:
    """Solve one instance by "PG", "DG" or "AC", with the paper's settings."""
    with jax.enable_x64(True):
        problem = jc.problems.sparse_least_squares(
            jax.random.key(seed), n=experiment.n, m=experiment.m, support=support
        )
        A, b = problem.A, problem.b
        if experiment.stop == "value":
            stop = {"optimal_value": problem.value, "tol": 2.0**-20}
        else:  # This tol is relative to ρ(b), which can be twice ρ(ū₁).
            stop = {"stop": "infeasibility", "tol": 2.0**-15}
        L0 = 1.0 if experiment.scaled else float(jnp.max(jnp.sum(A**2, axis=0)))
        solution = jc.lasso(
            A,
            b,
            1.0,
            method=METHODS[method](L0=L0),
            column_scaling=experiment.scaled,
            max_steps=_MAX_STEPS,
            history=True,
            **stop,
        )
        steps = int(solution.num_steps)
        history = jax.tree.map(lambda column: np.asarray(column)[:steps], solution.history)
        first = b @ b / 2 - problem.value if experiment.stop == "value" else history.residual[0]
        return Trajectory(history.residual / float(first), history.counts.f + history.counts.grad)


@dataclasses.dataclass(frozen=True)
class Table:
    """Measured and published costs: for each method, a row of (iterations, products) per label.

    `published` is empty for a shrunk problem, and infinite where the paper has no figure.
    """

    name: str
    experiment: Experiment
    labels: list[str]
    measured: dict[str, np.ndarray]
    published: dict[str, np.ndarray]

    def outliers(self, method: str) -> np.ndarray:
        """For each row, whether the iterations are outside the margin around the paper's."""
        paper = self.published[method][:, 0]
        ours, (low, high) = self.measured[method][:, 0], MARGINS[method]
        return np.isfinite(paper) & ((ours < low * paper) | (ours > high * paper))

    def __str__(self) -> str:
        e = self.experiment
        by_error = len(e.supports) == 1
        error = "φ − φ\\*" if e.stop == "value" else "ρ(ū)"
        facts = [
            f"n = {e.n}, m = {e.m}",
            f"m\\* = {e.supports[0]}" if by_error else f"{error} reduced by {[*e.levels][-1]}",
            *(["B = diag(AᵀA)"] if e.scaled else []),
            f"median of {e.seeds} instances" if e.seeds > 1 else "one instance",
        ]
        header, columns = [error if by_error else "m\\*"], [self.labels]
        for method in self.measured:
            header += [f"{method} iterations", f"{method} products"]
            columns += [self._column(method, 0), self._column(method, 1)]
        rows = markdown.render(header, zip(*columns, strict=True))
        return f"### Problem {self.name}\n\n{', '.join(facts)}.\n\n{rows}"

    def _column(self, method: str, which: int) -> list[str]:
        cells = [markdown.count(value) for value in self.measured[method][:, which]]
        if not self.published:
            return cells
        marks = np.where(self.outliers(method) & (which == 0), "† ", "")
        rows = zip(marks, cells, self.published[method][:, which], strict=True)
        return [f"{mark}{cell} ({markdown.count(paper)})" for mark, cell, paper in rows]

    _repr_markdown_ = __str__


def table(
    name: str, *, quick: bool = False, seeds: int | None = None, cache: Path | None = None
) -> Table:
    """Regenerate one of the tables in `EXPERIMENTS`.

    Args:
        name: the problem.
        quick: shrink it, so that it takes seconds.
        seeds: the number of instances, if not the experiment's own.
        cache: a directory that keeps each finished solve, so that a long run can be resumed.
    """
    if name not in EXPERIMENTS:
        raise ValueError(f"name must be one of {', '.join(EXPERIMENTS)}, got {name!r}")
    if seeds is not None and seeds < 1:
        raise ValueError(f"seeds must be at least 1, got {seeds}")
    full = EXPERIMENTS[name]
    experiment = full.shrunk() if quick else full
    experiment = dataclasses.replace(experiment, seeds=seeds or experiment.seeds)

    def medians(method: str, support: int) -> np.ndarray:
        runs = [_costs(experiment, method, support, s, cache) for s in range(experiment.seeds)]
        return np.median(runs, axis=0)

    if len(experiment.supports) == 1:
        labels = list(experiment.levels)
        measured = {method: medians(method, *experiment.supports) for method in PUBLISHED[name]}
    else:
        labels = list(map(str, experiment.supports))
        measured = {
            method: np.array([medians(method, support)[-1] for support in experiment.supports])
            for method in PUBLISHED[name]
        }
    published = {
        method: np.array(rows + [(np.inf, np.inf)] * (len(labels) - len(rows)))
        for method, rows in PUBLISHED[name].items()
        if experiment.m == full.m
    }
    return Table(name, experiment, labels, measured, published)


def _costs(e: Experiment, method: str, support: int, seed: int, cache: Path | None) -> np.ndarray:
    if cache is None:
        return trajectory(e, method, support, seed).costs(e.levels.values())
    metric = "scaled" if e.scaled else "plain"
    file = cache / f"{e.n}-{e.m}-{support}-{e.stop}-{metric}-{method}-{seed}.npy"
    if not file.exists():
        cache.mkdir(parents=True, exist_ok=True)
        np.save(file, _costs(e, method, support, seed, None))
    return np.load(file)
