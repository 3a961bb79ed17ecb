"""The estimated cost of whole solves: jaxcomp's, jaxopt's, and that of a bare FISTA."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcomp as jc
from benchmarks import lasso
from benchmarks.accelerators.compilers import DEVICES, compile_for
from benchmarks.accelerators.cost import Cost, Program
from benchmarks.accelerators.replay import Replay
from benchmarks.lasso_problems import Workload
from benchmarks.lasso_solvers import jaxopt_lasso, over_batch

TARGET = lasso.TARGETS["float32"]
_MOST_STEPS = {"bare FISTA": 8000, "jaxopt": 3000}


@dataclasses.dataclass(frozen=True)
class Estimate:
    """One solver on one workload and device. Short of the gap, `cost` is a lower bound."""

    workload: str
    solver: str
    device: str
    cost: Cost
    gap: float


def program(replay: Replay, device: str, *args: Any) -> Program:
    """What the compiler for `device` makes of a function."""
    return Program(compile_for(device, replay.numbered, *args).as_text(), device)


def bare_steps(A: jax.Array, b: jax.Array, lam: Any, L: Any, state: Any, steps: int) -> Any:
    """FISTA with a fixed step and adaptive restart, at full precision, with no test for the end."""

    def step(state: Any, _: None) -> tuple[Any, None]:
        x, y, t = state
        r = b - jnp.matmul(A, y, precision="highest")
        v = y + jnp.matmul(r, A, precision="highest") / L
        new = v - jnp.clip(v, -lam / L, lam / L)
        t = jnp.where(jnp.sum((y - new) * (new - x)) > 0, 1, t)
        following = (1 + jnp.sqrt(1 + 4 * t**2)) / 2
        return (new, new + (t - 1) / following * (new - x), following), None

    with jax.named_scope("bare_steps"):
        return jax.lax.scan(step, state, length=steps)[0]


def jaxcomp(
    name: str, workload: Workload, devices: Sequence[str], gradient: bool = False
) -> Iterator[Estimate]:
    """With its defaults, and perhaps the gradient by A of a linear function of x."""
    front_door = jc.lasso_path if workload.kind == "path" else jc.lasso

    def one(A: jax.Array, signal: Any, lam: Any, tol: Any) -> jc.Solution:
        b, x0 = signal
        return front_door(A, b, lam, tol=tol, x0=x0)

    solve = over_batch(one, workload)

    def loss(*data: Any) -> tuple[jax.Array, jc.Solution]:
        solution = solve(*data)
        return jnp.sum(solution.x * jnp.cos(jnp.arange(solution.x.shape[-1]))), solution

    function = jax.grad(loss, has_aux=True) if gradient else lambda *data: (None, solve(*data))
    for device in devices:
        replay = Replay(function, device)
        for tol in (TARGET, TARGET / 2):  # Rounding x can put a gap just past the default `tol`.
            signals = workload.b, workload.x0
            data = (workload.A, signals, np.float32(workload.lam), np.float32(tol))
            (_, solution), counts = replay.run(*data)
            if workload.relative_gap(solution.x) <= TARGET:
                break
        cost = program(replay, device, *data).total(counts)
        solver = "jaxcomp with gradient" if gradient else "jaxcomp"
        yield Estimate(name, solver, device, cost, workload.relative_gap(solution.x))


def bare_fista(name: str, workload: Workload, devices: Sequence[str]) -> Iterator[Estimate]:
    """It is told L, and how many steps the slowest member needs, for nothing."""

    def advance(steps: int, *data: Any) -> Any:
        return _over_members(functools.partial(bare_steps, steps=steps), workload, 0)(*data)

    zeros = np.zeros((*workload.b.shape[:-1], workload.A.shape[-1]), np.float32)
    data, first = _with_lipschitz(workload), (zeros, zeros, zeros[..., 0] + 1)
    state, steps, gap, few = first, 0, np.inf, jax.jit(functools.partial(advance, 5))
    while gap > TARGET and steps < _MOST_STEPS["bare FISTA"]:
        for _ in range(1 + steps // 200):
            state, steps = few(*data, state), steps + 5
        gap = workload.relative_gap(state[0])
    for device in devices:
        replay = Replay(functools.partial(advance, steps), device)
        cost = program(replay, device, *data, first).total(np.array([steps]))
        yield Estimate(name, "bare FISTA", device, cost, gap)


def jaxopt(name: str, workload: Workload, devices: Sequence[str]) -> Iterator[Estimate]:
    """It too is told the steps, and L, since its line search fails in float32."""
    data = _with_lipschitz(workload)

    def attempt(steps: int) -> tuple[Replay, np.ndarray, float]:
        def one(A: jax.Array, b: jax.Array, lam: Any, L: Any, tol: Any) -> jax.Array:
            with jax.default_matmul_precision("highest"):
                return jaxopt_lasso(A, b, lam, tol, steps, L)

        # Nothing is rounded, so one run counts for both devices.
        replay = Replay(lambda *data: _over_members(one, workload, None)(*data, 0.0), DEVICES[0])
        x, counts = replay.run(*data)
        return replay, counts, workload.relative_gap(x)

    too_few, enough = 50, _MOST_STEPS["jaxopt"]
    replay, counts, gap = attempt(enough)
    while gap <= TARGET and enough > 1.1 * too_few:
        steps = round((too_few * enough) ** 0.5)
        if (shorter := attempt(steps))[2] <= TARGET:
            enough, (replay, counts, gap) = steps, shorter
        else:
            too_few = steps
    for device in devices:
        yield Estimate(name, "jaxopt", device, program(replay, device, *data).total(counts), gap)


def _with_lipschitz(workload: Workload) -> tuple[Any, ...]:
    L = np.linalg.norm(workload.A, 2, axis=(-2, -1)) ** 2
    return workload.A, workload.b, np.float32(workload.lam), L.astype(np.float32)


def _over_members(solve: Callable[..., Any], workload: Workload, last: int | None) -> Any:
    """`solve(A, b, lam, L, more)` for each member, where `more` has the batch axis `last`."""
    own = 0 if workload.A.ndim == 3 else None
    return jax.vmap(solve, (own, 0, None, own, last)) if workload.kind == "batch" else solve


SOLVERS: dict[str, Callable[[str, Workload, Sequence[str]], Iterator[Estimate]]] = {
    "jaxcomp": jaxcomp,
    "jaxcomp with gradient": functools.partial(jaxcomp, gradient=True),
    "bare FISTA": bare_fista,
    "jaxopt": jaxopt,
}
