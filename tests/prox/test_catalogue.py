"""What every penalty promises, checked on all of them."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from jax.sharding import PartitionSpec
from numpy.testing import assert_allclose

from jaxcomp import prox
from tests.prox.catalogue import CASES, conic_prox, quick_jit

BATCH = 24


@pytest.fixture(params=CASES, ids=lambda case: case.name)
def case(request):
    return request.param


def prox_and_value(case, params, v, step):
    penalty = case.make(*params)
    x = penalty.prox(v, step)
    return x, penalty.value(x), penalty.value(v), penalty.is_valid()


@functools.cache
def compiled(case, optimised):
    batched = jax.vmap(functools.partial(prox_and_value, case), (None, 0, 0))
    return (jax.jit if optimised else quick_jit)(batched)


def run(case, v, step):
    """x, Ψ(x) and Ψ(v) for a batch. The parameters stay in float64 whatever v is."""
    step = np.asarray(step, float) if np.ndim(step) else np.full(BATCH, float(step))
    x, at_x, at_v, valid = compiled(case, v.dtype == np.float32)(case.params, v, step)
    assert x.dtype == v.dtype and at_x.dtype == v.real.dtype and np.all(valid)
    return np.asarray(x), np.asarray(at_x), np.asarray(at_v)


def points(case, rng, dtype=np.float64):
    """Small, large and tied inputs, after the case's delicate ones."""
    v = rng.normal(size=(BATCH, *case.shape))
    v = (v.T * np.resize([2.0, 0.2, 1.0, 5.0], BATCH)).T
    v[-4:] = np.round(v[-4:])
    for index, point in enumerate(case.delicate):
        v[index] = point
    return v.astype(dtype)


def pairwise_inner(a, b):
    """Re⟨aᵢ, bᵢⱼ⟩, where `a` has one or two batch axes."""
    return np.real(np.conj(a) * b).reshape(BATCH, BATCH, -1).sum(-1)


def assert_optimal(v, step, x, value, tolerance):
    """(v − x)/step must be a subgradient at x, as judged at the batch's other results."""
    assert np.all(np.isfinite(value))
    slope = (v - x) / step
    linear = value[:, None] + pairwise_inner(slope[:, None], x[None] - x[:, None])
    assert np.all(value[None] >= linear - tolerance)


def test_catalogue_is_complete():
    """It is for convex penalties with a prox. The others have tests of their own."""
    others = {"mcp", "scad", "log_sum", "l0_ball", "composed", "image_variation", "trend_filter"}
    assert {case.name.split("-")[0] for case in CASES} == set(prox.__all__) - {"Penalty", *others}


@pytest.mark.slow
def test_agrees_with_a_conic_solver(case, rng):
    v = points(case, rng)
    steps = np.resize([1.0, 0.3, 2.5], BATCH)
    x, value, _ = run(case, v, steps)
    for index in (0, 8, 10, BATCH - 1):
        expected, cost = conic_prox(case, v[index], steps[index])
        assert_allclose(x[index], expected, atol=1e-7)
        assert_allclose(value[index], cost, atol=1e-6)


def test_is_optimal_for_its_own_value(case, rng, dtype):
    v = points(case, rng, dtype)
    x, value, at_v = run(case, v, 0.7)
    assert_optimal(v, 0.7, x, value, 2000 * np.finfo(dtype).eps)
    # Outside the domain the value must be infinite, or v itself would beat x.
    distance = ((x - v) ** 2).reshape(BATCH, -1).sum(1)
    assert np.all(at_v >= value + distance / 0.7 - 2000 * np.finfo(dtype).eps)


def test_is_firmly_non_expansive(case, rng):
    v = points(case, rng)
    x, _, _ = run(case, v, 0.7)
    dx, dv = x[None] - x[:, None], v[None] - v[:, None]
    assert np.all(pairwise_inner(dx, dx) <= pairwise_inner(dx, dv) + 1e-11)


@pytest.mark.parametrize("step", [1e-30, 1e-6, 1.0, 1e6, 1e30])
def test_float32_holds_at_every_scale(case, rng, step):
    sizes = np.repeat([1e-25, 1e-6, 1.0, 1e3, 1e8, 1e17], BATCH // 6)
    v = (rng.normal(size=(BATCH, *case.shape)).T * sizes).T.astype(np.float32)
    v[::4].T[...] = sizes[::4]
    x, value, _ = run(case, v, step)
    expected, expected_value, _ = run(case, v.astype(float), step)
    assert np.all(np.isfinite(expected_value))
    assert np.all(np.isfinite(value) | (abs(expected_value) > 1e37))
    scale = np.maximum(abs(v), abs(expected)).reshape(BATCH, -1).max(1) + 1
    assert np.all(abs(x - expected).reshape(BATCH, -1).max(1) <= 4e-6 * scale)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_non_finite_member_neither_hangs_nor_spoils_a_batch(case, rng, dtype, bad):
    v, steps = points(case, rng, dtype), np.ones(BATCH)
    clean, _, _ = run(case, v, steps)
    v[0], v[1].flat[1], steps[2] = bad, bad, abs(bad)
    x, _, _ = run(case, v, steps)
    assert np.array_equal(x[3:], clean[3:])
    if np.isnan(bad):
        assert np.isnan(x[0]).any() and np.isnan(x[1]).any()


@pytest.mark.slow
def test_metric_is_honoured_or_refused_by_name(case, rng):
    v = points(case, rng)
    step = np.exp(rng.normal(size=case.shape))
    if not case.metric:
        with pytest.raises(ValueError, match=case.name.split("-")[0] + " refuses a metric"):
            jax.eval_shape(functools.partial(prox_and_value, case), case.params, v[0], step)
        return
    x, value, _ = run(case, v, np.broadcast_to(step, v.shape))
    assert_optimal(v, step, x, value, 1e-11)
    assert_allclose(x[8], conic_prox(case, v[8], step)[0], atol=1e-7)


@pytest.mark.parametrize(
    "case", [c for c in CASES if c.name not in ("custom", "from_projection")], ids=lambda c: c.name
)
@pytest.mark.slow
def test_complex_input_is_solved_or_refused(case, rng):
    v = (points(case, rng) + 1j * points(case, rng)).astype(np.complex64)
    if not case.complex:
        with pytest.raises(TypeError, match="x must be real"):
            jax.eval_shape(functools.partial(prox_and_value, case), case.params, v[0], 1.0)
        return
    x, value, _ = run(case, v, 0.7)
    assert_optimal(v, 0.7, x, value, 4000 * np.finfo(np.float32).eps)


@pytest.mark.slow
def test_derivatives_match_finite_differences(case, rng):
    """Forward, reverse and second derivatives of the prox and of the value at its result."""
    flat, unravel = ravel_pytree((np.zeros(case.shape), 1.0, case.params))
    flat, size, weights = np.asarray(flat), np.prod(case.shape), rng.normal(size=case.shape)

    def output(z):
        v, step, params = unravel(z)
        x, value, _, _ = prox_and_value(case, params, v, step)
        return jnp.sum(weights * x) + value, x

    @quick_jit
    @functools.partial(jax.vmap, in_axes=(0, None))
    def derivatives(z, direction):
        return jax.jvp(jax.value_and_grad(output, has_aux=True), (z,), (direction,))

    v = points(case, rng)[: len(case.delicate) + 6]
    z = np.tile(flat, (len(v), 1))
    z[:, :size] = v.reshape(len(v), -1)
    # Zero and infinite parameters are on the edge of what is allowed, so they stay put.
    direction = rng.normal(size=len(flat)) * ((np.arange(len(flat)) < size) | (flat != 0))
    direction[np.isinf(flat)] = 0
    h = 1e-6
    ((value, _), gradient), exact = derivatives(z, direction)
    ahead, behind = (derivatives(z + sign * h * direction, direction)[0] for sign in (1, -1))
    (slope, dx), curvature = jax.tree.map(lambda a, b: np.subtract(a, b) / (2 * h), ahead, behind)
    assert np.all(np.isfinite(value)) and np.all(np.isfinite(exact[1]))
    assert_allclose(exact[0][1], dx, atol=1e-7, rtol=1e-6)
    assert_allclose(np.asarray(gradient) @ direction, slope, atol=1e-7, rtol=1e-6)
    moving = direction != 0
    assert_allclose(np.asarray(exact[1])[:, moving], curvature[:, moving], atol=1e-6, rtol=1e-5)


def test_lowers_for_accelerators_in_full_float32_precision(case):
    def program(params, v):
        return jax.value_and_grad(lambda v: prox_and_value(case, params, v, 1.0)[0].sum())(v)

    with jax.enable_x64(False):
        export = jax.export.export(jax.jit(program), platforms=["cuda", "tpu"])
        text = export(case.params, np.ones(case.shape, np.float32)).mlir_module()
    assert "callback" not in text
    assert all("HIGHEST" in line for line in re.findall(r"stablehlo\.dot_general.*", text))


def test_traces_inside_shard_map(case):
    mesh = jax.make_mesh((1,), ("batch",), (jax.sharding.AxisType.Auto,))

    @jax.shard_map(mesh=mesh, in_specs=PartitionSpec("batch"), out_specs=PartitionSpec("batch"))
    def program(v):
        x, value, _, _ = prox_and_value(case, params, v[0], np.float32(1))
        return x[None], value[None]

    params = jax.tree.map(np.float32, case.params)
    with jax.numpy_rank_promotion("raise"):
        traced = jax.make_jaxpr(program)(np.ones((1, *case.shape), np.float32))
    assert [each.dtype for each in traced.out_avals] == [np.float32, np.float32]
