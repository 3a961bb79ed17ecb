import jax
import numpy as np
import pytest
import sklearn.linear_model

import jaxcomp as jc
from tests.common import assert_certified, by_precision, on_platforms, reference_lasso, regression

pytestmark = on_platforms("cpu", "accelerator")

A, b = regression(20, 50)


def point(path, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], path)


def test_the_automatic_grid_matches_scikit_learn(dtype, platform):
    path = jc.lasso_path(A.astype(dtype), b.astype(dtype), num=30)
    alphas, coefficients, _ = sklearn.linear_model.lasso_path(
        A, b, eps=0.01, alphas=30, tol=1e-14, max_iter=100_000
    )
    assert path.x.dtype == path.lams.dtype == dtype
    np.testing.assert_allclose(path.lams, 20 * alphas, rtol=1e-5)
    np.testing.assert_array_equal(path.x[0], 0)
    np.testing.assert_allclose(path.x, coefficients.T, atol=by_precision(dtype, 1e-3, 1e-8))
    for i in range(30):
        assert_certified(point(path, i), A.astype(dtype), b.astype(dtype), np.asarray(path.lams)[i])
    if platform == "cpu":  # From cold, each point would take a step for each non-zero.
        assert path.num_steps.sum() < np.count_nonzero(path.x) / 2


def test_weights_in_any_order_with_a_bad_point():
    lams = np.outer([0.05, 1.0, -1.0, 0.2, 0.1], np.ones(50))
    lams[4, reference_lasso(A, b, 0.2) != 0] = np.inf
    path = jax.jit(jc.lasso_path)(A, b, lams)
    assert path.status[2] == jc.Status.INVALID_INPUT
    for i in (0, 1, 3, 4):
        assert_certified(point(path, i), A, b, lams[i])


@pytest.mark.slow
def test_folds_and_their_derivatives():
    keep = (np.arange(20) % 3 != np.arange(3)[:, None]).astype(float)
    lams = np.array([0.5, 0.2, 0.1])

    def total(lams):
        paths = jax.vmap(lambda w: jc.lasso_path(w[:, None] * A, w * b, lams))(keep)
        return paths.value.sum(), paths

    slopes, paths = jax.jit(jax.grad(total, has_aux=True))(lams)
    expected = [[reference_lasso(w[:, None] * A, w * b, lam) for lam in lams] for w in keep]
    np.testing.assert_allclose(paths.x, expected, atol=1e-8)
    np.testing.assert_allclose(slopes, np.abs(expected).sum((0, 2)), rtol=1e-8)


@pytest.mark.parametrize(
    "change",
    [{"lams": [0.1, -1]}, {"lams": 0.1}, {"lams": np.ones((2, 3))}, {"num": 0}, {"ratio": 2}],
)
def test_bad_arguments_are_named(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        jc.lasso_path(A, b, **change)


@pytest.mark.slow
def test_a_matrix_that_is_kept_transposed(dtype):
    A, b = (array.astype(dtype) for array in regression(520, 600))
    path = jc.lasso_path(A, b, num=6, ratio=0.05)
    for i in range(6):
        assert_certified(point(path, i), A, b, np.asarray(path.lams)[i])
