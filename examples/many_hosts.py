"""One lasso whose rows are spread over processes. Each makes and holds only its own rows.

To try it on one machine, run these side by side:

    python examples/many_hosts.py --coordinator 127.0.0.1:9123 --processes 2 --process 0
    python examples/many_hosts.py --coordinator 127.0.0.1:9123 --processes 2 --process 1
"""

import argparse
import json

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import jaxcomp as jc

ROWS, COLUMNS, LAM = 200, 50, 20.0


def load_rows(process: int) -> tuple[np.ndarray, np.ndarray]:
    """Stands in for reading this process's part of a data set."""
    rng = np.random.default_rng(process)
    A = rng.normal(size=(ROWS, COLUMNS)).astype(np.float32)
    return A, A[:, 0] - 2 * A[:, 1] + rng.normal(size=ROWS).astype(np.float32)


def main() -> None:
    parser = argparse.ArgumentParser(description="Solve one lasso with several processes.")
    parser.add_argument("--coordinator", required=True, help="host:port of process 0")
    parser.add_argument("--processes", type=int, required=True)
    parser.add_argument("--process", type=int, required=True, help="this one's number, from 0")
    given = parser.parse_args()
    # Left to its defaults, JAX would listen on every interface and look for a cluster manager.
    jax.distributed.initialize(
        coordinator_address=given.coordinator,
        coordinator_bind_address=given.coordinator,
        num_processes=given.processes,
        process_id=given.process,
        cluster_detection_method="deactivate",
    )
    by_rows = NamedSharding(jax.make_mesh((jax.device_count(),), ("rows",)), PartitionSpec("rows"))
    A, b = (jax.make_array_from_process_local_data(by_rows, a) for a in load_rows(given.process))

    @jax.jit
    def solve(A: jax.Array, b: jax.Array) -> tuple[jax.Array, jc.LassoSolution]:
        def size(lam: jax.Array) -> tuple[jax.Array, jc.LassoSolution]:
            solution = jc.lasso(A, b, lam)
            return abs(solution.x).sum(), solution

        return jax.grad(size, has_aux=True)(LAM)

    slope, solution = solve(A, b)
    report = {
        "status": jc.Status(int(solution.status)).name,
        "rows": [sum(len(shard.data) for shard in A.addressable_shards), len(A)],
        "slope": float(slope),
        "x": np.asarray(solution.x).tolist(),
    }
    print(json.dumps(report))
    jax.distributed.shutdown()


if __name__ == "__main__":
    main()
