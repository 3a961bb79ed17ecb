"""The answers and gradients of every front door, against NumPy in float64.

Each door is posed as an L1 problem in (A, b, lam), so that one reference serves all. Its inputs
have one shape, so that one compilation does too.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import sparse
from numpy import ndarray

import jaxcomp as jc
from benchmarks import lasso_problems
from benchmarks.device.reference import LOGISTIC, POISSON, SQUARES, Family, Problems
from benchmarks.device.row import Bench, Result, Row

# The defaults of `lasso` and `glm`. An objective within tol puts x within about √tol, which is
# therefore the limit for derivatives.
TOL = {"float32": 1e-5, "float64": 1e-8}
PATH = np.array([4.0, 2.0, 1.0], np.float32)
MEMBERS = 32


def _alone(b: Any, lam: Any) -> tuple[Any, Any]:
    return b[None], lam[None]


def _batch(b: Any, lam: Any) -> tuple[Any, Any]:
    """b at many sizes, so that the members end at different times."""
    sizes = np.geomspace(0.25, 2, MEMBERS, dtype=np.float32)
    return sizes[:, None] * b, lam * np.ones_like(sizes)


def _path(b: Any, lam: Any) -> tuple[Any, Any]:
    return np.ones_like(PATH)[:, None] * b, lam * PATH


class Door(NamedTuple):
    """A way into jaxcomp.

    Attributes:
        solve: from A, rows of targets and a weight for each, to their solutions.
        members: those rows and weights, from one of each. It must be linear.
        is_glm: the loss is a mean, and has an intercept.
        exact_zeros: x shows its support. If not, derivatives are compared at the true solution.
    """

    solve: Callable[[Array, Array, Array], Any]
    shape: tuple[int, int]
    members: Callable[[Any, Any], tuple[Any, Any]] = _alone
    family: Family = SQUARES
    is_glm: bool = False
    exact_zeros: bool = True


def _lassos(A: Array, Y: Array, lams: Array, batching: str | None = None) -> Any:
    return jax.vmap(functools.partial(jc.lasso, A, batching=batching))(Y, lams)


def _sparse_lasso(A: Array, Y: Array, lams: Array) -> Any:
    return jc.lasso(sparse.BCOO.fromdense(A, nse=A.size), Y[0], lams[0])


def _logistic(A: Array, Y: Array, lams: Array) -> Any:
    return jc.glm(jc.losses.logistic, A, Y[0], jc.prox.l1(lams[0] / len(A)))


def _poisson_path(A: Array, Y: Array, lams: Array) -> Any:
    return jc.glm_path(jc.losses.poisson, A, Y[0], jc.prox.l1(), lams / len(A))


def _minimize(A: Array, b: Array, lam: Array) -> Any:
    def f(x: Array) -> Array:
        return jnp.sum((A @ x - b) ** 2) / 2

    return jc.minimize(f, jnp.zeros_like(A[0]), jc.prox.l1(lam))


def _sum(A: Array, Y: Array, lams: Array) -> Any:
    """The lasso in Kx, for an invertible K. Its x is then replaced by Kx."""

    def K(x: Array) -> Array:
        return x - jnp.roll(x, 1) / 2

    def f(x: Array) -> Array:
        return jnp.sum((A @ K(x) - Y[0]) ** 2) / 2

    solution = jc.minimize(f, jnp.zeros_like(A[0]), jc.prox.composed(jc.prox.l1(lams[0]), K))
    return solution.replace(x=K(solution.x))


WIDE, TALL = (64, 256), (128, 32)
DOORS = {
    "lasso": Door(lambda A, Y, lams: jc.lasso(A, Y[0], lams[0]), WIDE),
    "lasso, sparse": Door(_sparse_lasso, WIDE),
    # A CPU thus runs the accelerators' engine too.
    "lasso, wide batch": Door(functools.partial(_lassos, batching="wide"), WIDE, _batch),
    "lasso_path": Door(lambda A, Y, lams: jc.lasso_path(A, Y[0], lams), WIDE, _path),
    "glm, logistic": Door(_logistic, TALL, family=LOGISTIC, is_glm=True),
    "glm_path, Poisson": Door(_poisson_path, TALL, _path, POISSON, is_glm=True),
    "minimize": Door(lambda A, Y, lams: _minimize(A, Y[0], lams[0]), TALL),
    "minimize, batch": Door(jax.vmap(_minimize, (None, 0, 0)), TALL, _batch),
    "minimize, sum": Door(_sum, TALL, exact_zeros=False),
}


def inputs(door: Door) -> Iterator[tuple[str, ndarray, ndarray, float]]:
    """A name, A, b and lam."""
    (m, n), rng = door.shape, np.random.default_rng(0)

    def posed(A: ndarray, fraction: float = 0.05) -> tuple[ndarray, ndarray, float]:
        z = A[:, 3::5][:, :6] @ rng.normal(size=6)
        mean = door.family.mean(z / z.std())
        draws = {SQUARES: lambda: rng.normal(mean, 0.1), POISSON: lambda: rng.poisson(mean)}
        b = draws.get(door.family, lambda: rng.random(m) < mean)().astype(float)
        return A, b, fraction * abs((b - door.is_glm * b.mean()) @ A).max()

    gaussian = rng.normal(size=(m, n))
    yield "Gaussian", *posed(gaussian)
    yield "correlated", *posed(lasso_problems.correlated(m, n, 0.95, 1).A, 0.02)
    yield "A times 1e6", *posed(1e6 * gaussian)
    yield "A times 1e-6", *posed(1e-6 * gaussian)
    yield "columns from 0.01 to 100", *posed(gaussian * 10 ** rng.uniform(-2, 2, n), 0.001)
    repeated = np.hstack([gaussian[:, : n // 2 - 1], np.zeros((m, 1))] * 2)
    yield "repeated and zero columns", *posed(repeated)
    yield "lam above lam_max", *posed(gaussian, 3.0)


def _program(door: Door, A: Array, b: Array, lam: Array, weights: Array) -> Any:
    """The gradient of a weighted sum of the scores, and what else is to be judged."""

    def total(A: Array, b: Array, lam: Array) -> tuple[Array, Any]:
        solution = door.solve(A, *door.members(b, lam))
        x = solution.x.reshape(len(weights), -1)
        scores = jnp.matmul(x, A.T, precision="highest")
        if door.is_glm:
            x = jnp.hstack([x, solution.intercept.reshape(-1, 1)])
            scores += x[:, -1:]
        gap = getattr(solution, "gap", jnp.inf) * (len(A) if door.is_glm else 1)
        return jnp.sum(weights * scores), (x, solution.status, gap)

    return jax.grad(total, (0, 1, 2), has_aux=True)(A, b, lam)


def _problems(door: Door, A: ndarray, b: ndarray, lam: ndarray, intercept: float = 1) -> Problems:
    """The door's problems. With `intercept=0`, the change in them for a change of the data."""
    Y, lams = door.members(b, lam)
    weights = np.outer(lams, np.ones(A.shape[1]))
    if door.is_glm:
        A, weights = np.c_[A, np.full(len(A), intercept)], np.c_[weights, np.zeros(len(lams))]
    return Problems(door.family, A, Y, weights)


def _gradient_error(
    door: Door, data: list[ndarray], x: ndarray, weights: ndarray, gradients: list[ndarray]
) -> float:
    """The worst error along a change of A, of b and of lam, over the usual size of such a slope."""
    (A, b, lam), rng = data, np.random.default_rng(1)
    # Mixing the rows keeps the columns' units, and keeps repeated columns equal.
    mixed = rng.normal(size=(len(A), len(A))) @ A / np.sqrt(len(A))
    errors, sizes = [], []
    for k, direction in enumerate([mixed, rng.normal(size=len(b)), lam]):
        change = [direction if j == k else 0 * each for j, each in enumerate(data)]
        d = _problems(door, *change, intercept=0)
        scores = _problems(door, *data).score_change(x, d.A, d.Y, d.lam)
        errors.append(abs(np.sum(gradients[k] * direction) - np.sum(weights * scores)))
        sizes.append(np.linalg.norm(scores))
    # Scores are of size one, which stands in if nothing moves them.
    return float(np.max(errors) / (max(sizes) or 1.0))


def judge(door: Door, data: list[ndarray], weights: ndarray, output: Any, dtype: str) -> Result:
    """One input's errors, and the promises that they break. A NaN breaks any."""
    gradients, (x, status, gap) = jax.tree.map(lambda leaf: np.asarray(leaf, float), output)
    problems, tol = _problems(door, *data), TOL[dtype]
    best, null = problems.solve(), problems.null_value()
    excess = (problems.value(x) - problems.value(best)) / null
    slope = _gradient_error(door, data, x if door.exact_zeros else best, weights, gradients)
    statuses = sorted({jc.Status(int(code)).name for code in status.ravel()})
    kept = {
        "dtype": output[1][0].dtype == dtype,
        "/".join(statuses): statuses == ["CONVERGED"],
        "objective": np.all(excess <= tol),
        # The gap is a difference of sums as large as the null value, each rounded.
        "gap": np.all(excess <= gap / null + 8 * np.finfo(dtype).eps),
        "gradient": slope <= np.sqrt(tol),
    }
    broken = [promise for promise, holds in kept.items() if not holds]
    return {"objective": float(abs(excess).max()), "gradient": slope, "broken": broken}


def check(door: Door, dtype: str, bench: Bench) -> Result:
    """Run a door on each input, and on one with a NaN, which it must flag."""
    found, program = {}, None
    count = len(door.members(np.zeros(1), np.zeros(()))[1])
    weights = np.random.default_rng(2).normal(size=(count, door.shape[0])).astype(dtype)
    for name, *data in inputs(door):
        rounded = [np.asarray(each, dtype) for each in data]
        program = program or bench.compile(functools.partial(_program, door), *rounded, weights)
        exact = [each.astype(float) for each in rounded]
        found[name] = judge(door, exact, weights, program.call(*rounded, weights), dtype)
    assert program is not None
    failures = [f"{name}: {', '.join(r['broken'])}" for name, r in found.items() if r["broken"]]
    rounded[0][0, 0] = np.nan
    _, (_, status, _) = program.call(*rounded, weights)
    if np.any(np.asarray(status) != jc.Status.NON_FINITE):
        failures.append("a NaN in A is not NON_FINITE")
    result = {"inputs": found, "first": program.first}
    return result | ({"failure": "; ".join(failures)} if failures else {})


def rows() -> dict[str, Row]:
    """Each door in each dtype."""
    return {
        f"check {name}, {dtype}": Row(functools.partial(check, door, dtype), dtype)
        for dtype in TOL
        for name, door in DOORS.items()
    }
