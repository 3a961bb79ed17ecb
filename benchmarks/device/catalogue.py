"""The rows of each size of run, and one that describes the machine."""

import os
import platform

import jax

from benchmarks.device import cases, checks
from benchmarks.device.row import Bench, Result, Row

SIZES = "full", "small", "quick"
# Each front door once, and the two ways of timing. A row costs CI its compilation.
QUICK = (
    "check lasso, wide batch, float32",
    "check lasso_path, float64",
    "check glm, logistic, float32",
    "check minimize, float32",
    "check minimize, sum, float64",
    "training step, 16 correlated, warm",
    "batch, 256 Gaussian",
)


def rows(size: str) -> dict[str, Row]:
    """By name, with the checks first, since a deadline takes the last."""
    found = checks.rows() | cases.rows(full=size == "full")
    return {name: found[name] for name in QUICK} if size == "quick" else found


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _describe(_: Bench) -> Result:
    device = jax.devices()[0]
    return {
        "device": device.device_kind,
        "platform": device.platform,
        "runtime": " ".join(device.client.platform_version.split()),
        "memory": (device.memory_stats() or {}).get("bytes_limit"),
        "cores": cores(),
        "versions": {"JAX": jax.__version__, "Python": platform.python_version()},
        "cached": bool(jax.config.jax_compilation_cache_dir),
    }


def machine() -> dict[str, Row]:
    """A row like any other, so that only its process opens the device."""
    return {"machine": Row(_describe)}
