"""The results file: for each suite, its rows and the hardware and versions that gave them."""

import importlib.metadata
import json
import os
import platform
from pathlib import Path
from typing import Any

import jax

from benchmarks import adelie

PUBLISHED = Path(__file__).with_name("results.json")
_PACKAGES = (
    *("jaxcomp", "jax", "jaxlib", "numpy", "scipy"),
    *("jaxopt", "scikit-learn", "celer", "skglm", "glum", "spams-bin"),
    *("pyproximal", "scikit-image", "cvxpy", "daqp", "qpax", "clarabel"),
)

Row = dict[str, Any]
Results = dict[str, dict[str, Any]]


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def environment() -> dict[str, Any]:
    """The hardware and the versions that a timing belongs to."""
    device = jax.devices()[0]
    installed = {package: _version(package) for package in _PACKAGES}
    installed["adelie"] = adelie.PYTHON and adelie.version()
    return {
        "device": "CPU" if device.platform == "cpu" else device.device_kind,
        "processor": _processor(),
        "cores": cores(),
        "versions": {"Python": platform.python_version()}
        | {package: version for package, version in installed.items() if version},
    }


def read(file: Path) -> Results:
    """Nothing, if there is no such file."""
    return json.loads(file.read_text(encoding="utf-8")) if file.exists() else {}


def update(file: Path, suite: str, rows: list[Row], is_partial: bool = False) -> None:
    """Replace a suite. After a partial run its other workloads stay, unless the machine differs."""
    results, here = read(file), environment()
    if is_partial and results.get(suite, {}).get("environment") == here:
        groups: dict[str, list[Row]] = {}
        for source in (results[suite]["rows"], rows):
            groups |= {
                a["workload"]: [b for b in source if b["workload"] == a["workload"]] for a in source
            }
        rows = [row for group in groups.values() for row in group]
    results[suite] = {"environment": here, "rows": rows}
    parts = [
        f'"{name}": {{"environment": {json.dumps(part["environment"])}, "rows": [\n'
        + ",\n".join(json.dumps(_rounded(row), ensure_ascii=False) for row in part["rows"])
        + "\n]}"
        for name, part in results.items()
    ]
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text("{\n" + ",\n".join(parts) + "\n}\n", encoding="utf-8")


def _rounded(row: Row) -> Row:
    return jax.tree.map(lambda v: float(f"{v:.5g}") if isinstance(v, float) else v, row)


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
