"""Check and time jaxcomp on JAX's default device. The exit status is 1 unless every row passes."""

import argparse
import functools
import json
import re
import sys
import time
from pathlib import Path

from benchmarks.device import catalogue, schedule, table
from benchmarks.device.row import Result
from benchmarks.device.schedule import Limits

# XLA's default leaves out WHILE.
GRAPHS = {"xla_gpu_enable_command_buffer": "FUSION,CUBLAS,CUBLASLT,CUSTOM_CALL,CONDITIONAL,WHILE"}
PROCESS_BYTES = 2 * 2**30  # of a GPU's memory, for a row's context and arrays


def _positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, got {text}")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks.device", description=__doc__)
    add = parser.add_argument
    add("--size", choices=catalogue.SIZES, help="by default full, and small on a CPU")
    add("--only", default="", metavar="REGEX", help="run the rows whose names match")
    add("--workers", type=_positive, help="rows that compile at once; by default one for each core")
    add("--deadline", type=_positive, metavar="SECONDS", help="by default 450, and 1800 on a CPU")
    add("--graphs", action="store_true", help="let XLA put while loops into CUDA graphs")
    add("--output", type=Path, default=Path("benchmarks/out/device"), metavar="FOLDER")
    return parser


def sharing(machine: Result, workers: int | None) -> tuple[int, int]:
    """How many rows may compile at once, and how many may hold the device."""
    workers = workers or min(machine["cores"], 16)
    if machine["platform"] == "tpu":  # It admits one process.
        return 1, 1
    # While the slowest compilations end, the cores that are free start further rows.
    alive = 2 * workers
    if machine["memory"]:
        alive = max(1, min(alive, machine["memory"] // PROCESS_BYTES))
    return min(workers, alive), alive


def main() -> int:
    """Run the rows, and keep the results and their table on disk as they come."""
    parser, start = _parser(), time.monotonic()
    given = parser.parse_args()
    try:
        wanted = re.compile(given.only)
    except re.error as error:
        parser.error(f"--only is not a regular expression: {error}")
    schedule.configure()
    [machine] = schedule.run(catalogue.machine, ["machine"], Limits(1, 1, start + 120, 120), {})
    if "failure" in machine:
        sys.exit(f"JAX cannot open its device: {machine['failure']}")

    on_cpu = machine["platform"] == "cpu"
    size = given.size or ("small" if on_cpu else "full")
    rows = functools.partial(catalogue.rows, size)
    if not (names := list(filter(wanted.search, rows()))):
        parser.error("--only matches none of:\n" + "\n".join(rows()))
    seconds = given.deadline or (1800 if on_cpu else 450)
    # A row that hangs holds up the timing of others, so it must leave them most of the time.
    limits = Limits(*sharing(machine, given.workers), start + seconds, max(120, seconds / 3))
    run = machine | {"size": size, "workers": limits.workers, "graphs": given.graphs}
    run["rows"] = len(names)

    print(f"{len(names)} rows on {machine['device']}, into {given.output}", file=sys.stderr)
    given.output.mkdir(parents=True, exist_ok=True)
    results: list[Result] = []
    with (given.output / "results.jsonl").open("w", buffering=1) as log:
        print(json.dumps(run), file=log)
        for result in schedule.run(rows, names, limits, GRAPHS if given.graphs else {}):
            print(json.dumps(result), file=log)
            results = sorted([*results, result], key=lambda each: names.index(each["name"]))
            (given.output / "table.md").write_text(table.report(run, results), encoding="utf-8")
            outcome = result.get("failure", "passed")
            print(
                f"{time.monotonic() - start:4.0f} s  {result['name']}: {outcome}", file=sys.stderr
            )
    print(f"\n{table.report(run, results)}", end="")
    return int(any("failure" in result for result in results))


if __name__ == "__main__":
    sys.exit(main())
