"""How time and memory grow with the batch and with the problem, on whatever device there is."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import sparse

import jaxcomp as jc
from benchmarks import glm_problems, lasso, lasso_problems, timing
from benchmarks.lasso_problems import Workload
from benchmarks.lasso_solvers import over_batch


def memory(workload: Workload) -> dict[str, int]:
    """The bytes of a compiled solve's working memory, and of its inputs and outputs."""
    solve = jax.jit(over_batch(lambda A, b, lam, tol: jc.lasso(A, b, lam, tol=tol), workload))
    return _bytes(solve.lower(workload.A, workload.b, workload.lam, 1e-6).compile())


def _bytes(compiled: Any) -> dict[str, int]:
    found = compiled.memory_analysis()
    data = found.argument_size_in_bytes + found.output_size_in_bytes
    return {"working_bytes": found.temp_size_in_bytes, "data_bytes": data}


def sweep(
    batches: Sequence[int] = (),
    columns: Sequence[int] = (),
    dtype: str = "float64",
    solver: str = "jaxcomp",
) -> Iterator[timing.Record]:
    """B2 at each batch size, and S1 at each number of columns. `details["size"]` is that number."""
    cases = [("batch", size, lasso_problems.gaussian_batch(64, 256, size, 8)) for size in batches]
    for size in columns:
        rows = min(size // 4, 1000)
        cases.append(("columns", size, lasso_problems.paper(rows // 10, rows, size)))
    for axis, size, workload in cases:
        with jax.enable_x64(dtype == "float64"):
            record = lasso.measure(f"{axis} {size:,}", workload.astype(dtype), solver)
            details = memory(workload.astype(dtype)) if solver == "jaxcomp" else {}
        yield dataclasses.replace(
            record, details=record.details | details | {"axis": axis, "size": size}
        )


def logistic(rows: Sequence[int]) -> Iterator[timing.Record]:
    """`glm` with an intercept on dense and on text-like data, with each number of rows."""

    @jax.jit
    def fit(X: Any, y: Any, lam: float) -> Any:
        return jc.glm(jc.losses.logistic, X, y, jc.prox.l1(lam), tol=1e-6)

    for kind, size in itertools.product(("dense", "text"), rows):
        rng = np.random.default_rng(0)
        X = glm_problems.text(rng, size, 50_000) if kind == "text" else rng.normal(size=(size, 200))
        y = glm_problems.labels(rng, glm_problems.scores(rng, X, 20))
        with jax.enable_x64(True):
            lam = abs(X.T @ (y - y.mean())).max() / size / 10
            data = sparse.BCOO.from_scipy_sparse(X) if kind == "text" else jax.device_put(X), y, lam
            first, best, found = timing.time_call(functools.partial(fit, *data))
            details = _bytes(fit.lower(*data).compile()) | {"axis": kind, "size": size}
        error = float(found.gap) / np.log(2)
        yield timing.Record(
            f"glm, {kind} {size:,}", "jaxcomp", best, first, 1e-6, error, 1e-6, details
        )


def run(quick: bool = False) -> Iterator[timing.Record]:
    """Each axis at one size and at ten times that."""
    if quick:
        return sweep((8, 80))
    return itertools.chain(sweep((4096, 40_960), (4000, 40_000)), logistic((20_000, 200_000)))
