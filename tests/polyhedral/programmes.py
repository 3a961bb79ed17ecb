"""Random quadratic and linear programmes, built around a known answer.

Minimise ½‖Bx‖² + ⟨q, x⟩ with lower ≤ Gx ≤ upper. All data are small integers times powers of two,
so both dtypes hold the same problem exactly.
"""

from typing import NamedTuple

import numpy as np

from jaxcomp import Status

KINDS = "plain", "degenerate", "redundant", "thin", "parallel", "infeasible", "unbounded"


class Programme(NamedTuple):
    B: np.ndarray
    q: np.ndarray
    G: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    x: np.ndarray  # a minimum, if there is one
    units: np.ndarray  # of x
    size: float  # of the terms of the objective there
    status: int


def programme(seed, kind, n=8, m=16, spread=12):
    """`spread` is the largest exponent in the units of the rows and the variables."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])

    def integers(*shape):
        return rng.integers(-4, 5, shape).astype(float)

    rank = rng.choice([0, n // 2, n])
    B = integers(n, n) * (np.arange(n) < rank)[:, None]
    G, x = integers(m, n) * (rng.random((m, n)) < rng.choice([0.4, 1])), integers(n)
    held = np.arange(m) < rng.integers(max(n - rank, 1), n + 1)
    y, room = rng.integers(1, 5, m) * held, rng.integers(1, 9, m) * ~held * 1.0
    width = np.where(rng.random(m) < 0.3, room + rng.integers(1, 9, m), np.inf)
    width[0] = 0 if rng.random() < 0.3 else width[0]
    if kind == "degenerate":
        y, room = y * (rng.random(m) < 0.7), room * (rng.random(m) < 0.5)
    if kind == "redundant":
        G[-3:], room[-3:] = [G[0], G[0] + G[1], 0 * G[0]], [0, room[1], 0]
        width[-3:] = width[0], np.inf, np.inf
    if kind == "thin":
        G[-1], room[-1], width[-1] = -G[0], 2.0**-8, np.inf
    if kind == "parallel":
        G[-1], room[-1], y[-1] = G[0] + 2.0**-7 * integers(n), 0, 1
    if kind == "infeasible":
        weights = rng.integers(1, 3, 3)
        G[-1], room[-1], width[-1] = -weights @ G[:3], -weights @ room[:3] - 1, np.inf
    q = -(B @ x) @ B - y @ G
    if kind == "unbounded":
        ray = np.append(1, integers(n - 1) * (rng.random(n - 1) < 0.5))
        B[:, 0] -= B @ ray
        G[:, 0] -= G @ ray + rng.integers(0, 3, m) * np.isinf(width)
        q[0] -= q @ ray + rng.integers(1, 5)
    upper = G @ x + room

    c, r = 2.0 ** rng.integers(-spread, spread + 1, n), 2.0 ** rng.integers(-spread, spread + 1, m)
    height = 2.0 ** rng.integers(-spread // 2, spread // 2 + 1)
    size = height**2 * (1 + np.sum((B @ x) ** 2) + abs(q) @ (1 + abs(x)))
    status = {"infeasible": Status.INFEASIBLE, "unbounded": Status.NO_MINIMUM}
    rows = r[:, None] * G * c, r * (upper - width), r * upper
    return Programme(
        height * B * c,
        height**2 * q * c,
        *rows,
        x / c,
        1 / c,
        size,
        status.get(kind, Status.CONVERGED),
    )


def stacked(seeds, kind, **options):
    return Programme(
        *map(np.array, zip(*(programme(s, kind, **options) for s in seeds), strict=True))
    )


def objective(problems, x):
    return np.sum(np.einsum("bij,bj->bi", problems.B, x) ** 2, 1) / 2 + np.sum(problems.q * x, 1)
