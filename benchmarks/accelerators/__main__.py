"""Estimate the cost of solves on a TPU v5e and an H100, and update estimates.json."""

import argparse
import dataclasses
import json
import sys
from pathlib import Path

import jax

from benchmarks.accelerators.compilers import DEVICES
from benchmarks.accelerators.estimates import FILE, WORKLOADS, table
from benchmarks.accelerators.model import SOLVERS, TARGET


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accelerators", description=__doc__)
    parser.add_argument("--workloads", nargs="*", choices=WORKLOADS, default=WORKLOADS)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    parser.add_argument("--devices", nargs="+", choices=DEVICES, default=DEVICES)
    parser.add_argument("--output", type=Path, default=FILE)
    given = parser.parse_args()

    known = json.loads(given.output.read_text())["estimates"] if given.output.exists() else []
    rows = {(row["workload"], row["solver"], row["device"]): row for row in known}
    for name in given.workloads:
        workload = WORKLOADS[name]().astype("float32")
        # The others are written for one cold start.
        is_plain = workload.kind != "path" and workload.x0 is None
        for solver in (s for s in given.solvers if is_plain or "jaxcomp" in s):
            for each in SOLVERS[solver](name, workload, given.devices):
                key = {"workload": name, "solver": solver, "device": each.device}
                cost = {part: round(n) for part, n in dataclasses.asdict(each.cost).items()}
                outcome = {"seconds": round(each.cost.seconds, 6), "reached": each.gap <= TARGET}
                rows[tuple(key.values())] = key | outcome | cost
                print(*key.values(), outcome, f"gap {each.gap:.1e}", file=sys.stderr, flush=True)
            lines = ",\n".join(map(json.dumps, rows.values()))
            given.output.write_text(f'{{"jax": "{jax.__version__}", "estimates": [\n{lines}\n]}}\n')
            jax.clear_caches()
    print("Estimated milliseconds, not timings.\n")
    print("\n\n".join(table(list(rows.values()), device) for device in DEVICES))


if __name__ == "__main__":
    main()
