"""What a gradient through the lasso costs, and how right it is."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcomp as jc
from benchmarks import lasso, lasso_problems, timing
from benchmarks.lasso_problems import Workload
from benchmarks.lasso_solvers import SOLVERS, jaxopt_lasso, over_batch


def _jaxcomp_lasso(A: jax.Array, b: jax.Array, lam: Any, tol: Any) -> jax.Array:
    return jc.lasso(A, b, lam, tol=tol).x


def _weights(n: int) -> np.ndarray:
    """The loss is ⟨weights, x⟩, summed over a batch, so that its gradient needs a linear solve."""
    return np.random.default_rng(1).normal(size=n)


def _closed_form(workload: Workload) -> np.ndarray:
    """The gradient by lam, or for a batch by A, from the equations on the exact supports."""
    A, weights = workload.A, _weights(workload.A.shape[1])
    exact = np.asarray(over_batch(_jaxcomp_lasso, workload)(A, workload.b, workload.lam, 1e-13))
    if workload.relative_gap(exact) > 1e-12:
        raise RuntimeError("the reference solution is not exact")
    by_lam, by_matrix = 0.0, np.zeros_like(A)
    for b, x in zip(np.atleast_2d(workload.b), np.atleast_2d(exact), strict=True):
        S = np.flatnonzero(x)
        v = np.linalg.solve(A[:, S].T @ A[:, S], weights[S])
        by_lam -= v @ np.sign(x[S])
        by_matrix[:, S] += np.outer(b - A @ x, v) - np.outer(A[:, S] @ v, x[S])
    return by_matrix if workload.kind == "batch" else np.asarray(by_lam)


def _gradient(solve: Callable[..., jax.Array], workload: Workload, tol: float) -> Callable[[], Any]:
    def loss(A: jax.Array, b: jax.Array, lam: float) -> tuple[jax.Array, jax.Array]:
        x = over_batch(solve, workload)(A, b, lam, tol)
        return jnp.sum(x @ _weights(A.shape[1])), x

    by = 0 if workload.kind == "batch" else 2
    function = jax.jit(jax.value_and_grad(loss, by, has_aux=True))
    A, b = jnp.asarray(workload.A), jnp.asarray(workload.b)
    return lambda: function(A, b, workload.lam)


def _measure(name: str, workload: Workload, with_jaxopt: bool) -> Iterator[timing.Record]:
    expected = _closed_form(workload)
    solvers = {"jaxcomp": _jaxcomp_lasso} | ({"jaxopt": jaxopt_lasso} if with_jaxopt else {})
    for solver, solve in solvers.items():
        alone = lasso.measure(name, workload, solver)
        differentiate = _gradient(solve, workload, alone.tolerance)
        timed = timing.time_call(differentiate, budget=1.0)
        if solver == "jaxcomp":  # In alternation, so that a busy machine slows both alike.
            calls = (
                functools.partial(SOLVERS[solver][1](workload), alone.tolerance),
                differentiate,
            )
            rounds = [[timing.time_call(call, 0.1).best for call in calls] for _ in range(6)]
            plain, both = np.min(rounds, axis=0).tolist()
            alone, timed = dataclasses.replace(alone, seconds=plain), timed._replace(best=both)
        (_, x), gradient = timed.result
        error = np.linalg.norm(gradient - expected) / np.linalg.norm(expected)
        yield dataclasses.replace(alone, solver=f"{solver} solve", details={})
        yield dataclasses.replace(
            alone,
            solver=f"{solver} value and gradient",
            seconds=timed.best,
            first_seconds=timed.first,
            error=workload.relative_gap(x),
            details={"gradient_error": float(error)},
        )


def run(
    data: Path | None, quick: bool = False, solvers: Sequence[str] = ()
) -> Iterator[timing.Record]:
    """By lam on single problems, and by the dictionary on a batch, in float64."""
    for name, make in lasso_problems.catalogue(data, quick).items():
        if quick or name in ("S1", "S3", "B1"):
            workload = make()
            wanted = not solvers or "jaxopt" in solvers
            with_jaxopt = wanted and workload.kind == "single" and timing.is_installed("jaxopt")
            with jax.enable_x64():
                records = list(_measure(name, workload, with_jaxopt))
            yield from records
