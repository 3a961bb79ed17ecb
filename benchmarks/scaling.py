"""How time and memory grow with the batch and with the problem."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import sparse

import jaxcomp as jc
from benchmarks import glm_problems, lasso_problems, timing
from benchmarks.lasso_problems import Workload
from benchmarks.lasso_solvers import over_batch

TARGET = 1e-6


def _entry(solve: Callable[..., Any], *data: Any) -> Iterator[timing.Entry]:
    """`solve(*data, tol)`, with XLA's account of its memory in bytes."""
    data = jax.device_put(data)
    first, program = timing.time_once(lambda: jax.jit(solve).lower(*data, TARGET).compile())
    found = program.memory_analysis()
    stored = found.argument_size_in_bytes + found.output_size_in_bytes
    memory = {"working": found.temp_size_in_bytes, "data": stored}
    ladder = TARGET, TARGET / 3
    yield timing.Entry(
        "jaxcomp", lambda tol: program(*data, tol), ladder, details=lambda _: memory, first=first
    )


def _lasso(name: str, work: Workload) -> timing.Contest:
    solve = over_batch(lambda A, b, lam, tol: jc.lasso(A, b, lam, tol=tol), work)
    entries = _entry(solve, work.A, work.b, work.lam)
    return timing.Contest(name, entries, lambda found: work.relative_gap(found.x), TARGET)


def _logistic(kind: str, rows: int) -> timing.Contest:
    """`glm` with an intercept, judged by its own gap."""
    rng = np.random.default_rng(0)
    X = glm_problems.text(rng, rows, 50_000) if kind == "text" else rng.normal(size=(rows, 200))
    y = glm_problems.labels(rng, glm_problems.scores(rng, X, 20))
    lam = abs(X.T @ (y - y.mean())).max() / rows / 10

    def fit(X: Any, y: Any, lam: float, tol: float) -> Any:
        return jc.glm(jc.losses.logistic, X, y, jc.prox.l1(lam), tol=tol)

    entries = _entry(fit, sparse.BCOO.from_scipy_sparse(X) if kind == "text" else X, y, lam)
    return timing.Contest(
        f"{rows:,} {kind} rows", entries, lambda found: found.gap / np.log(2), TARGET
    )


def contests(data: Path | None, quick: bool) -> Iterator[timing.Contest]:
    """Each axis at one size and at ten times that."""
    for size in (80,) if quick else (4096, 40_960):
        yield _lasso(f"{size:,} signals", lasso_problems.gaussian_batch(64, 256, size, 8))
    if not quick:
        yield from (
            _lasso(f"{n:,} columns", lasso_problems.paper(100, 1000, n)) for n in (4000, 40_000)
        )
        yield from (
            _logistic(kind, rows) for kind in ("dense", "text") for rows in (20_000, 200_000)
        )
