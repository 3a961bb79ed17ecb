"""Time solvers to a verified accuracy, and report the results."""

import dataclasses
import importlib.metadata
import importlib.util
import json
import math
import os
import platform
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax

# Half decades, so that no solver is made to overshoot the accuracy by much.
LADDER = tuple(10 ** (-k / 2) for k in range(2, 29))

_PACKAGES = (
    *("jaxcomp", "jax", "jaxlib", "numpy", "scipy"),
    *("jaxopt", "scikit-learn", "celer", "skglm", "glum", "spams-bin"),
    *("pyproximal", "scikit-image", "cvxpy"),
)


class Timing(NamedTuple):
    """The seconds that a first call and the best later call took, and what the last returned."""

    first: float
    best: float
    result: Any


@dataclasses.dataclass(frozen=True)
class Record:
    """One solver on one workload.

    Attributes:
        workload: the problem's name.
        solver: the solver's name.
        seconds: the best warm time of a whole call.
        first_seconds: the time of the solver's first call on this workload, compilation included.
        tolerance: the solver's own tolerance in the timed call.
        error: the independently computed error of the timed call's answer.
        target: the error that it had to reach.
        details: anything else worth keeping, such as oracle counts.
    """

    workload: str
    solver: str
    seconds: float
    first_seconds: float
    tolerance: float
    error: float
    target: float
    details: dict[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def reached(self) -> bool:
        """Whether the answer was accurate enough. If not, `seconds` is only a lower bound."""
        return self.error <= self.target


def is_installed(module: str) -> bool:
    """Whether a peer can be imported."""
    return importlib.util.find_spec(module) is not None


def time_once(call: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds until every JAX array in the result of `call` is ready, and that result."""
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def time_call(call: Callable[[], Any], budget: float = 0.5, repeats: int = 200) -> Timing:
    """Time one call, then repeat it at least once, until `budget` seconds or `repeats` are used."""
    first, result = time_once(call)
    warm: list[float] = []
    while not warm or (len(warm) < repeats and sum(warm) + min(warm) <= budget):
        seconds, result = time_once(call)
        warm.append(seconds)
    return Timing(first, min(warm), result)


def time_to_accuracy(
    workload: str,
    solver: str,
    solve: Callable[[float], Any],
    error: Callable[[Any], float],
    target: float,
    *,
    ladder: Sequence[float] = LADDER,
    budget: float = 0.5,
    patience: float = 30.0,
    details: Callable[[Any], dict[str, Any]] | None = None,
) -> Record:
    """Time `solve(tolerance)` at the loosest tolerance whose answer has `error` ≤ `target`.

    Args:
        workload: the problem's name.
        solver: the solver's name.
        solve: the whole call. A new tolerance must not make it compile again.
        error: the error of what `solve` returned, computed without trusting the solver.
        target: the error to reach.
        ladder: the tolerances to try, loosest first.
        budget: the seconds to spend on repeats. A warm call longer than this is not repeated.
        patience: the seconds after which no tighter tolerance is tried.
        details: what else to record about the result.
    """
    runs: list[float] = []
    for tolerance in ladder:
        seconds, result = time_once(lambda: solve(tolerance))  # noqa: B023
        runs.append(seconds)
        if error(result) <= target or sum(runs[1:]) > patience:
            break
    best = runs[-1]
    if len(runs) == 1 or best < budget:
        timing = time_call(lambda: solve(tolerance), budget)
        best, result = min(best, timing.first, timing.best), timing.result
    extra = details(result) if details else {}
    return Record(workload, solver, best, runs[0], tolerance, float(error(result)), target, extra)


def speedups(records: Iterable[Record], solver: str, peer: str) -> dict[str, float]:
    """The peer's time over the solver's, wherever both ran and the solver was accurate."""
    found = {(record.workload, record.solver): record for record in records}
    return {
        workload: found[workload, peer].seconds / record.seconds
        for (workload, name), record in found.items()
        if name == solver and record.reached and (workload, peer) in found
    }


def geometric_mean(values: Iterable[float]) -> float:
    """The geometric mean, or NaN of nothing."""
    values = list(values)
    return statistics.geometric_mean(values) if values else math.nan


def environment() -> dict[str, Any]:
    """The device and the versions that a timing belongs to."""
    device = jax.devices()[0]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    installed = {package: _version(package) for package in _PACKAGES}
    return {
        "backend": device.platform,
        "device": _processor() if device.platform == "cpu" else device.device_kind,
        "cores": cores,
        "python": platform.python_version(),
        "versions": {package: version for package, version in installed.items() if version},
    }


def markdown_table(records: Sequence[Record], first_call: bool = False) -> str:
    """Milliseconds, with a row for each workload and a column for each solver.

    A warm time after ">" belongs to a run that ended short of the accuracy.
    """
    solvers = list(dict.fromkeys(record.solver for record in records))
    rows: dict[str, dict[str, str]] = {}
    for record in records:
        text = _milliseconds(record.first_seconds if first_call else record.seconds)
        short = not (first_call or record.reached)
        rows.setdefault(record.workload, {})[record.solver] = f"> {text}" if short else text
    lines = [["workload", *solvers], ["---", *["---:"] * len(solvers)]]
    lines += [[name, *(row.get(solver, "") for solver in solvers)] for name, row in rows.items()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def report(records: Sequence[Record]) -> str:
    """The machine, the warm times and the first-call times, as Markdown."""
    machine = environment()
    versions = ", ".join(f"{name} {version}" for name, version in machine["versions"].items())
    return (
        f"{machine['device']} ({machine['backend']}), {machine['cores']} cores, "
        f"Python {machine['python']}, {versions}\n\n"
        f"Warm time to equal accuracy, in milliseconds:\n\n{markdown_table(records)}\n\n"
        f"First call, in milliseconds:\n\n{markdown_table(records, first_call=True)}\n"
    )


def write(records: Sequence[Record], stem: Path) -> None:
    """Write the records to `stem` with the suffixes .json and .md."""
    rows = [dataclasses.asdict(record) | {"reached": record.reached} for record in records]
    for row in rows:
        row["error"] = row["error"] if math.isfinite(row["error"]) else None  # JSON has no NaN.
    document = json.dumps({"environment": environment(), "records": rows}, indent=1)
    stem.parent.mkdir(parents=True, exist_ok=True)
    stem.with_name(f"{stem.name}.json").write_text(document + "\n", encoding="utf-8")
    stem.with_name(f"{stem.name}.md").write_text(report(records), encoding="utf-8")


def _milliseconds(seconds: float) -> str:
    value = 1000 * seconds
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}" if value >= 10 else f"{value:.2f}"


def _version(package: str) -> str | None:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


def _processor() -> str:
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor() or platform.machine()
