"""Paths on a tall matrix, which carry one Hessian from point to point."""

import jax
import numpy as np
import pytest

import jaxcomp as jc
from tests.common import by_precision
from tests.glm.reference import LOSSES, PENALTIES, N, sample

M = 22_000


def assert_stationary(loss, path, penalty_at, X, y, weights, offset, atol):
    """Each point is fixed by a proximal gradient step, with slopes by NumPy's differences."""
    terms, shares = LOSSES[loss][0], weights / weights.sum()
    centred = X - shares @ X
    spreads = np.sqrt(shares @ centred**2)
    assert path.converged.all()
    fields = (np.asarray(field, float) for field in (path.x, path.intercept, path.scales))
    for x, intercept, scale in zip(*fields, strict=True):
        z = X @ x + intercept + offset
        slopes = (terms(z + 1e-5, y) - terms(z - 1e-5, y)) / 2e-5
        size, step = np.sqrt(shares @ slopes**2), 1 / spreads.max() ** 2
        moved = penalty_at(scale).prox(x - step * (shares * slopes) @ centred, step)
        assert np.all(abs(moved - x) <= atol * step * size * spreads.max())


def test_a_point_takes_a_few_products_and_keeps_to_max_steps():
    X, y, _, _ = sample("logistic", m=M)
    path = jc.glm_path(jc.losses.logistic, X, y, jc.prox.l1(), num=20)
    assert_stationary("logistic", path, jc.prox.l1, X, y, np.ones(M), 0, atol=1e-6)
    assert path.counts.grad[1:].min() >= 3 and path.counts.grad.max() <= 8
    # The engine's own inner solvers have had nothing to do.
    assert not path.counts.prox.any()
    with pytest.warns(jc.ConvergenceWarning):
        short = jc.glm_path(jc.losses.logistic, X, y, jc.prox.l1(), num=20, max_steps=1)
    assert short.num_steps.max() == 1
    failed = jax.jit(lambda y: jc.glm_path(jc.losses.logistic, X, y, jc.prox.l1(), num=20).status)
    assert np.all(failed(0 * y) == jc.Status.NO_MINIMUM)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "penalty"),
    [
        ("poisson", "elastic_net"),
        ("logistic", "sparse_groups"),
        ("huber", "non_negative"),
        ("squared_hinge", "ridge_weights"),
        ("gamma", "boxed_net"),
        ("tweedie", "l1"),
    ],
)
def test_coarse_paths_on_random_raw_data(loss, penalty, dtype):
    """Weights of zero, an offset, and a copy of a column."""
    make = PENALTIES[penalty][0]
    for seed in range(4):
        X, y, weights, offset = sample(loss, seed, raw=seed > 1, m=M)
        X = np.column_stack([X[:, : N - 1], X[:, 3]])
        given = {"sample_weight": weights.astype(dtype), "offset": offset.astype(dtype)}
        data = getattr(jc.losses, loss), X.astype(dtype), y.astype(dtype)
        path = jc.glm_path(*data, make(1.0), [1, 0.1, 0.03, 1e-4], **given)
        atol = by_precision(dtype, 2e-3, 1e-5)
        assert_stationary(loss, path, make, X, y, weights, offset, atol)


@pytest.mark.slow
def test_a_batch_of_weights_shares_the_matrix(rng):
    X, y, _, _ = sample("logistic", m=4000, n=160)
    weights = rng.poisson(size=(16, len(y))).astype(float)

    def path(X, weights):
        given = jc.losses.logistic, X, y, jc.prox.l1(), [0.02, 0.01] * 5
        return jc.glm_path(*given, sample_weight=weights).replace(dual=None)

    program = jax.jit(jax.vmap(path, (None, 0))).lower(X, weights).compile()
    assert program.memory_analysis().temp_size_in_bytes < len(weights) * X.nbytes / 2
    paths = program(X, weights)
    for i in (0, 15):
        member = jax.tree.map(lambda leaf, i=i: leaf[i], paths)
        assert_stationary("logistic", member, jc.prox.l1, X, y, weights[i], 0, atol=1e-6)
