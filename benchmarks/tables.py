"""Markdown tables from the rows of a results file."""

import statistics
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from benchmarks.results import Results, Row
from benchmarks.timing import Record


class Ratio(NamedTuple):
    """The fastest accurate peer's time over jaxcomp's, in each run."""

    ours: Record
    peer: Record
    runs: list[float]

    @property
    def median(self) -> float:
        """The figure that the tables give."""
        return statistics.median(self.runs)


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> str:
    """A table whose first `left` columns are text."""
    rule = "|" + "---|" * left + "--:|" * (len(header) - left)
    first, *rest = (f"| {' | '.join(row)} |" for row in (header, *rows))
    return "\n".join([first, rule, *rest])


def figure(value: float) -> str:
    """Two digits, or all of a larger number's."""
    if 0 < value < 0.005:
        return "< 0.01"
    return (
        f"{value:,.0f}" if value >= 9.95 else f"{value:.1f}" if value >= 0.995 else f"{value:.2f}"
    )


def by_workload(rows: Iterable[Row]) -> dict[str, dict[str, Record]]:
    """The records by workload and solver."""
    found: dict[str, dict[str, Record]] = {}
    for row in rows:
        found.setdefault(row["workload"], {})[row["solver"]] = Record(**row)
    return found


def ratios(rows: Iterable[Row], libraries: Sequence[str] = ()) -> dict[str, Ratio]:
    """Wherever jaxcomp's default and a peer, perhaps one of `libraries`, were both accurate."""
    found = {}
    for workload, records in by_workload(rows).items():
        peers = [r for r in records.values() if r.reached and r.library != "jaxcomp"]
        peers = [r for r in peers if not libraries or r.library in libraries]
        if peers and (ours := records["jaxcomp"]).reached:
            peer = min(peers, key=lambda record: record.seconds)
            runs = [peer.runs[k % len(peer.runs)] / own for k, own in enumerate(ours.runs)]
            found[workload] = Ratio(ours, peer, runs)
    return found


def _time(record: Record | None) -> str:
    return "" if record is None else "> " * (not record.reached) + figure(1000 * record.seconds)


def _best(column: str, records: Iterable[Record]) -> str:
    """A library's fastest accurate variant, or else the one that was given longest."""
    ranked = sorted(records, key=lambda r: (not r.reached, r.seconds if r.reached else -r.seconds))
    return _time(ranked[0]) + ranked[0].solver.removeprefix(column) if ranked else ""


def comparison(rows: list[Row]) -> str:
    """Milliseconds for each library, the ratio with its range over the runs, and the first call."""

    def column(record: Record) -> str:
        return record.solver if record.library == "jaxcomp" else record.library

    columns = sorted(
        dict.fromkeys(column(Record(**row)) for row in rows), key=lambda c: "jaxcomp" not in c
    )
    found, lines = ratios(rows), []
    for workload, records in by_workload(rows).items():
        cells = [
            _best(name, [r for r in records.values() if column(r) == name]) for name in columns
        ]
        ratio = span = ""
        if each := found.get(workload):
            ratio = figure(each.median) if each.median >= 1 else f"**{figure(each.median)}**"
            span = f"{figure(min(each.runs))}–{figure(max(each.runs))}"
        lines.append([workload, *cells, ratio, span, figure(records["jaxcomp"].first)])
    return markdown(["workload", *columns, "ratio", "range", "first call, s"], lines)


def methods(rows: list[Row]) -> str:
    """A row for each method, and three columns for each workload."""
    found = by_workload(rows)
    header = [
        part
        for name in found
        for part in (f"{name.split()[0]}, ms", "gradients", "Hessian products")
    ]
    lines: dict[str, list[str]] = {}
    for record in (record for records in found.values() for record in records.values()):
        name = f"`{record.solver.partition('(')[2][:-1] or 'Panoc'}`"
        counts = (f"{record.details[key]:,}" for key in ("grad", "hessian"))
        lines.setdefault(name, [name]).extend([_time(record), *counts])
    return markdown(["method", *header], lines.values())


def derivatives(rows: list[Row]) -> str:
    """A solve, and a value with its gradient."""
    lines = []
    for workload, records in by_workload(rows).items():
        cells = [workload, _time(records["jaxcomp"])]
        for record in map(records.get, ("jaxcomp (gradient)", "jaxopt (gradient)")):
            cells += [_time(record), f"{record.details['error']:.0e}" if record else ""]
        lines.append(cells)
    header = ["workload", "solve, ms", "value and gradient, ms", "error", "jaxopt, ms", "its error"]
    return markdown(header, lines)


def scaling(rows: list[Row]) -> str:
    """Time and memory at each size."""
    lines = [
        [
            r["workload"],
            _time(Record(**r)),
            *(figure(r["details"][k] / 1e6) for k in ("working", "data")),
        ]
        for r in rows
    ]
    return markdown(["size", "ms", "working memory, MB", "inputs and outputs, MB"], lines)


def plain(rows: list[Row], columns: Sequence[str]) -> str:
    """Rows that hold their figures in the units of their headings."""

    def cell(value: str | float | None) -> str:
        return figure(value) if isinstance(value, float) else "" if value is None else str(value)

    return markdown(columns, ([cell(row[column]) for column in columns] for row in rows))


def machine(results: Results) -> str:
    """The hardware and the versions. Suites from different machines are listed apart."""
    suites: dict[str, list[str]] = {}
    for suite, part in results.items():
        here = part["environment"]
        versions = ", ".join(f"{name} {version}" for name, version in here["versions"].items())
        host = f"{here['cores']} cores of {here['processor']}"
        device = host if here["device"] == "CPU" else f"{here['device']}, with {host}"
        suites.setdefault(f"Measured on {device}, with {versions}.", []).append(suite)
    return "\n\n".join(
        text if len(suites) == 1 else f"{', '.join(names)}: {text}"
        for text, names in suites.items()
    )


_SINGLES = ("S1", "S2", "S3", "small", "correlated", "tall", "image")
_BATCHES = ("B1", "B2", "B3", "patches", "digits", "bumps")
# The suites, the workloads and the peers of each row; none means all.
_HEADLINES: dict[str, tuple[tuple[str, ...], tuple[str, ...], tuple[str, ...]]] = {
    "`lasso`, one dense problem": (("float64",), _SINGLES, ()),
    "`lasso`, a batch of 512 to 4,096": (("float64",), _BATCHES, ()),
    "`lasso_path`": (("float64",), ("S1 path", "S3 path"), ()),
    "`lasso`, a sparse matrix": (("float64",), ("sparse",), ()),
    "`glm` and `glm_path`": (("glm", "nonconvex"), (), ()),
    "`glm_path`, wide or tall; a tall one-hot `glm`": (("paths",), (), ()),
    "`glm_cv`, with five folds": (("cv",), (), ()),
    "`minimize`, a batch of 256 to 20,000 QPs": (("constrained",), (), ()),
    "`minimize`, images and trends": (("sums", "trends"), (), ()),
    "`minimize`, other problems": (("blackbox",), (), ("jaxopt", "SciPy")),
}


def headline(results: Results) -> str:
    """For each kind of problem, the median ratio and the range, and how runs vary."""
    lines, spreads = [], []
    for label, (suites, workloads, libraries) in _HEADLINES.items():
        rows = [row for suite in suites if suite in results for row in results[suite]["rows"]]
        found = [
            r for name, r in ratios(rows, libraries).items() if not workloads or name in workloads
        ]
        if not found:
            continue
        spreads += [max(r.runs) / min(r.runs) for r in found]
        rivals = ", ".join(dict.fromkeys(r.peer.library for r in found))
        losses = f"{sum(r.median < 1 for r in found)} of {len(found)}"
        speed, first = _span(r.median for r in found), _span(r.ours.first for r in found)
        typical = figure(statistics.median(r.median for r in found))
        lines.append([label, rivals, f"{typical}×", f"{speed}×", losses, f"{first} s"])
    if not lines:
        return ""
    header = ["call", "fastest rivals", "typical speed", "range", "slower on", "first call"]
    return (
        f"{markdown(header, lines, left=2)}\n\nBetween runs, a ratio varies by a factor of "
        f"{statistics.median(spreads):.1f} at the median, and {max(spreads):.1f} at most."
    )


def _span(values: Iterable[float]) -> str:
    ordered = sorted(values)
    return " to ".join(dict.fromkeys([figure(ordered[0]), figure(ordered[-1])]))


# For each suite, a title and its table.
SUITES: dict[str, tuple[str, Callable[[list[Row]], str]]] = {
    "float64": ("The lasso in float64", comparison),
    "float32": ("The lasso in float32", comparison),
    "glm": ("Linear models", comparison),
    "paths": ("Paths and tall data", comparison),
    "cv": ("Cross-validation", comparison),
    "sums": ("Images", comparison),
    "trends": ("Trends", comparison),
    "constrained": ("Constrained batches in float64", comparison),
    "constrained-float32": ("Constrained batches in float32", comparison),
    "nonconvex": ("Nonconvex penalties", comparison),
    "blackbox": ("Any smooth f", comparison),
    "methods": ("The methods", methods),
    "derivatives": ("Derivatives", derivatives),
    "scaling": ("Growth", scaling),
    "first-calls": (
        "First calls",
        lambda rows: plain(rows, ["call", "first, s", "with the cache, s", "warm, ms"]),
    ),
    "proxes": ("Proxes", lambda rows: plain(rows, ["penalty", "ms"])),
    "own-units": (
        "Badly scaled problems",
        lambda rows: plain(
            rows,
            ["problems", "solver", "solved", "false claims", "gradients", "with Hessian products"],
        ),
    ),
}
