"""The lasso beside the installed peers, each timed to the same verified duality gap."""

import functools
from collections.abc import Iterator, Sequence
from pathlib import Path

import jax
import jax.numpy as jnp

from benchmarks import lasso_problems, timing
from benchmarks.lasso_problems import Workload
from benchmarks.lasso_solvers import SOLVERS

# The gap to reach, over ½‖b‖². In float32, rounding the exact solution can cost more than 1e-6.
TARGETS = {"float64": 1e-6, "float32": 1e-5}

# jaxopt takes minutes, so it runs only in float64, and only where a ratio to it is promised.
_JAXOPT_WORKLOADS = ("S1", "S2", "S3", "B1", "B3")


def measure(name: str, workload: Workload, solver: str, budget: float = 0.7) -> timing.Record:
    """One solver on one workload."""
    target = TARGETS[workload.b.dtype.name]
    # jaxopt's tolerance is on a residual, and each rung of its ladder costs many seconds.
    ladder = [10.0**-k for k in range(3, 9)] if solver == "jaxopt" else None
    ladder = ladder or [rung for rung in timing.LADDER if 0.9e-4 <= rung / target <= 1.1e3]
    solve = SOLVERS[solver][1](workload)
    return timing.time_to_accuracy(
        name,
        solver,
        solve,
        workload.relative_gap,
        target,
        ladder=[0.0] if solver == "SPAMS" else ladder,
        budget=budget,
        patience=40.0 if solver == "jaxopt" else 15.0,
        details=lambda _: _one_pass(workload) if solver == "jaxcomp" else {},
    )


def run(
    data: Path | None,
    quick: bool = False,
    dtype: str = "float64",
    workloads: Sequence[str] = (),
    solvers: Sequence[str] = (),
) -> Iterator[timing.Record]:
    """Every installed solver on every workload that it takes, or those named."""
    for name, make in lasso_problems.catalogue(data, quick).items():
        if workloads and name not in workloads:
            continue
        workload = make().astype(dtype)
        with_jaxopt = quick or (dtype == "float64" and name in _JAXOPT_WORKLOADS)
        for solver, (module, _, kinds) in SOLVERS.items():
            wanted = solver in solvers if solvers else solver != "jaxopt" or with_jaxopt
            if wanted and workload.kind in kinds and timing.is_installed(module):
                jax.clear_caches()  # so that every first call compiles
                with jax.enable_x64(dtype == "float64"):
                    record = measure(name, workload, solver)
                yield record


def _one_pass(workload: Workload) -> dict[str, float]:
    """The time of one product with A, the floor for any solver."""
    if workload.kind != "single":
        return {}
    product = functools.partial(jax.jit(jnp.matmul), *map(jnp.asarray, (workload.b, workload.A)))
    return {"pass_seconds": timing.time_call(product, 0.1).best}
