"""Batches of constrained problems against DAQP and Clarabel in a loop, and qpax under `vmap`.

The peers are given the matrices for nothing, where jaxcomp reads them from f and the penalties in
each call. DAQP and Clarabel always work in float64. Every member must be accurate.
"""

import functools
import importlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from numpy import ndarray

from benchmarks import timing
from benchmarks.constrained_problems import WORKLOADS, Matrices, Workload

# The error in the objective relative to its size, and the violation of a row.
TARGETS = {"float64": 1e-7, "float32": 1e-4}

Solver = Callable[[float], Any]


def _daqp(problem: Matrices) -> Solver:
    """It needs proximal iterations if H is singular."""
    solve = importlib.import_module("daqp").solve
    kinds = np.where(problem.lower[0] == problem.upper[0], 5, 0).astype(np.intc)
    options = {} if np.all(np.diag(problem.H) > 0) else {"eps_prox": 1e-2}
    members = list(
        zip(problem.q, problem.upper.clip(max=1e30), problem.lower.clip(-1e30), strict=True)
    )

    def batch(tol: float) -> list[ndarray]:
        return [
            solve(problem.H, q, problem.G, upper, lower, kinds, primal_tol=tol, **options)[0]
            for q, upper, lower in members
        ]

    return batch


def _one_sided(problem: Matrices) -> tuple[ndarray, ndarray, ndarray, ndarray]:
    """A and b of A·v = b, then G and h of G·v ≤ h."""
    rows, lower, upper = np.r_[np.eye(len(problem.H)), problem.G], problem.lower, problem.upper
    is_equal = lower[0] == upper[0]
    above, below = (np.isfinite(each[0]) & ~is_equal for each in (upper, lower))
    G, h = np.r_[rows[above], -rows[below]], np.c_[upper[:, above], -lower[:, below]]
    return rows[is_equal], upper[:, is_equal], G, h


def _clarabel(problem: Matrices) -> Solver:
    """One solver for the batch, whose vectors are updated."""
    clarabel, (A, b, G, h) = importlib.import_module("clarabel"), _one_sided(problem)
    H, rows = map(scipy.sparse.csc_matrix, (np.triu(problem.H), np.r_[A, G]))
    cones, limits = [clarabel.ZeroConeT(len(A)), clarabel.NonnegativeConeT(len(G))], np.c_[b, h]

    def batch(tol: float) -> list[Any]:
        settings = clarabel.DefaultSettings()
        settings.verbose = settings.presolve_enable = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
        solver = clarabel.DefaultSolver(H, problem.q[0], rows, limits[0], cones, settings)
        answers = []
        for q, limit in zip(problem.q, limits, strict=True):
            solver.update(q=q, b=limit)
            answers.append(solver.solve().x)
        return answers

    return batch


def _qpax(problem: Matrices, dtype: str) -> Solver:
    solve = importlib.import_module("qpax").solve_qp
    data = [jnp.asarray(each, dtype) for each in (problem.H, problem.q, *_one_sided(problem))]

    @jax.jit
    @functools.partial(jax.vmap, in_axes=(None, None, 0, None, 0, None, 0))
    def batch(tol: float, *data: jax.Array) -> jax.Array:
        return solve(*data, solver_tol=tol)[0]

    return lambda tol: batch(tol, *data)


def _entries(work: Workload, dtype: str, quick: bool) -> Iterator[timing.Entry]:
    data = jax.tree.map(lambda each: jnp.asarray(each, dtype), (work.shared, work.own))
    solve, ladder = jax.jit(lambda *given: work.batch(*given).x), timing.LADDER[4:20]
    yield timing.Entry("jaxcomp", lambda tol: solve(tol, *data), ladder)
    if quick:
        return

    def loss(shared: Any, own: Any, tol: float) -> tuple[jax.Array, jax.Array]:
        x = work.batch(tol, shared, own).x
        return jnp.sum(x * jnp.cos(jnp.arange(x.shape[1]))), x

    both = jax.jit(jax.grad(loss, (0, 1), has_aux=True))
    yield timing.Entry(
        "jaxcomp (gradient)", lambda tol: jax.block_until_ready(both(*data, tol))[1], ladder
    )
    peers: dict[str, Callable[[Matrices], Solver]] = {
        "DAQP": _daqp,
        "qpax": functools.partial(_qpax, dtype=dtype),
        "Clarabel": _clarabel,
    }
    for name, peer in peers.items():
        if timing.is_installed(name.lower()):
            yield timing.Entry(name, peer(work.matrices), ladder[::2], patience=10.0)


def _contest(name: str, dtype: str, quick: bool) -> timing.Contest:
    work = WORKLOADS[name](64) if quick else WORKLOADS[name]()
    problem, count = work.matrices, len(work.matrices.q)

    @functools.cache
    def least() -> ndarray:
        return problem.value(np.array(_clarabel(problem)(1e-13)))

    def error(answer: Any) -> float:
        v = np.asarray(answer, float).reshape(count, -1)
        v = v if v.shape == problem.q.shape else problem.lift(v)
        return float(np.max([*(problem.value(v) - least()) / abs(least()), problem.violation(v)]))

    return timing.Contest(name, _entries(work, dtype, quick), error, TARGETS[dtype])


def contests(data: Path | None, quick: bool, dtype: str) -> Iterator[timing.Contest]:
    """Every solver on every workload."""
    return (_contest(name, dtype, quick) for name in WORKLOADS if not quick or name == "box")
