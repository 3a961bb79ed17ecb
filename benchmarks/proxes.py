"""One jitted prox of a million standard normal entries, in float32."""

import functools
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from benchmarks import results, timing
from jaxcomp import prox


def rows(data: Path | None, quick: bool) -> Iterator[results.Row]:
    """One penalty for each way of computing a prox."""
    n, rng = 10**3 if quick else 10**6, np.random.default_rng(0)
    v, normal = jax.device_put(np.float32([rng.normal(size=n), rng.uniform(0.5, 1, n)]))
    penalties = {
        "`l1`": prox.l1(1.0),
        "`box`": prox.box(0.0, 1.0),
        "`l2`": prox.l2(1.0),
        "`hyperplane`": prox.hyperplane(normal, 1.0),
        "`group_lasso`, groups of ten": prox.group_lasso(1.0, np.arange(n) // 10),
        "`simplex`": prox.simplex(),
        "`l1_ball`, radius n/10": prox.l1_ball(n / 10),
        "`box_section`": prox.box_section(0.0, 1.0, normal, n / 1000),
        "`total_variation`": prox.total_variation(1.0),
        "`sorted_l1`": prox.sorted_l1(np.linspace(1, 0, n, dtype=np.float32)),
    }
    run = jax.jit(lambda penalty, v: penalty.prox(v, 1.0))
    for name, penalty in list(penalties.items())[: 1 if quick else None]:
        call = functools.partial(run, jax.device_put(penalty), v)
        timing.time_once(call)
        yield {"penalty": name, "ms": 1000 * timing.best_time(call)}
