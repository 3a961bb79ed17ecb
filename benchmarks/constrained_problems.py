"""Batches of small constrained problems, as a user of jaxcomp writes them and as matrices."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array
from numpy import ndarray

import jaxcomp as jc
from jaxcomp import prox


class Matrices(NamedTuple):
    """½⟨Hv, v⟩ + ⟨q, v⟩ + constant, with lower ≤ [v; Gv] ≤ upper, for each row of `q`.

    `lift` gives v from x, which is its first part.
    """

    H: ndarray
    q: ndarray
    constant: ndarray
    G: ndarray
    lower: ndarray
    upper: ndarray
    lift: Callable[[ndarray], ndarray] = np.asarray

    def value(self, v: ndarray) -> ndarray:
        """For each member."""
        return np.sum((v @ self.H / 2 + self.q) * v, axis=1) + self.constant

    def violation(self, v: ndarray) -> float:
        """The worst of any member. Every row has terms of about 1."""
        z = np.c_[v, v @ self.G.T]
        return float(np.max([self.lower - z, z - self.upper]))


class Workload(NamedTuple):
    """`solve(tol, shared, own)` is one member's solution. `own` has a row for each."""

    solve: Callable[[Any, Any, Any], jc.Solution]
    shared: Any
    own: Any
    matrices: Matrices

    def batch(self, tol: Any, shared: Any, own: Any) -> jc.Solution:
        """All of the solutions."""
        return jax.vmap(self.solve, (None, None, 0))(tol, shared, own)


def _single(array: ndarray) -> ndarray:
    """Rounded, so that both dtypes hold the same problem."""
    return array.astype(np.float32).astype(float)


def _fits(A: ndarray, Y: ndarray, penalty: Any, G: ndarray, lower: Any, upper: Any) -> Workload:
    A, Y = _single(A), _single(Y)

    def solve(tol: Any, A: Array, y: Array) -> jc.Solution:
        start = jnp.zeros(A.shape[1], A.dtype)
        return jc.minimize(lambda x: jnp.sum((A @ x - y) ** 2) / 2, start, penalty, tol=tol)

    bounds = (np.tile(np.asarray(each, float), (len(Y), 1)) for each in (lower, upper))
    return Workload(solve, A, Y, Matrices(A.T @ A, -Y @ A, np.sum(Y**2, 1) / 2, G, *bounds))


def unmixing(count: int = 20_000) -> Workload:
    """Each pixel's shares of 12 similar spectra in 200 bands."""
    rng = np.random.default_rng(0)
    A = 0.5 + 0.02 * rng.normal(size=(200, 12)).cumsum(0)
    Y = rng.dirichlet([0.2] * 12, count) @ A.T + 0.005 * rng.normal(size=(count, 200))
    return _fits(A, Y, prox.simplex(), np.ones((1, 12)), [0] * 12 + [1], [np.inf] * 12 + [1])


def box(count: int = 4096) -> Workload:
    """Least squares on 60×30 in the unit box, with about half of the variables at a bound."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(60, 30))
    Y = rng.uniform(-0.5, 1.5, (count, 30)) @ A.T + rng.normal(size=(count, 60))
    return _fits(A, Y, prox.box(0.0, 1.0), np.zeros((0, 30)), [0] * 30, [1] * 30)


def dense(count: int = 256, n: int = 50, m: int = 160) -> Workload:
    """Random inequalities. Each member has its own linear term and limits."""
    rng = np.random.default_rng(0)
    B, G = rng.normal(size=(n, n)) / n**0.5, _single(rng.normal(size=(m, n)) / n**0.5)
    H = _single(B.T @ B + 0.1 * np.eye(n))
    q, h = _single(rng.normal(size=(count, n))), _single(rng.uniform(0.2, 1.2, (count, m)))

    def solve(tol: Any, shared: Any, own: Any) -> jc.Solution:
        (H, G), (q, h) = shared, own
        rows = prox.composed(prox.box(-np.inf, h), G)
        return jc.minimize(lambda x: x @ H @ x / 2 + q @ x, jnp.zeros_like(q), rows, tol=tol)

    upper = np.c_[np.full((count, n), np.inf), h]
    matrices = Matrices(H, q, np.zeros(count), G, np.full_like(upper, -np.inf), upper)
    return Workload(solve, (H, G), (q, h), matrices)


def control(by_scan: bool, count: int = 256, horizon: int = 20) -> Workload:
    """Two masses on springs are brought to rest by limited forces, within limits."""
    springs = np.array([[-2.0, 1.0], [1.0, -2.0]])
    flow = np.block(
        [[np.zeros((2, 2)), np.eye(2), np.zeros((2, 2))], [springs, 0 * springs, np.eye(2)]]
    )
    A, B = np.split(
        _single(scipy.linalg.expm(0.25 * np.r_[flow, np.zeros((2, 6))])[:4]), [4], axis=1
    )
    powers = [np.linalg.matrix_power(A, k) for k in range(horizon + 1)]
    free = np.concatenate(powers[1:])
    steps = range(horizon)
    forced = np.block([[powers[t - k] @ B * (k <= t) for k in steps] for t in steps])
    starts = _single(np.random.default_rng(0).uniform(-0.8, 0.8, (count, 4)))
    force, limit, price = 0.5, 1.6, 0.1

    def solve(tol: Any, shared: Any, start: Array) -> jc.Solution:
        def states(u: Array) -> Array:
            if not by_scan:
                return shared[0] @ start + shared[1] @ u

            def step(state: Array, push: Array) -> tuple[Array, Array]:
                return (shared[0] @ state + shared[1] @ push,) * 2

            return jax.lax.scan(step, start, u.reshape(horizon, 2))[1]

        def cost(u: Array) -> Array:
            return (jnp.sum(states(u) ** 2) + price * jnp.sum(u**2)) / 2

        limits = [prox.box(-force, force), prox.composed(prox.box(-limit, limit), states)]
        return jc.minimize(cost, jnp.zeros(2 * horizon, start.dtype), limits, tol=tol)

    drift, forces = starts @ free.T, np.full((count, 2 * horizon), force)
    H, constant = forced.T @ forced + price * np.eye(2 * horizon), np.sum(drift**2, 1) / 2
    bounds = np.c_[-forces, -limit - drift], np.c_[forces, limit - drift]
    matrices = Matrices(H, drift @ forced, constant, forced, *bounds)
    return Workload(solve, (A, B) if by_scan else (free, forced), starts, matrices)


def portfolios(count: int = 1024, n: int = 40, cost: float = 0.1) -> Workload:
    """Long-only, with a price on turnover. As matrices, v holds the purchases too."""
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(n, 3))
    risk = _single(factors @ factors.T + np.diag(rng.uniform(1, 5, n)))
    returns = _single(1 + 0.2 * rng.normal(size=(count, n)))
    held = _single(rng.dirichlet(np.ones(n), count))

    def solve(tol: Any, risk: Array, own: Any) -> jc.Solution:
        returns, held = own
        penalties = [prox.simplex(), prox.translate(prox.l1(cost), held)]
        start = jnp.zeros_like(held)
        return jc.minimize(lambda x: x @ risk @ x / 2 - returns @ x, start, penalties, tol=tol)

    # Σ|x − held| is twice the purchases, less the net change.
    H, q = scipy.linalg.block_diag(risk, 0 * risk), np.c_[-returns, np.full((count, n), 2 * cost)]
    G, one = np.block([[np.ones(n), np.zeros(n)], [np.eye(n), -np.eye(n)]]), np.ones((count, 1))
    lower = np.c_[np.zeros_like(q), one, np.full_like(held, -np.inf)]
    upper = np.c_[np.full_like(q, np.inf), one, held]
    matrices = Matrices(
        H, q, cost * (held.sum(1) - 1), G, lower, upper, lambda x: np.c_[x, np.maximum(x - held, 0)]
    )
    return Workload(solve, risk, (returns, held), matrices)


WORKLOADS: dict[str, Callable[..., Workload]] = {
    "unmixing": unmixing,
    "box": box,
    "dense QP": dense,
    "MPC, condensed": lambda *count: control(False, *count),
    "MPC, by scan": lambda *count: control(True, *count),
    "portfolios": portfolios,
}
