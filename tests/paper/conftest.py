import jax
import pytest


@pytest.fixture(autouse=True, scope="package")
def _release_compiled_programs():
    """These modules share their programs, and are too small to repay the optimiser's time."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
    jax.clear_caches()
