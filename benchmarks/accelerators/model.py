"""The estimated cost of whole solves: jaxcomp's, jaxopt's, and that of a bare FISTA."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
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
_MOST_STEPS = {"bare FISTA": 8000, "jaxopt": 1000}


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


def jaxcomp(name: str, workload: Workload, gradient: bool = False) -> Iterator[Estimate]:
    """With its defaults, and perhaps the gradient by A of a linear function of x."""
    front_door = jc.lasso_path if workload.kind == "path" else jc.lasso
    solve = over_batch(lambda A, b, lam, _: front_door(A, b, lam), workload)

    def loss(*data: Any) -> tuple[jax.Array, jc.Solution]:
        solution = solve(*data, None)
        return jnp.sum(solution.x * jnp.cos(jnp.arange(solution.x.shape[-1]))), solution

    function = jax.grad(loss, has_aux=True) if gradient else loss
    data = (workload.A, workload.b, np.float32(workload.lam))
    for device in DEVICES:
        replay = Replay(function if gradient else lambda *data: (None, solve(*data, None)), device)
        (_, solution), counts = replay.run(*data)
        cost = program(replay, device, *data).total(counts)
        solver = "jaxcomp with gradient" if gradient else "jaxcomp"
        yield Estimate(name, solver, device, cost, workload.relative_gap(solution.x))


def bare_fista(name: str, workload: Workload) -> Iterator[Estimate]:
    """It is told L, and how many steps the slowest member needs, for nothing."""
    A, b = workload.A, workload.b
    L = (np.linalg.norm(A, 2, axis=(-2, -1)) ** 2).astype(np.float32)
    own = 0 if A.ndim == 3 else None

    def advance(steps: int, *data: Any) -> Any:
        one = functools.partial(bare_steps, steps=steps)
        return (jax.vmap(one, (own, 0, None, own, 0)) if b.ndim == 2 else one)(*data)

    zeros = np.zeros((*b.shape[:-1], A.shape[-1]), np.float32)
    data, first = (A, b, np.float32(workload.lam), L), (zeros, zeros, zeros[..., 0] + 1)
    state, steps, gap, few = first, 0, np.inf, jax.jit(functools.partial(advance, 5))
    while gap > TARGET and steps < _MOST_STEPS["bare FISTA"]:
        for _ in range(1 + steps // 200):
            state, steps = few(*data, state), steps + 5
        gap = workload.relative_gap(state[0])
    for device in DEVICES:
        replay = Replay(functools.partial(advance, steps), device)
        cost = program(replay, device, *data, first).total(np.array([steps]))
        yield Estimate(name, "bare FISTA", device, cost, gap)


def jaxopt(name: str, workload: Workload) -> Iterator[Estimate]:
    """At full precision, which the gap needs, and the loosest tolerance that reaches it."""

    def solve(*data: Any) -> jax.Array:
        with jax.default_matmul_precision("highest"):
            return over_batch(lambda *p: jaxopt_lasso(*p, _MOST_STEPS["jaxopt"]), workload)(*data)

    replay = Replay(solve, DEVICES[0])  # Nothing is rounded, so one run counts for both devices.
    for tol in 10.0 ** -np.arange(4.5, 8, 0.5):
        data = (workload.A, workload.b, np.float32(workload.lam), np.float32(tol))
        x, counts = replay.run(*data)
        gap = workload.relative_gap(x)
        if gap <= TARGET or counts[0] >= _MOST_STEPS["jaxopt"] - 1:
            break
    for device in DEVICES:
        yield Estimate(name, "jaxopt", device, program(replay, device, *data).total(counts), gap)


SOLVERS: dict[str, Callable[[str, Workload], Iterator[Estimate]]] = {
    "jaxcomp": jaxcomp,
    "jaxcomp with gradient": functools.partial(jaxcomp, gradient=True),
    "bare FISTA": bare_fista,
    "jaxopt": jaxopt,
}
