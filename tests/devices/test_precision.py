"""Products rounded as TF32 and bfloat16 hardware round them: a solve may fail, but never lies."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcomp as jc
from tests.common import make_method, objective, reference_lasso, regression

PROBLEMS = [regression(40, 20, seed) for seed in range(6)]
MATRICES, SIGNALS = (np.stack(arrays).astype(np.float32) for arrays in zip(*PROBLEMS, strict=True))
LAM = 0.1


def rounded(x, bits):
    """To `bits` bits of mantissa, which may be traced. Cotangents are rounded too."""
    return jax.lax.switch(
        bits // 10,
        [
            functools.partial(jax.lax.reduce_precision, exponent_bits=8, mantissa_bits=k)
            for k in (7, 10, 23)
        ],
        x,
    )


def coarse_product(x, A, bits):
    return rounded(A, bits) @ rounded(x, bits)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["PrimalGradient", "Accelerated", "Fista", "Panoc"])
def test_minimize_claims_only_what_it_reached(name):
    def f(x, A, b, bits):
        return jnp.sum((coarse_product(x, A, bits) - b) ** 2) / 2

    @jax.jit
    def solve(A, b, bits, tol):
        x0, method = np.zeros(20, np.float32), make_method(name)
        return jc.minimize(f, x0, jc.prox.l1(LAM), args=(A, b, bits), method=method, tol=tol)

    for bits, tol in [(7, 4e-6), (10, 4e-6), (7, 1e-4), (10, 1e-4), (10, 1e-2), (23, 4e-6)]:
        for A, b in zip(MATRICES, SIGNALS, strict=True):
            solution = solve(A, b, bits, tol)
            x = reference_lasso(rounded(A, bits), b, LAM)
            error = np.linalg.norm(solution.x - x) / np.linalg.norm(x)
            assert error < 0.05
            assert solution.converged or bits < 23
            values = [objective(rounded(A, bits), b, LAM, each) for each in (solution.x, x)]
            assert not solution.converged or values[0] <= (1 + tol) * values[1]
            assert bits < 23 or error < 20 * tol
