"""The first call of each front door on a 50×200 problem, each in a process of its own."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax

from benchmarks import results

_SETUP = """
import time, jax, jax.numpy as jnp, numpy as np, jaxcomp as jc
rng = np.random.default_rng(0)
A, b, B = (jax.device_put(np.float32(rng.normal(size=s))) for s in [(50, 200), 50, (100, 50)])
zeros, labels, C = np.zeros(200, "f"), np.asarray(b) > 0, np.float32([[1, 1, 0, 0], [0, 1, 1, 1]])
f = lambda x, A, b: jnp.sum((A @ x - b) ** 2) / 2
dual = lambda u, v: jnp.sum((v - u @ C) ** 2) / 2 + jnp.sum(u)
project = lambda v, t: v - jc.minimize(dual, zeros[:2], jc.prox.non_negative(), args=(v,)).x @ C
polytope, jitted = jc.prox.custom(lambda x: 0.0, project), jax.jit(jc.lasso)
near = lambda x: jnp.sum((x - np.arange(4.0)) ** 2)
logistic = lambda A: jc.glm(jc.losses.logistic, A, labels, jc.prox.l1(0.05))
coding = lambda A: jnp.sum(jax.vmap(jc.lasso, (None, 0, None))(A, B, 1.0).x ** 2)
jitted_glm, training_step = jax.jit(logistic), jax.jit(jax.grad(coding))
times = []
for _ in range(21):
    start = time.perf_counter()
    jax.block_until_ready({call})
    times.append(time.perf_counter() - start)
print(times[0], min(times[1:]))
"""
CALLS = {
    "`lasso`": "jc.lasso(A, b, 1.0)",
    "`lasso` under `jit`": "jitted(A, b, 1.0)",
    "a batch of 100": "jax.vmap(jc.lasso, (None, 0, None))(A, B, 1.0)",
    "a gradient": "jax.grad(lambda lam: jc.lasso(A, b, lam).x[0])(1.0)",
    "a training step: a batch's gradient under `jit`": "training_step(A)",
    "`glm`, logistic": "logistic(A)",
    "`glm` under `jit`": "jitted_glm(A)",
    "`minimize`": "jc.minimize(f, zeros, jc.prox.l1(1.0), args=(A, b))",
    "a prox that is a solve": "jc.minimize(near, zeros[:4], polytope)",
}


def measure(call: str, cache: str) -> list[float]:
    """The seconds of the first call and of the best later one."""
    command = [sys.executable, "-c", _SETUP.format(call=call)]
    # This process may hold most of a GPU's memory.
    variables = {"JAX_COMPILATION_CACHE_DIR": cache, "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    output = subprocess.check_output(command, env=os.environ | variables, text=True)
    return [float(word) for word in output.split()]


def rows(data: Path | None, quick: bool) -> Iterator[results.Row]:
    """Each call in a new process, and then in another that finds the program on disk."""
    if jax.default_backend() == "tpu":  # A TPU serves one process at a time.
        return
    for name, call in list(CALLS.items())[: 1 if quick else None]:
        with tempfile.TemporaryDirectory() as cache:
            cold, again = (measure(call, cache) for _ in range(2))
        warm = 1000 * min(cold[1], again[1])
        yield {"call": name, "first, s": cold[0], "with the cache, s": again[0], "warm, ms": warm}
