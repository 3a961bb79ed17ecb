"""Ratios and the plot, from the records of the lasso benchmarks."""

from collections.abc import Sequence
from pathlib import Path

from benchmarks.timing import Record, geometric_mean

_SINGLES = ("S1", "S2", "S3", "correlated", "tall", "image")


def best_peers(records: Sequence[Record]) -> dict[str, tuple[Record, Record]]:
    """For each workload, our record and the fastest peer's. Accurate peers come first."""
    pairs = {}
    for ours in records:
        peers = [r for r in records if r.workload == ours.workload and "jaxcomp" not in r.solver]
        accurate = [r for r in peers if r.reached] or peers
        if ours.solver == "jaxcomp" and ours.reached and accurate:
            pairs[ours.workload] = ours, min(accurate, key=lambda record: record.seconds)
    return pairs


def _label(peer: Record) -> str:
    return peer.solver if peer.reached else f"{peer.solver}, short of the gap"


def lasso_ratios(records: Sequence[Record]) -> str:
    """A Markdown table of speed against the best peer, and of time against one pass over A."""
    passes = any("pass_seconds" in record.details for record in records)
    lines = [
        "| workload | fastest peer | its time / ours |" + passes * " passes over A |",
        "|---|---|--:|" + passes * "--:|",
    ]
    singles = []
    for name, (ours, peer) in best_peers(records).items():
        ratio, one_pass = peer.seconds / ours.seconds, ours.details.get("pass_seconds")
        count = f" {ours.seconds / one_pass:.0f} |" if one_pass else " |"
        lines.append(f"| {name} | {_label(peer)} | {ratio:.2f} |" + passes * count)
        singles += [ratio] if name in _SINGLES and peer.reached else []
    mean = f"Geometric mean on the {len(singles)} single problems that a peer solved"
    return "\n".join([*lines, f"\n{mean}: {geometric_mean(singles):.2f}\n" if singles else ""])


def details(records: Sequence[Record]) -> str:
    """Whatever else the records hold, a line each."""
    return "\n".join(f"- {r.workload}, {r.solver}: {r.details}" for r in records if r.details)


def plot(by_dtype: dict[str, Sequence[Record]], file: Path) -> None:
    """Bars of the best peer's time over ours."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 5), layout="constrained")
    axes = figure.subplots()
    names = list(
        dict.fromkeys(name for records in by_dtype.values() for name in best_peers(records))
    )
    for offset, (dtype, records) in enumerate(by_dtype.items()):
        pairs = best_peers(records)
        places = [names.index(name) + 0.4 * offset for name in pairs]
        ratios = [peer.seconds / ours.seconds for ours, peer in pairs.values()]
        bars = axes.barh(places, [ratio - 1 for ratio in ratios], 0.38, left=1, label=dtype)
        labels = [
            f"{r:.1f}× {_label(peer)}" for r, (_, peer) in zip(ratios, pairs.values(), strict=True)
        ]
        for bar, (_, peer) in zip(bars, pairs.values(), strict=True):
            bar.set_alpha(1 if peer.reached else 0.3)
        axes.bar_label(bars, labels, padding=3, fontsize=7)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set_xscale("log", base=2)
    axes.margins(x=0.55)
    axes.use_sticky_edges = False
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_yticks([index + 0.2 * (len(by_dtype) - 1) for index in range(len(names))], names)
    axes.invert_yaxis()
    axes.set_xlabel("time of the fastest peer / time of jaxcomp")
    axes.legend(loc="lower right")
    figure.savefig(file, dpi=110)
