"""What is sent to a GPU or a TPU, read from programs lowered without one."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse

import jaxcomp as jc
from jaxcomp.linear_model.inner import blocks
from jaxcomp.linear_model.inner.work import Work
from jaxcomp.linear_model.model.base import Iterate, Quadratic
from jaxcomp.linear_model.model.penalty import BlockPenalty
from jaxcomp.operators.dense import Dense
from tests.common import METHOD_NAMES, least_squares, make_method, reference_lasso, regression

A, b = (array.astype(np.float32) for array in regression(300, 1200))
LAM = np.float32(0.1)


def by_method(name, A, b, lam):
    x0, method = jnp.zeros(A.shape[1], A.dtype), make_method(name)
    return jc.minimize(least_squares, x0, jc.prox.l1(lam), args=(A, b), method=method)


def batch(A, b, lam, **options):
    solve = functools.partial(jc.lasso, **options)
    return jax.vmap(solve, (None, 0, None))(A, jnp.stack([b] * 7), lam)


SOLVES = {name: functools.partial(by_method, name) for name in METHOD_NAMES} | {
    "lasso": jc.lasso,
    "batch": batch,
    "path": lambda A, b, lam: jc.lasso_path(A, b, num=5, l2=lam),
    "sparse": lambda A, b, lam: jc.lasso(sparse.BCOO.fromdense(A, nse=40_000), b, lam),
}


def lower(function, platforms):
    return jax.export.export(jax.jit(function), platforms=platforms)(A, b, LAM).mlir_module()


@pytest.mark.parametrize("name", SOLVES)
def test_a_solve_and_its_gradient_suit_accelerators(name):
    gradient = jax.value_and_grad(lambda *data: SOLVES[name](*data).x.sum(), (0, 1, 2))
    with jax.enable_x64(False):
        program = lower(gradient, ["cuda", "tpu"])
    assert not re.search("callback|lapack|xla_cpu_small_call", program)
    assert max(map(len, re.findall(r"dense<[^>]*>", program))) < 1000
    products = re.findall(r"stablehlo\.dot_general.*", program)
    assert name == "sparse" or products
    # Only the lasso's steps may be rounded. The tests on the accelerator's side round them all.
    coarse = [product for product in products if "precision = [HIGHEST, HIGHEST]" not in product]
    assert bool(coarse) == (name in ("lasso", "batch", "path")) and (
        name == "sparse" or coarse != products
    )


@pytest.mark.parametrize("name", ["Panoc", "Accelerated", "batch", "path"])
def test_float32_stays_float32_with_x64_on(name):
    """Python's own floats arrive as float64 scalars, and are converted."""
    gradient = jax.value_and_grad(lambda *data: SOLVES[name](*data).x.sum(), (0, 1, 2))
    assert not re.search(r"\dxf64>", lower(gradient, ["cuda"]))


def test_the_platform_picks_the_batching_strategy():
    def is_wide(program):
        products = re.findall(r"dot_general.*: \((.*)\) ->", program)
        return any("<7x1200x" in operands and "<300x1200x" in operands for operands in products)

    codes = lambda *data, **options: batch(*data, **options).x  # noqa: E731
    assert is_wide(lower(codes, ["cuda"])) and is_wide(lower(codes, ["tpu"]))
    assert not is_wide(lower(codes, ["cpu"]))
    assert is_wide(lower(functools.partial(codes, batching="wide"), ["cpu"]))
    assert not is_wide(lower(functools.partial(codes, batching="sequential"), ["cuda"]))


def test_precision_inside_f_can_be_left_to_jax():
    def solve(A, b, lam):
        x0 = jnp.zeros(A.shape[1], A.dtype)
        return jc.minimize(least_squares, x0, args=(A, b), method=jc.Fista(), precision=None).x

    assert "HIGHEST" not in lower(solve, ["cuda"])


@pytest.mark.parametrize("name", ["lasso", "Fista"])
def test_an_exported_solve_survives_serialisation(name):
    data = (*regression(), 0.1)
    exported = jax.export.export(jax.jit(SOLVES[name]), platforms=["cpu", "cuda", "tpu"])(*data)
    solution = jax.export.deserialize(exported.serialize()).call(*data)
    assert isinstance(solution, jc.Solution) and solution.converged
    np.testing.assert_allclose(solution.x, reference_lasso(*data), atol=1e-6)


def test_the_cost_model_matches_xla():
    """A step of FISTA is two products with A: 4mn operations on twice its bytes."""

    def block(A, b, norms):
        lasso = Quadratic(Dense(A), norms, BlockPenalty(LAM, LAM, False, None, None), b)
        point = Iterate(norms, b, norms)
        work = Work(0, 99, jc.Counts.zero(), None, LAM)
        return blocks.block(lasso, point, blocks.Momentum.none(point), LAM, LAM, work).x

    m, n = 4000, 10_000
    shapes = [jax.ShapeDtypeStruct(shape, np.float32) for shape in [(m, n), (m,), (n,)]]
    # It counts a loop's body once, and that holds two steps.
    cost = jax.jit(block).lower(*shapes).compile().cost_analysis()
    assert cost["flops"] / 2 == pytest.approx(4 * m * n, rel=0.02)
    assert cost["bytes accessed"] / 2 == pytest.approx(2 * 4 * m * n, rel=0.02)
