"""Every penalty under the measured metric and Newton steps, beside a conic solver."""

import itertools

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcomp as jc
from tests.common import by_precision, status_of
from tests.prox.catalogue import CASES, conic_solve

# Each pair costs a compilation, so the penalties take turns. Both use the same Newton step.
RUNS = [(None, np.float32), (jc.ProxNewton(), np.float64)]


def squares(x, A, b):
    return jnp.sum((A @ x.ravel() - b) ** 2) / 2


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_the_coarse_metric_is_one_that_the_prox_takes(case, rng):
    penalty, v = case.make(*case.params), 2 * rng.normal(size=case.shape)
    diagonal = 10 ** rng.uniform(-1, 1, case.shape)
    coarse = np.asarray(penalty.coarsen(jnp.asarray(diagonal)))
    assert np.all(coarse >= diagonal) and coarse.max() == diagonal.max()
    weights = np.broadcast_to(coarse, case.shape) ** 0.5
    expected, _ = conic_solve(case, lambda x: cp.sum_squares(cp.multiply(x - v, weights)) / 2)
    np.testing.assert_allclose(penalty.prox(v, 1 / coarse), expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "method", "dtype"),
    [pytest.param(case, *run, id=case.name) for case, run in zip(CASES, itertools.cycle(RUNS))],
)
def test_uncentred_columns_of_unequal_scale(case, method, dtype):
    """Without a metric, float32 may not resolve the smallest columns, and must then say so."""
    size, penalty = np.prod(case.shape), case.make(*case.params)
    takes_metric = jnp.ndim(penalty.coarsen(jnp.ones(case.shape))) > 0
    for seed in range(4):
        rng = np.random.default_rng(seed)
        A = (rng.normal(size=(30, size)) + 10 * rng.normal(size=size)) / 5
        A = (A * 10 ** rng.uniform(-1.5, 1.5, size)).astype(dtype).astype(float)
        b = (A @ rng.normal(size=size) / 10 + rng.normal(size=30)).astype(dtype).astype(float)
        x, cost = conic_solve(
            case, lambda x, A=A, b=b: cp.sum_squares(A @ cp.vec(x, order="C") - b) / 2
        )
        x0, args = np.zeros(case.shape, dtype), (A.astype(dtype), b.astype(dtype))
        solution = jc.minimize(squares, x0, penalty, args=args, method=method)
        error = abs(solution.value / (squares(x, A, b) + cost) - 1)
        if status_of(solution) == jc.Status.STALLED:
            assert dtype == np.float32 and not takes_metric and error < 1e-3
        else:
            assert solution.converged and error < by_precision(dtype, 2e-5, 1e-7)
