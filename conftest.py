"""Settings and fixtures shared by the tests and the doctests."""

import jax
import numpy as np
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
# The suite's time is nearly all compilation. This spares LLVM's share, and leaves XLA's own passes.
jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    """Each precision in turn. x64 stays on, so that a stray promotion to float64 shows."""
    return request.param


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """A process can map only so many compiled programs."""
    yield
    jax.clear_caches()
