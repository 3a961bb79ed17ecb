"""The band solvers and MINRES, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxcomp.linalg import banded
from jaxcomp.linalg.minres import minres
from tests.common import by_precision, on_platforms
from tests.sums.problems import solver, trend

pytestmark = on_platforms("cpu", "accelerator")


@pytest.mark.parametrize(("n", "width"), [(8, 1), (37, 3)])
def test_a_band_is_read_and_solved(n, width, dtype, rng):
    K = np.triu(np.tril(rng.normal(size=(n, n)), width))
    M, b = dtype(K.T @ K + np.eye(n)), dtype(rng.normal(size=n))

    @jax.jit
    def solve(M):
        bands, is_all = banded.read(lambda v: jnp.matmul(M, v, precision="highest"), b, width)
        factors = banded.factorise(bands)
        return banded.solve(factors, b), is_all, factors.is_definite()

    x, is_all, is_definite = solve(M)
    assert is_all and is_definite and x.dtype == dtype
    assert_allclose(x, np.linalg.solve(M, b), atol=by_precision(dtype, 1e-5, 1e-13))
    assert not solve(M + dtype(np.eye(n, k=width + 1)))[1]
    assert not solve(M - dtype(3 * np.eye(n)))[2]


@pytest.mark.slow
def test_factors_keep_a_stiff_trend_quick():
    case = trend(np.random.default_rng(0), 6, n=3000)
    solution = solver(case, np.float64)(case.args, case.parameters)
    assert solution.converged and solution.counts.hessian < 1000


def test_minres_on_a_singular_indefinite_system(rng):
    Q = np.linalg.qr(rng.normal(size=(12, 12)))[0]
    M = Q * [*rng.normal(size=10), 0, 0] @ Q.T
    b, weights = M @ rng.normal(size=12), 1 + rng.random(12)
    x = minres(lambda v: M @ v, lambda r: weights * r, jnp.asarray(b), 1e-12, 99)
    assert_allclose(M @ x, b, atol=1e-10)
