"""XLA's compilers for a TPU v5e and an H100, which run without the hardware."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

DEVICES = ("TPU v5e", "H100")

# Without these, libtpu asks a cloud metadata service what it is running on. They must be in the
# environment before JAX is imported.
OFFLINE = {
    "JAX_PLATFORMS": "cpu",
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
}

H100_BANDWIDTH = 3_352_320_000_000  # bytes a second
_H100 = f"""
platform_name: "CUDA"
device_description_str: "NVIDIA H100"
dnn_version_info {{ major: 9 minor: 7 }}
runtime_version {{ major: 13 }}
gpu_device_info {{
  cuda_compute_capability {{ major: 9 }}
  core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472 l2_cache_size: 52428800
  memory_bandwidth: {H100_BANDWIDTH} device_memory_size: 85000000000
}}
"""


@functools.cache
def chips(device: str) -> list[Any]:
    """Descriptions of chips, which a program can be compiled for but not run on."""
    if missing := [name for name, value in OFFLINE.items() if os.environ.get(name) != value]:
        raise RuntimeError(f"{', '.join(missing)} must be set as in `make estimates`")
    from jax.experimental.topologies import get_topology_desc

    if device == "H100":
        return get_topology_desc(platform="cuda", target_config=_H100, topology="1x1x1").devices
    return get_topology_desc("v5e:2x2", "tpu").devices


def compile_for(device: str, function: Callable[..., Any], *args: Any) -> jax.stages.Compiled:
    """`function` compiled for one chip, with arguments of the types of `args`."""
    sharding = jax.sharding.make_single_device_sharding(chips(device)[0])

    def described(array: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(np.shape(array), jax.typeof(array).dtype, sharding=sharding)

    return jax.jit(function).lower(*jax.tree.map(described, args)).compile()
