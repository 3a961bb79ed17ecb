"""Tall matrices, whose solves start from a Gram matrix or run on one."""

import jax
import numpy as np
import pytest
import scipy.sparse
from sklearn import linear_model

import jaxcomp as jc
from jaxcomp.operators.centred import centre
from jaxcomp.operators.sparse import Sparse
from tests.common import assert_certified, by_precision

M, N = 8192, 32


def member(solutions, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], solutions)


def tall(dtype, shared):
    """The columns have a common part of size `shared`. One is a copy, and one is zero."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(M, N)) + shared * rng.normal(size=(M, 1))
    A[:, 1], A[:, 2] = A[:, 0], 0
    B = A @ (rng.normal(size=(N, 4)) * (rng.random((N, 4)) < 0.3)) + rng.normal(size=(M, 4))
    return A.astype(dtype), B.T.astype(dtype)


def test_a_path_takes_one_pass_over_the_matrix_for_each_point():
    A, B = tall(np.float64, 1)
    path = jc.lasso_path(A, B[0], num=20)
    for i in range(20):
        assert_certified(member(path, i), A, B[0], np.asarray(path.lams)[i])
    assert np.all(path.counts.grad == 1) and path.num_steps.sum() >= np.count_nonzero(path.x[-1])
    with pytest.warns(jc.ConvergenceWarning):
        assert jc.lasso_path(A, B[0], num=20, max_steps=1).num_steps.max() == 1


@pytest.mark.slow
def test_a_gram_matrix_that_rounding_has_spoilt_costs_no_accuracy():
    A, B = tall(np.float32, 3000)
    lams = np.float32([1e7, 1e5, 3e3])
    path = jc.lasso_path(A, B[0], lams)
    batch = jax.vmap(jc.lasso, (None, 0, None))(A, B, lams[-1])
    for i in range(3):
        assert_certified(member(path, i), A, B[0], lams[i])
        assert_certified(member(batch, i), A, B[i], lams[-1])


@pytest.mark.slow
def test_a_batch_of_group_paths_with_a_free_group(dtype):
    (A, B), labels = tall(dtype, 1), np.arange(N) // 4
    penalty = jc.prox.group_lasso(np.r_[0, np.ones(7)], labels)
    paths = jax.vmap(lambda b: jc.glm_path(jc.losses.least_squares, A, b, penalty, num=8))(B)
    assert paths.converged.all() and not paths.x[:, 0, 4:].any() and paths.x[:, 1, 4:].any(1).all()
    for b, path in ((B[i], member(paths, i)) for i in range(4)):
        for x, intercept, scale in zip(path.x, path.intercept, path.scales, strict=True):
            moved = x + (b - np.float64(A) @ x - intercept) @ A / M
            atol = by_precision(dtype, 1e-3, 1e-6)
            np.testing.assert_allclose(penalty.prox(moved, float(scale)), x, atol=atol)


def categories(rows, rng):
    """One-hot columns, a numeric one far from zero, and a row that has every column."""
    blocks = [np.eye(levels)[rng.integers(levels, size=rows)] for levels in (60, 30, 9)]
    X = np.column_stack([*blocks, 100 + rng.normal(size=rows)])
    X[7, :40] = 1
    return X


def test_the_gram_matrix_of_a_sparse_one_with_repeated_entries(rng):
    X, weights = categories(3000, rng), rng.random(3000)
    entries = scipy.sparse.coo_array(X)
    data, rows, cols = (np.tile(part, 2) for part in (entries.data / 2, *entries.coords))

    @jax.jit
    def gram(A):
        return centre(A, X.dtype)[0].prepared().gram(weights)

    centred = X - X.mean(axis=0)
    found = gram(Sparse(data, np.int32(rows), np.int32(cols), X.shape))
    np.testing.assert_allclose(found, centred.T * weights @ centred, atol=1e-9)


@pytest.mark.slow
def test_a_tall_one_hot_fit_takes_a_few_newton_steps(dtype, rng):
    X = categories(45_000, rng)
    y = rng.poisson(np.exp((X - X.mean(axis=0)) @ rng.normal(size=100) / 4))
    sparse, penalty = scipy.sparse.csc_array(X.astype(dtype)), jc.prox.squared_l2(1e-3)
    fit = jc.glm(jc.losses.poisson, sparse, y, penalty)
    model = linear_model.PoissonRegressor(alpha=1e-3, solver="newton-cholesky", tol=1e-12).fit(X, y)
    assert fit.converged and fit.counts.prox == 0
    np.testing.assert_allclose(fit.x, model.coef_, atol=by_precision(dtype, 1e-3, 1e-6))
