"""Paths of MCP regressions against skglm, in float64.

Solvers may end at different local minima, so the accuracy is stationarity: at each of 50 weights,
no coefficient's gradient may be further from the subgradients than 1e-6 of the largest weight.
"""

import importlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxcomp as jc
from benchmarks import timing

GAMMA = 3.0
SHAPES = (200, 2000, 15), (1000, 5000, 50)  # rows, columns, and the true support


def _contest(m: int, n: int, support: int, with_peer: bool) -> timing.Contest:
    rng = np.random.default_rng(0)
    X, w = rng.normal(size=(m, n)), np.zeros(n)
    for j in range(1, n):  # Neighbours have a correlation of 0.6.
        X[:, j] = 0.6 * X[:, j - 1] + 0.8 * X[:, j]
    w[rng.choice(n, support, replace=False)] = rng.normal(size=support)
    y = X @ w + np.std(X @ w) / 3 * rng.normal(size=m)
    lams = abs(y @ X).max() / m * np.geomspace(1, 0.025, 50)[:, None]
    on_device, by_columns = jax.device_put(X), np.asfortranarray(X)

    def error(W: Any) -> float:
        W = np.asarray(W)
        c, rates = (y - W @ X.T) @ X / m, np.maximum(lams - abs(W) / GAMMA, 0)
        return np.where(W == 0, abs(c) - rates, abs(c - np.sign(W) * rates)).max() / lams.max()

    def details(W: Any) -> dict[str, float]:
        r = np.minimum(abs(np.asarray(W)), GAMMA * lams)
        losses = np.mean((y - np.asarray(W) @ X.T) ** 2, axis=1) / 2
        return {"mean φ": float(np.mean(losses + np.sum(r * (lams - r / GAMMA / 2), axis=1)))}

    def ours(tol: float) -> Any:
        given = jc.losses.least_squares, on_device, y, jc.prox.mcp(1.0, GAMMA), lams[:, 0]
        return jc.glm_path(*given, intercept=False, tol=tol).x

    def theirs(tol: float) -> Any:
        skglm = importlib.import_module("skglm")
        solver = skglm.solvers.AndersonCD(max_iter=1000, tol=tol, fit_intercept=False)
        model = skglm.datafits.Quadratic(), skglm.penalties.MCPenalty(1.0, GAMMA)
        return solver.path(by_columns, y, *model, lams[:, 0])[1].T

    solvers = [("jaxcomp", ours), ("skglm", theirs)][: 1 + with_peer]
    entries = [timing.Entry(*each, patience=5.0, details=details) for each in solvers]
    return timing.Contest(f"MCP path, {m}×{n}", entries, error, 1e-6)


def contests(data: Path | None, quick: bool) -> Iterator[timing.Contest]:
    """Both solvers on each shape."""
    for shape in SHAPES[: 1 if quick else None]:
        yield _contest(*shape, not quick and timing.is_installed("skglm"))
