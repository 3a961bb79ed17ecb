"""What a gradient through the lasso costs, and how right it is."""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcomp as jc
from benchmarks import lasso, lasso_problems, timing
from benchmarks.lasso_problems import Workload
from benchmarks.lasso_solvers import jaxopt_lasso, over_batch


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


def _entries(workload: Workload, with_jaxopt: bool) -> Iterator[timing.Entry]:
    """Each answer is x and a gradient, which a plain solve lacks."""
    A, b = jnp.asarray(workload.A), jnp.asarray(workload.b)
    expected = _closed_form(workload)

    def details(answer: Any) -> dict[str, float]:
        return {"error": float(np.linalg.norm(answer[1] - expected) / np.linalg.norm(expected))}

    def differentiated(solve: Callable[..., jax.Array]) -> timing.Solve:
        def loss(A: jax.Array, b: jax.Array, lam: float, tol: float) -> tuple[jax.Array, jax.Array]:
            x = over_batch(solve, workload)(A, b, lam, tol)
            return jnp.sum(x @ _weights(A.shape[1])), x

        function = jax.jit(jax.grad(loss, 0 if workload.kind == "batch" else 2, has_aux=True))
        return lambda tol: function(A, b, workload.lam, tol)[::-1]

    plain = lasso.entry("jaxcomp", workload)
    yield plain._replace(solve=lambda tol: (plain.solve(tol), None))
    for name, solve in [("jaxcomp", _jaxcomp_lasso), ("jaxopt", jaxopt_lasso)][: 1 + with_jaxopt]:
        entry = lasso.entry(name, workload)
        yield entry._replace(
            solver=f"{name} (gradient)", solve=differentiated(solve), details=details
        )


def contests(data: Path | None, quick: bool) -> Iterator[timing.Contest]:
    """By lam on single problems, and by the dictionary on a batch, in float64."""
    for name, make in lasso_problems.catalogue(data, quick).items():
        if name in ("S1", "S3", "B1", "S1 (small)"):
            workload = make()
            with_jaxopt = workload.kind == "single" and timing.is_installed("jaxopt")
            error = functools.partial(lambda work, answer: work.relative_gap(answer[0]), workload)
            yield timing.Contest(
                name, _entries(workload, with_jaxopt), error, lasso.TARGETS["float64"]
            )
