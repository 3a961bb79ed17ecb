"""Settings and fixtures shared by the tests and the doctests."""

import collections
import gc
import os
import random

import jax
import jaxlib
import numpy as np
import pytest

from jaxcomp.core import control
from jaxcomp.linear_model.batching import rule
from jaxcomp.staging import lean, programs
from tests import coarse_arithmetic

# These need an environment of their own, in which `make test-compilers` runs them.
collect_ignore = ["tests/compilers"]

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
gc.set_threshold(200_000)  # Tracing makes millions of small objects.


def pytest_addoption(parser):
    parser.addoption("--cases", type=int, help="run at most so many cases of each test")
    parser.addoption("--device", action="store_true", help="run on JAX's default device")


def pytest_configure(config):
    if config.getoption("--device"):
        # Each worker would otherwise claim most of a GPU's memory.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        return
    os.environ["JAX_PLATFORMS"] = "cpu"  # For the programs that tests start.
    jax.config.update("jax_platforms", "cpu")
    # The suite's time is nearly all compilation, and these settings spare two thirds of it. On
    # newer releases, which CI also runs, the tests compile as users' programs do.
    if jaxlib.__version__.startswith("0.10."):
        jax.config.update("jax_disable_most_optimizations", True)
        os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
        os.environ["XLA_FLAGS"] = " ".join(
            [
                os.environ.get("XLA_FLAGS", ""),
                "--xla_cpu_use_fusion_emitters=false",
                "--xla_cpu_parallel_codegen_split_count=1",
            ]
        )


def beyond(cases, items):
    """What a fixed sample of each test's cases leaves out. The manual and releases stay whole."""
    grids = collections.defaultdict(list)
    for item in items:
        if not item.nodeid.startswith(("tests/test_manual.py", "tests/released/")):
            grids[item.nodeid.partition("[")[0]].append(item)
    for name, grid in grids.items():
        yield from random.Random(name).sample(grid, len(grid))[cases:]


@pytest.hookimpl(trylast=True)  # After `-m` has chosen.
def pytest_collection_modifyitems(config, items):
    if cases := config.getoption("--cases"):
        left_out = set(beyond(cases, items))
        config.hook.pytest_deselected(items=list(left_out))
        items[:] = [item for item in items if item not in left_out]
    # A file goes to one worker, so the longest go first.
    longest = "manual benchmarks commands interface sklearn own_units hard_cases sums minimize"
    items.sort(key=lambda item: item.path.stem.removeprefix("test_") not in longest.split())


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    """Each precision in turn. x64 stays on, so that a stray promotion to float64 shows."""
    return request.param


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(autouse=True, scope="session")
def _skip_meshes_beyond_the_devices(pytestconfig):
    """A CPU can pose as four devices, but one accelerator cannot."""

    def make_mesh(shape, *args, make=jax.make_mesh, **options):
        if np.prod(shape) > jax.device_count():
            pytest.skip(f"needs {np.prod(shape)} devices")
        return make(shape, *args, **options)

    with pytest.MonkeyPatch.context() as patch:
        if pytestconfig.getoption("--device"):
            patch.setattr(jax, "make_mesh", make_mesh)
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """A process can map only so many compiled programs."""
    yield
    jax.clear_caches()


@pytest.fixture(scope="module")
def platform(request):
    """Which side of every `on_platform` runs: "cpu" or "accelerator".

    The latter also computes as coarsely as a TPU does. "wide" is the same, with each single lasso
    solved as a batch of one.
    """

    def forget():
        jax.clear_caches()
        programs.compiled.cache_clear()

    with pytest.MonkeyPatch.context() as patch:
        if request.param != "cpu":
            patch.setattr(control, "on_platform", lambda _, other: control.vary_like(other()))
            patch.setattr(lean, "is_eager", lambda _: False)
            coarse_arithmetic.install(patch)
        if request.param == "wide":
            patch.setattr(rule, "_alone", rule._as_batch)
        forget()
        yield request.param
        forget()
