"""How time and memory grow with the batch and with the problem, on whatever device there is."""

import dataclasses
from collections.abc import Iterator, Sequence

import jax

import jaxcomp as jc
from benchmarks import lasso, lasso_problems, timing
from benchmarks.lasso_problems import Workload
from benchmarks.lasso_solvers import over_batch


def memory(workload: Workload) -> dict[str, int]:
    """The bytes of a compiled solve's working memory, and of its inputs and outputs."""
    solve = jax.jit(over_batch(lambda A, b, lam, tol: jc.lasso(A, b, lam, tol=tol), workload))
    found = solve.lower(workload.A, workload.b, workload.lam, 1e-6).compile().memory_analysis()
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


def run(quick: bool = False) -> Iterator[timing.Record]:
    """Each axis at one size and at ten times that."""
    return sweep((8, 80)) if quick else sweep((4096, 40_960), (4000, 40_000))
