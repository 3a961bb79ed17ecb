"""The file of estimates, and its tables."""

from pathlib import Path

from benchmarks.lasso_problems import after_a_step, catalogue, patches
from benchmarks.results import Row
from benchmarks.tables import figure, markdown

FILE = Path(__file__).with_name("estimates.json")
_NAMES = ("B1", "B2", "B3", "patches", "digits", "bumps", "S1", "correlated", "S1 path")
WORKLOADS = {name: catalogue(None)[name] for name in _NAMES} | {
    "training, cold": lambda: after_a_step(patches(256), warm=False),
    "training, warm": lambda: after_a_step(patches(256), warm=True),
}


def table(rows: list[Row], device: str) -> str:
    """Estimated milliseconds, and what jaxcomp's consist of."""
    found = {(row["workload"], row["solver"]): row for row in rows if row["device"] == device}
    solvers = sorted(
        {solver for _, solver in found}, key=lambda name: ("jaxcomp" not in name, name)
    )

    def time(row: Row | None) -> str:
        return "" if row is None else "> " * (not row["reached"]) + figure(1000 * row["seconds"])

    def parts(row: Row) -> list[str]:
        if row["cycles"]:
            return [f"{row['cycles'] / 1e6:.1f}", f"{row['assumed'] / row['cycles']:.0%}"]
        return [f"{row['bytes'] / 1e9:.1f}", f"{row['kernels']:,.0f}", f"{row['waits']:.0f}"]

    more = ["million cycles", "assumed"] if "TPU" in device else ["GB", "kernels", "host waits"]
    lines = [
        [
            name,
            *(time(found.get((name, solver))) for solver in solvers),
            *parts(found[name, "jaxcomp"]),
        ]
        for name in WORKLOADS
        if (name, "jaxcomp") in found
    ]
    return markdown([device, *solvers, *more], lines)
