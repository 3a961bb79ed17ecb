"""Time jaxcomp beside the installed peers, on JAX's default device, and write a report."""

import argparse
import dataclasses
import functools
import warnings
from pathlib import Path

import jax

from benchmarks import (
    blackbox,
    constrained,
    derivatives,
    first_call,
    glm,
    lasso,
    nonconvex,
    own_units,
    proxes,
    report,
    results,
    scaling,
    sums,
    timing,
)

# Each takes the folder of data, and whether to be quick.
CONTESTS = {
    "float64": functools.partial(lasso.contests, dtype="float64"),
    "float32": functools.partial(lasso.contests, dtype="float32"),
    "glm": glm.contests,
    "paths": glm.path_contests,
    "cv": glm.cv_contests,
    "sums": functools.partial(sums.contests, ndim=2),
    "trends": functools.partial(sums.contests, ndim=1),
    "constrained": functools.partial(constrained.contests, dtype="float64"),
    "constrained-float32": functools.partial(constrained.contests, dtype="float32"),
    "nonconvex": nonconvex.contests,
    "blackbox": blackbox.contests,
    "methods": blackbox.method_contests,
    "derivatives": derivatives.contests,
    "scaling": scaling.contests,
}
OTHERS = {"first-calls": first_call.rows, "proxes": proxes.rows, "own-units": own_units.rows}


def run(suite: str, given: argparse.Namespace) -> list[results.Row]:
    """One suite's rows."""
    jax.clear_caches()
    with jax.enable_x64(not suite.endswith("float32")):
        if suite in OTHERS:
            return list(OTHERS[suite](given.data, given.quick))
        contests = (
            contest._replace(entries=filter(functools.partial(_is_wanted, given), contest.entries))
            for contest in CONTESTS[suite](given.data, given.quick)
            if not given.workloads or contest.workload in given.workloads
        )
        return [dataclasses.asdict(record) for record in timing.measure(contests, given.runs)]


def _is_wanted(given: argparse.Namespace, entry: timing.Entry) -> bool:
    return not given.peers or timing.library(entry.solver) in ("jaxcomp", *given.peers)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--suites", nargs="+", choices=[*CONTESTS, *OTHERS])
    parser.add_argument("--workloads", nargs="+", help="only these, by their names in the tables")
    parser.add_argument("--peers", nargs="+", help="only these libraries, beside jaxcomp")
    parser.add_argument("--runs", type=int, default=5, help="how often to time each solver")
    parser.add_argument("--data", type=Path, help="a folder of the data that is not bundled")
    parser.add_argument("--output", type=Path, default=Path("benchmarks/out"), help="a folder")
    parser.add_argument("--quick", action="store_true", help="a few small workloads")
    given = parser.parse_args()
    if given.data and not given.data.is_dir():
        parser.error(f"--data: {given.data} is not a folder")
    if given.runs < 1:
        parser.error("--runs must be at least 1")
    # Loose tolerances are tried on purpose, and every answer is checked independently.
    warnings.simplefilter("ignore")
    jax.config.update("jax_num_cpu_devices", results.cores())

    file, found = given.output / "results.json", False
    for suite in given.suites or [*CONTESTS, *(() if given.workloads else OTHERS)]:
        if rows := run(suite, given):
            results.update(file, suite, rows, is_partial=bool(given.workloads))
            found = True
    if not found:
        parser.error("no workload matches --workloads; those on genes need --data")
    print(report.write(file).read_text(encoding="utf-8"))


if __name__ == "__main__":
    main()
