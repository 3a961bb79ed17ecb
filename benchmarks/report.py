"""Regenerate every table and plot from a results file, without running anything.

Given a file, this writes report.md and speed.png beside it. Given none, it rewrites the marked
tables in the README and the manual, and their plot, from the published results and estimates.
"""

import argparse
import json
import re
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks import results, tables
from benchmarks.accelerators import estimates

ROOT = Path(__file__).parent.parent
PAGES = (ROOT / "README.md", ROOT / "docs/benchmarks.md", ROOT / "docs/estimates.md")
_MARKED = re.compile(r"(<!-- table: (.+?) -->\n).*?(<!-- end -->)", re.DOTALL)
_PANELS = {
    "lasso": ("float64", "float32"),
    "glm, and minimize": (
        "glm",
        "paths",
        "cv",
        "nonconvex",
        "constrained",
        "sums",
        "trends",
        "blackbox",
    ),
}


def sections(found: results.Results) -> dict[str, str]:
    """The text for each marker."""
    suites = {suite: tables.SUITES[suite][1](part["rows"]) for suite, part in found.items()}
    return {"machine": tables.machine(found), "headline": tables.headline(found)} | suites


def plot(found: results.Results, file: Path) -> None:
    """Each workload's ratio, with a bar for its range over the runs."""
    figure = Figure(figsize=(10, 8), layout="constrained")
    for axes, (title, suites) in zip(figure.subplots(1, 2), _PANELS.items(), strict=True):
        places: dict[str, int] = {}
        for suite in (suite for suite in suites if suite in found):
            offset, colour = (0.3, "C1") if suite == "float32" else (0, "C0")
            for name, ratio in tables.ratios(found[suite]["rows"]).items():
                y = places.setdefault(name, len(places)) + offset
                axes.plot([min(ratio.runs), max(ratio.runs)], [y, y], color=colour)
                axes.plot(ratio.median, y, "o", color=colour, markersize=4)
                label = f"  {ratio.peer.library}"
                axes.text(max(ratio.runs), y, label, fontsize=7, va="center", color=colour)
        axes.axvline(1, color="black", linewidth=0.8)
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.margins(x=0.2, y=0.03)
        axes.set_yticks(list(places.values()), list(places), fontsize=8)
        axes.invert_yaxis()
        axes.set(title=title, xlabel="fastest peer's time / jaxcomp's")
    figure.supxlabel(
        "Blue is float64, and orange float32. Right of the line, jaxcomp is faster.", fontsize=9
    )
    figure.savefig(file, dpi=100)


def write(file: Path) -> Path:
    """Write the report and the plot beside a results file, and return the report's path."""
    found = results.read(file)
    texts = sections(found)
    plot(found, file.with_name("speed.png"))
    parts = ["# Benchmarks", texts.pop("machine"), texts.pop("headline"), "![Ratios](speed.png)"]
    parts += ["Times are milliseconds. docs/benchmarks.md has the method."]
    parts += [f"## {tables.SUITES[suite][0]}\n\n{text}" for suite, text in texts.items()]
    page = file.with_name("report.md")
    page.write_text("\n\n".join(filter(None, parts)) + "\n", encoding="utf-8")
    return page


def regenerated(page: Path) -> str:
    """A page of the manual, with its tables made afresh from the published figures."""
    rows = json.loads(estimates.FILE.read_text())["estimates"]
    texts = sections(results.read(results.PUBLISHED))
    texts |= {row["device"]: estimates.table(rows, row["device"]) for row in rows}
    return _MARKED.sub(lambda m: f"{m[1]}\n{texts[m[2]]}\n\n{m[3]}", page.read_text("utf-8"))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.report", description=__doc__)
    parser.add_argument("results", type=Path, nargs="?", help="a results.json")
    file = parser.parse_args().results
    if file is None:
        for page in PAGES:
            page.write_text(regenerated(page), encoding="utf-8")
        plot(results.read(results.PUBLISHED), ROOT / "docs/pictures/speed.png")
    elif file.is_file():
        print(write(file))
    else:
        parser.error(f"{file} is not a file")


if __name__ == "__main__":
    main()
