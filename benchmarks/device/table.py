"""The results as Markdown."""

from collections.abc import Iterable, Sequence

import numpy as np

from benchmarks.device.race import ACCURACY
from benchmarks.device.row import Result

_CHECKS = (
    "The worst relative errors over the inputs, against NumPy in float64.",
    "| check | objective | gradient | first call, s |\n|---|--:|--:|--:|",
)
_TIMES = (
    f"The median of warm calls, to a relative error of {ACCURACY:.0e}. Plain FISTA is told its "
    'step and how many to take; ">" marks where it ended short. Pairs are jaxcomp / plain FISTA.',
    "| job | jaxcomp, ms | plain FISTA, ms | jaxcomp's speed | steps | first call, s | peak MiB |\n"
    "|---|--:|--:|--:|--:|--:|--:|",
)


def report(run: Result, results: Sequence[Result]) -> str:
    """A heading from the run's settings, a table of checks, one of times, and the failures."""
    versions = ", ".join(f"{name} {version}" for name, version in run["versions"].items())
    notes = [f"Size {run['size']}", f"{run['workers']} compiling at once on {run['cores']} cores"]
    notes += ["graphs for while loops"] * run["graphs"] + ["a compilation cache"] * run["cached"]
    parts = [f"Measured on {run['device']}, with {versions}. {'; '.join(notes)}."]
    parts += _table(*_CHECKS, [_check(result) for result in results if "inputs" in result])
    parts += _table(*_TIMES, [_times(result) for result in results if "jaxcomp" in result])
    failures = [f"- {each['name']}: {each['failure']}" for each in results if "failure" in each]
    parts.append(f"{len(results) - len(failures)} of {run['rows']} rows passed.")
    return "\n\n".join([*parts, "\n".join(failures)]).strip() + "\n"


def _table(caption: str, head: str, lines: Sequence[Iterable[str]]) -> list[str]:
    body = [f"| {' | '.join(cells)} |" for cells in lines]
    return [caption, "\n".join([head, *body])] if body else []


def _name(result: Result) -> str:
    return result["name"].removeprefix("check ") + " **failed**" * ("failure" in result)


def _check(result: Result) -> list[str]:
    errors = [[each["objective"], each["gradient"]] for each in result["inputs"].values()]
    worst = [f"{error:.0e}" for error in np.max(errors, axis=0)]
    return [_name(result), *worst, _figure(result["first"])]


def _times(result: Result) -> list[str]:
    ours, plain = result["jaxcomp"], result.get("plain")

    def milliseconds(entrant: Result) -> str:
        return "> " * (not entrant["reached"]) + _figure(1000 * entrant["seconds"])

    def pair(key: str, unit: float = 1) -> str:
        return " / ".join(_figure(each[key] / unit) for each in (ours, plain) if each)

    speed = ""
    if plain and ours["reached"]:
        speed = "> " * (not plain["reached"]) + _figure(plain["seconds"] / ours["seconds"]) + "×"
    times = milliseconds(ours), milliseconds(plain) if plain else "", speed
    return [_name(result), *times, pair("steps"), pair("first"), pair("memory", 2**20)]


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 10 else f"{value:.2g}"
