"""`minimize` with its defaults on badly scaled problems, beside SciPy's L-BFGS-B.

This counts right answers and oracle calls, and times nothing. L-BFGS-B runs in float64, with
tolerances far tighter than its defaults, which would solve fewer.
"""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import optimize

import jaxcomp as jc
from benchmarks import raw_problems, results
from benchmarks.classic_problems import CLASSICS, Classic
from benchmarks.rescaled_problems import Rescaled

_DTYPES = {"float64": np.float64, "float32": np.float32}
_TIGHT = {"ftol": 1e-15, "gtol": 1e-10, "maxiter": 10_000, "maxfun": 50_000}
_PEER = "L-BFGS-B"


class Outcome(NamedTuple):
    """One solver on one problem of a set."""

    problems: str
    solver: str
    solved: bool
    claimed: bool
    gradients: int
    products: int


def _ours(problems: str, dtype: str, solution: jc.Solution, solved: bool) -> Outcome:
    counts = int(solution.counts.grad), int(solution.counts.hessian)
    return Outcome(problems, f"jaxcomp, {dtype}", solved, bool(solution.converged), *counts)


def _scipy(oracle: Callable[[np.ndarray], Any], x0: np.ndarray, box: Any) -> Any:
    def in_numpy(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = oracle(x)
        return float(value), np.array(gradient)

    bounds = optimize.Bounds(*box)
    return optimize.minimize(in_numpy, x0, jac=True, method=_PEER, bounds=bounds, options=_TIGHT)


def classic(problem: Classic) -> Iterator[Outcome]:
    """As published, in a box that holds a minimiser, and in units of 1e±4."""
    oracle, free = jax.jit(jax.value_and_grad(problem.f)), (-np.inf, np.inf)
    scattered = 1e4 ** np.random.default_rng(0).uniform(-1, 1, problem.x0.size)
    around = problem.box_around(np.asarray(problem.solve(np.float64).x))
    for name, units, box in [
        ("", 1, free),
        (" in a box", 1, around),
        (", rescaled", scattered, free),
    ]:
        for dtype in _DTYPES:
            solution = problem.solve(_DTYPES[dtype], units, box)
            yield _ours(
                f"classic{name}", dtype, solution, problem.is_solved(solution.x, units, box)
            )

        def in_units(x: np.ndarray, units: Any = units) -> Any:
            value, gradient = oracle(x / units)
            return value, gradient / units

        peer = _scipy(in_units, problem.x0 * units, box)
        solved = problem.is_solved(peer.x, units, box)
        yield Outcome(f"classic{name}", _PEER, solved, peer.success, peer.nfev, 0)


def raw(table: raw_problems.Table) -> Iterator[Outcome]:
    """Solved means missing under 1e-4 of the decrease. SciPy splits coefficients by sign."""
    for dtype in _DTYPES:
        solution = table.solve(_DTYPES[dtype])
        yield _ours("raw tables", dtype, solution, table.missed(*solution.x) < 1e-4)
    n, loss = table.X.shape[1], getattr(jc.losses, table.loss)

    def split(p: Any, X: Any) -> Any:
        return loss((p[:n] - p[n:-1], p[-1]), X, table.y) + table.lam * p[:-1].sum()

    oracle, lower = jax.jit(jax.value_and_grad(split)), np.r_[np.zeros(2 * n), -np.inf]
    peer = _scipy(lambda p: oracle(p, table.X), np.zeros(2 * n + 1), (lower, np.inf))
    solved = table.missed(peer.x[:n] - peer.x[n:-1], peer.x[-1]) < 1e-4
    yield Outcome("raw tables", _PEER, solved, peer.success, peer.nfev, 0)


@jax.jit
@jax.value_and_grad
def _split_fits(p: Any, problem: Rescaled) -> Any:
    plus, minus = p.reshape(2, *problem.z.shape)
    return problem.f(plus - minus) + (problem.lam / problem.units * (plus + minus)).sum()


def rescaled(seed: int, n: int) -> Iterator[Outcome]:
    """Solved means that each of the two fits is within 1e-4 of its own minimum."""
    problem, name = Rescaled.draw(seed, n), f"two random fits, {2 * n} variables"
    for dtype in _DTYPES:
        solution = problem.solve(_DTYPES[dtype])
        yield _ours(name, dtype, solution, problem.missed(solution.x) < 1e-4)
    signed, zeros = problem.lam > 0, np.zeros_like(problem.z)
    lower = np.where(signed, 0, (problem.lower + problem.shift) * problem.units)
    box = np.ravel([lower, zeros]), np.ravel([zeros + np.inf, np.where(signed, np.inf, 0)])
    peer = _scipy(lambda p: _split_fits(p, problem), np.ravel([problem.start, zeros]), box)
    solved = problem.missed(np.subtract(*peer.x.reshape(2, *zeros.shape))) < 1e-4
    yield Outcome(name, _PEER, solved, peer.success, peer.nfev, 0)


def run(data: Path | None, quick: bool) -> Iterator[Outcome]:
    """Every problem, or with `quick` one of each kind."""
    few = slice(1 if quick else None)
    for problem in CLASSICS[few]:
        yield from classic(problem)
        jax.clear_caches()
    for table in list(raw_problems.tables(data))[few]:
        yield from raw(table)
    for n in (10, 50)[few]:
        for seed in range(40)[few]:
            yield from rescaled(seed, n)


def rows(data: Path | None, quick: bool) -> Iterator[results.Row]:
    """Totals for each set and solver. Ratios are medians over the problems that both solved."""
    groups: dict[tuple[str, str], list[Outcome]] = {}
    for outcome in run(data, quick):
        groups.setdefault((outcome.problems, outcome.solver), []).append(outcome)
    for (problems, solver), found in groups.items():
        ratios = [
            np.array([own.gradients, own.gradients + own.products]) / peer.gradients
            for own, peer in zip(found, groups[problems, _PEER], strict=True)
            if own.solved and peer.solved and solver.endswith("float64")
        ]
        medians = np.median(ratios, axis=0).tolist() if ratios else [None, None]
        yield {
            "problems": problems,
            "solver": solver,
            "solved": f"{sum(each.solved for each in found)} of {len(found)}",
            "false claims": int(sum(each.claimed and not each.solved for each in found)),
            "gradients": medians[0],
            "with Hessian products": medians[1],
        }
