"""The lasso beside the installed peers, each timed to the same verified duality gap."""

from collections.abc import Iterator
from pathlib import Path

import jax

from benchmarks import lasso_problems, timing
from benchmarks.lasso_problems import Workload
from benchmarks.lasso_solvers import SOLVERS

# The gap to reach, over ½‖b‖². In float32, rounding the exact solution can cost more than 1e-6.
TARGETS = {"float64": 1e-6, "float32": 1e-5}

# jaxopt takes minutes, so it runs only in float64, on the workloads that it can finish.
_JAXOPT_WORKLOADS = ("S1", "S3", "B1")


def entry(name: str, workload: Workload) -> timing.Entry:
    """One of `SOLVERS` on one workload."""
    solver, target = SOLVERS[name], TARGETS[workload.b.dtype.name]
    ladder = solver.ladder or [rung for rung in timing.LADDER if 0.9e-4 <= rung / target <= 1.1e3]
    patience = 8.0 if name == "jaxopt" else 2.0 if workload.kind == "path" else 1.0
    return timing.Entry(name, solver.adapter(workload), ladder, patience)


def _entries(name: str, workload: Workload) -> Iterator[timing.Entry]:
    """A peer that cannot reach the gap in float32 has another try with the data in float64."""
    is_single = workload.b.dtype.name == "float32"
    wide = workload.astype("float64") if is_single else workload
    for key, solver in SOLVERS.items():
        skipped = key == "jaxopt" and (is_single or name not in _JAXOPT_WORKLOADS)
        skipped |= key == "jaxcomp (sharded)" and jax.device_count() == 1
        if skipped or not (solver.takes(workload) and timing.is_installed(solver.module)):
            continue
        if not (is_single and workload.kind in solver.needs_float64):
            yield entry(key, workload)
        if is_single and solver.module != "jaxcomp":
            label = f"{key[:-1]}, float64)" if key.endswith(")") else f"{key} (float64)"
            yield entry(key, wide)._replace(solver=label, unless=key)


def contests(data: Path | None, quick: bool, dtype: str) -> Iterator[timing.Contest]:
    """Every installed solver on every workload that it takes."""
    for name, make in lasso_problems.catalogue(data, quick).items():
        workload = make().astype(dtype)
        yield timing.Contest(name, _entries(name, workload), workload.relative_gap, TARGETS[dtype])
