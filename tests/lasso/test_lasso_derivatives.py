"""Derivatives of `lasso`, against JAX's own derivatives of the closed form on the support."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse

import jaxcomp as jc
from jaxcomp.linear_model import support_system
from tests.common import by_precision, on_platforms, reference_lasso, regression

pytestmark = on_platforms("cpu", "accelerator")

A, b = regression(20, 50)
LAM, L2 = 0.1, 0.05


def closed_form(A, b, lam, l2, signs):
    S = np.flatnonzero(signs)
    lam = jnp.broadcast_to(lam, signs.shape)
    active = jnp.linalg.solve(
        A[:, S].T @ A[:, S] + l2 * jnp.eye(S.size), A[:, S].T @ b - lam[S] * signs[S]
    )
    x = jnp.zeros(signs.size).at[S].set(active)
    r = b - A @ x
    return x, r @ r / 2 + (lam[S] * signs[S]) @ active + l2 * x @ x / 2, r


def outputs(A, b, lam, l2=0.0, **options):
    solution = jc.lasso(A, b, lam, l2=l2, **options)
    return solution.x, solution.value, solution.dual


def score(results):
    """A fixed, generic function of x, the value and the dual point."""
    return sum(jnp.sum(part * jnp.cos(jnp.arange(part.size, dtype=part.dtype))) for part in results)


def exact_score(A, b, lam, l2=0.0):
    signs = np.sign(reference_lasso(A, b, float(lam), float(l2)))
    return lambda A, b, lam, l2=0.0: score(closed_form(A, b, lam, l2, signs))


def assert_close(found, expected, dtype=np.float64):
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert one.dtype == dtype
        atol = by_precision(dtype, 1e-3, 1e-8) * np.max(abs(other))
        np.testing.assert_allclose(one, other, rtol=0, atol=atol)


def test_every_output_by_every_parameter(dtype):
    @jax.jit
    def gradient(parameters, size, x0):
        return jax.grad(lambda p: size * score(outputs(*p, x0=x0)))(parameters)

    parameters = (A, b, np.full(50, LAM), L2)
    expected = jax.jit(jax.grad(exact_score(A, b, LAM, L2), range(4)))(*parameters)
    cast = functools.partial(jax.tree.map, lambda leaf: np.asarray(leaf, dtype))
    for size, x0 in [(1, np.zeros(50)), (1e-13, reference_lasso(A, b, LAM, L2))]:
        found = gradient(*cast((parameters, size, x0)))
        assert_close(found, jax.tree.map(lambda leaf: size * leaf, expected), dtype)  # noqa: B023
    empty = gradient(*cast(((A, b, np.full(50, np.inf), L2), 1, np.zeros(50))))
    assert_close(empty[1], b + np.cos(np.arange(20)), dtype)
    assert not any(np.any(empty[i]) for i in (0, 2, 3))


@pytest.mark.slow
def test_hessian():
    def hessian(function):
        return jax.jit(jax.hessian(lambda t: function(A * t[0], b + t[1], t[2], t[3])))

    at = np.array([1.0, 0.0, LAM, L2])
    assert_close(
        hessian(lambda *p: score(outputs(*p)))(at), hessian(exact_score(A, b, LAM, L2))(at)
    )


@pytest.mark.parametrize("form", ["sparse", "closure", "method"])
@pytest.mark.slow
def test_other_routes(form):
    def solve(scale, lam):
        if form == "sparse":
            return outputs(sparse.BCOO.fromdense(A) * scale, b, lam, tol=1e-13)
        if form == "closure":
            return outputs(jc.LinearOperator(lambda x: scale * (A @ x), 50), b, lam, tol=1e-13)
        return outputs(A * scale, b, lam, tol=1e-13, method=jc.Fista())

    exact = exact_score(A, b, LAM)
    expected = jax.jit(jax.grad(lambda scale, lam: exact(A * scale, b, lam), (0, 1)))(1.0, LAM)
    assert_close(jax.grad(lambda *p: score(solve(*p)), (0, 1))(1.0, LAM), expected)


@pytest.mark.slow
def test_large_supports_and_duplicate_columns(rng):
    """FISTA shares a coefficient between duplicates, which makes the system singular."""
    matrix = rng.normal(size=(500, 1000)) / np.sqrt(500)
    matrix[:, 1] = matrix[:, 0]
    target = 9 * matrix[:, 0] + rng.normal(size=500)

    @jax.jit
    def fit_slope(lam, matrix):
        def fit(lam):
            x = jc.lasso(matrix, target, lam, tol=1e-12).x
            return matrix[3] @ x, x

        return jax.grad(fit, has_aux=True)(lam)

    for lam, duplicate in [(2.0, True), (1.5, False), (0.5, False), (0.5, True)]:
        used = matrix if duplicate else matrix * (np.arange(1000) != 1)
        slope, x = fit_slope(lam, used)
        S = np.flatnonzero(x)
        inverse = np.linalg.pinv(used[:, S].T @ used[:, S], rtol=1e-10)
        np.testing.assert_allclose(slope, -used[3, S] @ inverse @ np.sign(x[S]), rtol=1e-7)


@pytest.mark.parametrize("size", [64, 128])
def test_the_factor_of_a_support(rng, dtype, size):
    """A factor of NaNs would go unseen elsewhere: conjugate gradients would take over."""
    columns = rng.normal(size=(400, size)) / 20
    gram, factorise = columns.T @ columns, jax.jit(support_system._cholesky)
    tolerance = 100 * np.finfo(dtype).eps
    np.testing.assert_allclose(
        factorise(gram.astype(dtype)), np.linalg.cholesky(gram), atol=tolerance
    )
    gram[5, 5] = 0
    assert np.isnan(factorise(gram.astype(dtype))[-1, -1])


def test_a_dictionary_gradient_ignores_a_masked_failure():
    signals = np.stack([b, b * np.nan, -2 * b[::-1]])

    @jax.jit
    def gradient(mask):
        def loss(A):
            scores = jax.vmap(lambda b: score(outputs(A, b, LAM)))(signals)
            return jnp.sum(jnp.where(mask, scores, 0))

        return jax.grad(loss)(A)

    expected = sum(jax.jit(jax.grad(exact_score(A, s, LAM)))(A, s, LAM) for s in signals[::2])
    assert_close(gradient(np.array([True, False, True])), expected)
    assert np.isnan(gradient(np.array([True, True, True]))).all()


def test_complex_phases_turn():
    def solved(b):
        return jc.lasso(np.eye(2), b, 1.0, tol=1e-14).x[0].imag

    at = np.array([3 + 4j, 0.1j])
    assert_close(jax.grad(solved)(at), jax.grad(lambda b: (b - b / abs(b))[0].imag)(at), complex)


def test_the_full_hessian_is_never_formed():
    shapes = jax.ShapeDtypeStruct((300, 5000), float), jax.ShapeDtypeStruct((300,), float)
    gradient = jax.jit(jax.grad(lambda A, b: jc.lasso(A, b, LAM).x.sum()))
    assert "5000x5000" not in gradient.lower(*shapes).as_text()
