"""Regenerate the tables of the paper's Section 6, and the study of growth with κ."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from benchmarks.paper import EXPERIMENTS, growth, table

PARTS = [*EXPERIMENTS, "growth"]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--quick", action="store_true", help="small sizes and one instance")
    parser.add_argument("--seeds", type=int, help="the number of instances for each median")
    parser.add_argument("--cache", type=Path, help="a directory in which to keep finished solves")
    options = parser.parse_args(arguments)
    if unknown := [part for part in options.parts if part not in PARTS]:
        parser.error(f"unknown part {unknown[0]!r}; choose from {', '.join(PARTS)}")

    print("The paper's figures are in brackets. † marks iterations outside the margin: 25% for the")
    print("accelerated method (AC), a factor of 1.5 for the primal (PG) and dual (DG) methods.")
    for part in options.parts or PARTS:
        if part == "growth":
            result = growth((1e2, 1e3, 1e4)) if options.quick else growth()
        else:
            result = table(part, quick=options.quick, seeds=options.seeds, cache=options.cache)
        print(f"\n{result}", flush=True)


if __name__ == "__main__":
    main()
