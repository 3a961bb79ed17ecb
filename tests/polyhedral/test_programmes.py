"""Quadratic and linear programmes with known answers: statuses, values and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcomp as jc
from jaxcomp import prox
from tests.common import by_precision, on_platforms
from tests.polyhedral.programmes import KINDS, objective, stacked

pytestmark = on_platforms("cpu", "accelerator")
CLAIMS = jc.Status.CONVERGED, jc.Status.INFEASIBLE, jc.Status.NO_MINIMUM
COUNT = 256


def solve(B, q, G, lower, upper):
    def f(x):
        return jnp.sum(jnp.matmul(B, x) ** 2) / 2 + q @ x

    return jc.minimize(f, jnp.zeros_like(q), prox.composed(prox.box(lower, upper), G))


solve_all = jax.jit(jax.vmap(solve))


def padded(dtype, B, q, G, upper, n=8, m=16):
    """A small problem in the shapes of the random ones, whose program it then shares."""
    k, given = len(q), np.zeros((m, n))
    given[: len(G), :k] = G
    whole = np.diag(np.arange(n) >= k).astype(float)
    whole[: len(B), :k] = B
    limits = np.full(m, -np.inf), np.pad(np.array(upper, float), (0, m - len(G)))
    data = whole, np.pad(np.array(q, float), (0, n - k)), given, *limits
    batch = solve_all(*(np.stack([each] * COUNT).astype(dtype) for each in data))
    return jc.Status(int(batch.status[0])), np.asarray(batch.x)[0, :k], float(batch.value[0])


def test_no_verdict_is_false_and_few_are_missing(dtype):
    undecided = 0
    for kind in KINDS:
        problems = stacked(range(COUNT), kind)
        found = solve_all(*(each.astype(dtype) for each in problems[:5]))
        status, x = np.asarray(found.status), np.asarray(found.x, float)
        is_claim = np.isin(status, CLAIMS)
        np.testing.assert_array_equal(status[is_claim], problems.status[is_claim], kind)
        undecided += np.sum(~is_claim)

        is_near = np.isin(status, [jc.Status.CONVERGED, jc.Status.STALLED])
        assert np.all(problems.status[is_near] == jc.Status.CONVERGED), kind
        least, limit = objective(problems, problems.x), by_precision(dtype, 3e-5, 1e-9)
        for value in (objective(problems, x), np.asarray(found.value)):
            assert np.all((abs(value - least) <= limit * problems.size)[is_near]), kind
        z = np.einsum("bij,bj->bi", problems.G, x)
        sizes = np.einsum("bij,bj->bi", abs(problems.G), abs(x) + problems.units)
        excess = np.maximum(z - problems.upper, problems.lower - z)
        assert np.all((excess <= limit * sizes)[is_near]), kind
    assert undecided <= by_precision(dtype, 0.01, 0.001) * COUNT * len(KINDS)


def test_a_flat_direction_that_falls_has_no_minimum(dtype):
    assert padded(dtype, [[1, -3]], [-1, 0], [[1, -3]], [1])[0] == jc.Status.NO_MINIMUM


@pytest.mark.parametrize(
    ("q", "G", "h", "exponents", "least"),
    [
        (
            [10, -12, 16],
            [[1, 3, 4], [-1, 0, -4], [-4, 3, -4], [-1, -1, -1], [-3, 0, 0]],
            [-1, 4, 19, 8, 14],
            [-6, 11, 11],
            -52,
        ),
        (
            [-15, 31, -3],
            [[1, -4, -3], [-1, -3, -1], [3, -3, 4], [-3, 4, 4], [0, 0, -1]],
            [-8, -4, -40, 13, 6],
            [9, 1, -12],
            196,
        ),
    ],
)
def test_linear_programmes_in_mixed_units(q, G, h, exponents, least, dtype):
    c = 2.0 ** np.array(exponents)
    status, x, value = padded(dtype, np.zeros((0, 3)), q * c, G * c, h)
    assert status == jc.Status.CONVERGED
    assert_allclose([value, q * c @ x], least, by_precision(dtype, 1e-5, 1e-12))


@pytest.mark.slow
def test_derivatives_in_all_data_even_with_redundant_rows(dtype, rng):
    """G's columns and the limits are scaled whole, so that dependent rows stay so."""
    problems = [stacked(range(48), kind, spread=6) for kind in ("plain", "redundant")]
    B, q, G, lower, upper, _, units, *_ = map(np.concatenate, zip(*problems, strict=True))
    B = B + np.eye(8) * (np.sqrt(abs(q * units).max(axis=1))[:, None] / units)[:, None] / 4
    moves = [rng.normal(size=shape) for shape in (B.shape, q.shape, (len(q), 1, 8), (len(q), 1))]
    weights = rng.normal(size=q.shape) / units

    def outputs(t, dtype):
        b, c, columns, limits = (1 + t.reshape(-1, *[1] * (d.ndim - 1)) * dtype(d) for d in moves)
        ends = (
            jnp.where(np.isinf(a), dtype(a), dtype(np.nan_to_num(a, neginf=0)) * limits)
            for a in (lower, upper)
        )
        found = solve_all(dtype(B) * b, dtype(q) * c, dtype(G) * columns, *ends)
        return jnp.sum(dtype(weights) * found.x, axis=1)

    exact, h = jax.jit(lambda t: outputs(t, np.float64)), np.full(len(q), 1e-7)
    with jax.default_matmul_precision("highest"):
        expected = (exact(h) - exact(-h)) / (2 * h)
        found = jax.jit(jax.grad(lambda t: jnp.sum(outputs(t, dtype))))(dtype(0 * h))
    assert_allclose(found, expected, *[by_precision(dtype, 1e-2, 1e-5)] * 2)
