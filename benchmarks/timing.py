"""Time solvers to a verified accuracy, several times over."""

import dataclasses
import functools
import importlib.util
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax

# Half decades, so that no solver is made to overshoot the accuracy by much.
LADDER = tuple(10 ** (-k / 2) for k in range(2, 29))
BUDGET = 0.25  # seconds of calls in one run of a solver, which also outlast a rival's idle threads

Solve = Callable[[float], Any]


class Entry(NamedTuple):
    """A solver, ready for one workload.

    Attributes:
        solver: a library's name, followed by its variant in brackets if it has several.
        solve: the whole call, from a tolerance. A new tolerance must not make it compile again.
        ladder: the tolerances to try, loosest first.
        patience: the seconds of a warm call, beyond which no tighter one is tried.
        details: what else to record about the answer.
        first: the seconds of the first call, if that has been made.
        unless: a solver whose success makes this entry needless.
    """

    solver: str
    solve: Solve
    ladder: Sequence[float] = LADDER
    patience: float = 1.0
    details: Callable[[Any], dict[str, Any]] = lambda answer: {}
    first: float | None = None
    unless: str = ""


class Contest(NamedTuple):
    """A workload's solvers. `error` judges an answer without trusting its solver."""

    workload: str
    entries: Iterable[Entry]
    error: Callable[[Any], float]
    target: float


@dataclasses.dataclass(frozen=True)
class Record:
    """One solver on one workload.

    Attributes:
        runs: the best warm time of a whole call in each run, in seconds.
        first: the time of the solver's first call on this workload, compilation included.
        tolerance: the solver's own tolerance in the timed calls.
        reached: whether the answer was accurate enough. If not, the times are lower bounds.
        details: anything else worth keeping, such as oracle counts.
    """

    workload: str
    solver: str
    runs: list[float]
    first: float
    tolerance: float
    reached: bool
    details: dict[str, Any]

    @property
    def seconds(self) -> float:
        """The median run."""
        return statistics.median(self.runs)

    @property
    def library(self) -> str:
        """The solver without its variant."""
        return library(self.solver)


def library(solver: str) -> str:
    """A solver's name without its variant."""
    return solver.partition(" (")[0]


def is_installed(module: str) -> bool:
    """Whether a peer can be imported."""
    return importlib.util.find_spec(module) is not None


def time_once(call: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds until every JAX array in the result of `call` is ready, and that result."""
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def best_time(call: Callable[[], Any]) -> float:
    """The shortest of as many calls as use up `BUDGET`."""
    times = [time_once(call)[0]]
    while sum(times) < BUDGET:
        times.append(time_once(call)[0])
    return min(times)


def qualify(contest: Contest, entry: Entry) -> Record:
    """Find the loosest tolerance that is accurate enough. The one run is that of the search."""
    times: list[float] = []
    for tolerance in entry.ladder:
        seconds, answer = time_once(functools.partial(entry.solve, tolerance))
        times.append(seconds)
        reached = bool(contest.error(answer) <= contest.target)
        if reached or max(times[1:], default=0) > entry.patience:
            break
    if len(times) == 1 and entry.first is None:  # That call may have compiled.
        seconds = time_once(functools.partial(entry.solve, tolerance))[0]
    short = "" if reached else ", short of the accuracy"
    print(f"{contest.workload}: {entry.solver} {1000 * seconds:.1f} ms{short}", file=sys.stderr)
    first, details = entry.first or times[0], entry.details(answer)
    return Record(contest.workload, entry.solver, [seconds], first, tolerance, reached, details)


def measure(contests: Iterable[Contest], runs: int) -> list[Record]:
    """Time every entry of every contest.

    Each run goes through all of them, so that a busy minute slows one run of every solver and not
    every run of one. A solver that is far behind, or short of the accuracy, is timed only once.
    """
    records: list[Record] = []
    repeated: list[tuple[list[float], Callable[[], Any]]] = []
    for contest in contests:
        found: list[tuple[Record, Solve]] = []
        for entry in contest.entries:
            if not any(record.reached and record.solver == entry.unless for record, _ in found):
                found.append((qualify(contest, entry), entry.solve))
        accurate = [(record, solve) for record, solve in found if record.reached]
        peers = [record.seconds for record, _ in accurate if record.library != "jaxcomp"]
        for record, solve in accurate:
            if record.library == "jaxcomp" or record.seconds <= max(0.1, 3 * min(peers)):
                repeated.append((record.runs, functools.partial(solve, record.tolerance)))
        records += [record for record, _ in found]
    for times, _ in repeated:
        times.clear()
    for _ in range(runs):
        for times, call in repeated:
            times.append(best_time(call))
    return records
