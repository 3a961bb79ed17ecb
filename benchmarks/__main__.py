"""Time jaxcomp beside the installed peers, and write JSON, tables and a plot."""

import argparse
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path

from benchmarks import (
    blackbox,
    derivatives,
    glm,
    lasso,
    nonconvex,
    own_units,
    scaling,
    summary,
    sums,
    timing,
)

SUITES = (
    "float64",
    "float32",
    "derivatives",
    "scaling",
    "glm",
    "sums",
    "nonconvex",
    "blackbox",
    "own-units",
)


def collect(records: Iterable[timing.Record]) -> list[timing.Record]:
    """The records, each announced as it arrives."""
    kept = []
    for record in records:
        short = "" if record.reached else ", short of the accuracy"
        line = f"{record.workload}: {record.solver} {1000 * record.seconds:.2f} ms{short}"
        print(line, file=sys.stderr, flush=True)
        kept.append(record)
    return kept


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=SUITES)
    parser.add_argument("--data", type=Path, help="a folder with riboflavin.npz and colon.npz")
    parser.add_argument("--output", type=Path, default=Path("benchmarks/out"), help="a folder")
    parser.add_argument(
        "--workloads", nargs="+", default=(), help="lasso, glm or sums workloads, by name"
    )
    parser.add_argument("--solvers", nargs="+", default=(), choices=lasso.SOLVERS)
    parser.add_argument("--quick", action="store_true", help="a few small workloads")
    given = parser.parse_args()
    if given.data and not given.data.is_dir():
        parser.error(f"--data: {given.data} is not a folder")
    # Loose tolerances are tried on purpose, and every answer is checked independently.
    warnings.simplefilter("ignore")

    by_dtype = {}
    for suite in given.suites:
        if suite == "own-units":
            text = own_units.report(given.data, given.quick)
            given.output.mkdir(parents=True, exist_ok=True)
            (given.output / f"{suite}.md").write_text(text, encoding="utf-8")
            print(f"## {suite}\n\n{text}", flush=True)
            continue
        if suite == "derivatives":
            records = collect(derivatives.run(given.data, given.quick, given.solvers))
            text = summary.details(records)
        elif suite == "scaling":
            records = collect(scaling.run(given.quick))
            text = summary.details(records)
        elif suite == "glm":
            records = collect(glm.run(given.data, given.quick, given.workloads))
            text = summary.lasso_ratios(records)
        elif suite == "sums":
            records = collect(sums.run(given.quick, given.workloads))
            text = summary.lasso_ratios(records)
        elif suite == "nonconvex":
            records = collect(nonconvex.run(given.quick))
            text = f"{summary.lasso_ratios(records)}\n{summary.details(records)}"
        elif suite == "blackbox":
            records = blackbox.run(given.data, given.quick)
            text = blackbox.summary(records)
        else:
            found = lasso.run(given.data, given.quick, suite, given.workloads, given.solvers)
            records = by_dtype[suite] = collect(found)
            text = summary.lasso_ratios(records)
        timing.write(records, given.output / suite)
        print(f"## {suite}\n\n{timing.report(records)}\n{text}\n", flush=True)
    if by_dtype and timing.is_installed("matplotlib"):
        summary.plot(by_dtype, given.output / "lasso.png")


if __name__ == "__main__":
    main()
