"""The losses against NumPy and SciPy, at the edges of their range and with bad input."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose
from scipy import special

from jaxcomp import losses

_rng = np.random.default_rng(0)
X = _rng.normal(size=(7, 3)) * (_rng.random((7, 3)) < 0.7)
COUNTS = np.array([0, 2, 1, 0, 1, 2, 2])
WEIGHTS = np.array([1, 0, 3, 2, 1, 1, 4])
REFERENCES = {
    losses.least_squares: (COUNTS - 0.3, lambda z, y: (z - y) ** 2 / 2),
    losses.huber: (COUNTS - 0.3, lambda z, y: special.huber(1.0, z - y)),
    losses.logistic: (COUNTS > 0, lambda z, y: np.logaddexp(0, z) - y * z),
    losses.poisson: (COUNTS, lambda z, y: np.exp(z) - y * z),
    losses.multinomial: (COUNTS, lambda z, y: -special.log_softmax(z, 1)[np.arange(7), y]),
}


@pytest.fixture(params=REFERENCES, ids=lambda loss: loss.__name__)
def loss(request):
    return request.param


def problem(loss, dtype=np.float64):
    outputs = (3,) if loss is losses.multinomial else ()
    rng = np.random.default_rng(1)
    params = rng.normal(size=(3, *outputs)).astype(dtype), rng.normal(size=outputs).astype(dtype)
    return params, REFERENCES[loss][0]


def test_matches_its_formula(loss, dtype):
    (w, b), y = problem(loss, dtype)
    formula, rtol = REFERENCES[loss][1], 20 * np.finfo(dtype).eps
    plain = jax.jit(loss)(w, X.astype(dtype), y)
    weighted = jax.jit(loss)((w, b), X.astype(dtype), y, WEIGHTS.astype(float))
    assert plain.dtype == weighted.dtype == dtype
    assert_allclose(plain, formula(X @ w, y).mean(), rtol)
    assert_allclose(weighted, np.repeat(formula(X @ w + b, y), WEIGHTS).mean(), rtol)


@pytest.mark.parametrize("layout", [BCOO, BCSR])
def test_sparse_matches_dense(loss, layout):
    params, y = problem(loss)
    both = jax.jit(jax.value_and_grad(loss))
    jax.tree.map(assert_allclose, both(params, layout.fromdense(X), y), both(params, X, y))


def test_products_keep_full_precision(loss):
    params, y = problem(loss, np.float32)
    text = jax.jit(jax.grad(loss)).lower(params, X.astype(np.float32), y).as_text()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert len(products) == 2 and all("HIGHEST" in line for line in products)


def test_logistic_derivatives_at_zero_and_far_out(dtype):
    def derivatives(z):
        def f(z):
            return losses.logistic(z[None], np.ones((1, 1), dtype), [1])

        return f(z), jax.grad(f)(z), jax.grad(jax.grad(f))(z)

    z = np.array([0, 1e-20, -1e-20, 1, 30, -30, 80, -80, 1e30, -1e30], dtype)
    up, down = special.expit(z.astype(float)), special.expit(-z.astype(float))
    expected = np.logaddexp(0, -z.astype(float)), -down, up * down
    assert_allclose(jax.jit(jax.vmap(derivatives))(z), expected, rtol=10 * np.finfo(dtype).eps)


@pytest.mark.parametrize("z", [[0, 0, 0], [2, 2, -1], [30, 0, 1], [-1e30, 1e30, 0]])
def test_multinomial_derivatives_at_ties_and_far_out(z, dtype):
    value, gradient, hessian = multinomial_derivatives(np.array(z, dtype))
    p, eps = special.softmax(np.array(z, float)), np.finfo(dtype).eps
    assert_allclose(value, np.logaddexp.reduce(np.subtract(z, z[0], dtype=float)), rtol=20 * eps)
    assert_allclose(gradient, p - [1, 0, 0], atol=2 * eps)
    assert_allclose(hessian, np.diag(p) - np.outer(p, p), atol=2 * eps)


@jax.jit
def multinomial_derivatives(z):
    def f(z):
        return losses.multinomial(z[None], np.ones((1, 1), z.dtype), [0])

    return f(z), jax.grad(f)(z), jax.hessian(f)(z)


def test_huber_curvature_and_delta():
    def f(z):
        return 3 * losses.huber(z, np.eye(3), np.zeros(3), delta=2.0)

    z = np.array([0.0, -1.5, 5.0])
    assert_allclose(jax.jit(f)(z), special.huber(2.0, z).sum())
    assert_allclose(jax.jit(jax.hessian(f))(z), np.diag([1, 1, 0]))


def test_label_formats_agree():
    params, y = problem(losses.multinomial)
    loss = jax.jit(losses.multinomial)
    for same in (y.astype(float), np.eye(3)[y], np.eye(3, dtype=bool)[y], y.astype(np.uint8)):
        assert_allclose(loss(params, X, same), loss(params, X, y))


def test_several_outputs_add_up_and_may_be_complex(rng):
    w, y = rng.normal(size=(3, 2)) + 1j, rng.normal(size=(7, 2))
    value = jax.jit(losses.least_squares)((w, np.array([1, 2j])), X, y)
    assert_allclose(value, np.sum(abs(X @ w + [1, 2j] - y) ** 2) / 14)


def test_poisson_ignores_overflow_in_a_row_without_weight():
    both = jax.jit(jax.value_and_grad(losses.poisson))
    value, gradient = both(np.array([0.0, 1e4]), np.eye(2), np.array([3, 1]), np.array([1, 0]))
    assert value == 1 and gradient.tolist() == [-2, 0]


@pytest.mark.parametrize(
    ("function", "z", "expected"),
    [
        (losses.logistic, -1e4, 1e4 - np.log(2)),
        (losses.squared_hinge, -1e3, 1001**2 - 1),
        (losses.poisson, -1e4, 1e4 - 1),
        (losses.poisson, 70.0, np.exp(70)),
        (losses.gamma, 1e4, 1e4 - 1),
        (losses.pointwise(lambda z, y: (z - y) ** 2), 1e4, 9999**2 - 1),
    ],
)
def test_the_slope_in_a_weight_of_zero_is_that_rows_loss_less_the_mean(
    function, z, expected, dtype
):
    slope = jax.grad(function, 3)(dtype([0, z]), np.eye(2, dtype=dtype), np.ones(2), dtype([1, 0]))
    assert_allclose(slope[1], expected, rtol=1e-5)


def test_shapes_never_broadcast(loss):
    (w, b), y = problem(loss)
    for argument, call in [
        ("y", ((w, b), X, y[:, None])),
        ("y", ((w, b), X, y[:1])),
        ("sample_weight", (w, X, y, WEIGHTS[:, None])),
        ("intercept", ((w, np.ones(7)), X, y)),
        ("coefficients", (w[:2], X, y)),
        ("X", (w, X[0], y)),
        ("params", ((w, b, b), X, y)),
    ]:
        with pytest.raises(ValueError, match=f"^{argument} "):
            jax.eval_shape(loss, *call)
    with pytest.raises(TypeError, match="from_scipy_sparse"):
        loss(w, scipy.sparse.csr_array(X), y)


@pytest.mark.parametrize(
    ("loss", "argument", "bad"),
    [
        (losses.logistic, "y", np.sign(COUNTS - 0.5)),
        (losses.logistic, "y", COUNTS),
        (losses.multinomial, "y", COUNTS + 1),
        (losses.multinomial, "y", COUNTS - 1),
        (losses.multinomial, "y", COUNTS / 2),
        (losses.multinomial, "y", np.ones((7, 3))),
        (losses.poisson, "y", -COUNTS),
        (losses.huber, "y", np.full(7, np.inf)),
        (losses.huber, "delta", -1.0),
        (losses.least_squares, "sample_weight", WEIGHTS - 1),
        (losses.least_squares, "sample_weight", 0 * WEIGHTS),
    ],
)
def test_bad_data_raises_or_gives_nan(loss, argument, bad):
    (w, _), y = problem(loss)

    def f(w, bad):
        return loss(w, X, **{"y": y, argument: bad})

    with pytest.raises(ValueError, match=f"^{argument} must be"):
        jax.eval_shape(lambda w: f(w, bad), w)
    value, gradient = jax.jit(jax.value_and_grad(f))(w, bad)
    assert jnp.isnan(value) and jnp.isnan(gradient).any()
