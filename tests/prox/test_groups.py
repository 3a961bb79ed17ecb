"""The group lasso in a metric, where its prox is a root and not a formula."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from jaxcomp import prox
from tests.prox.catalogue import quick_jit


@quick_jit
def by_rows(v, weights, steps):
    return prox.group_lasso(weights, axis=1).prox(v, steps)


def bisected(v, weight, step):
    if weight == 0 or np.linalg.norm(v / step) <= weight:
        return v * (weight == 0)
    excess = lambda t: np.linalg.norm(v / (t + weight * step)) - 1  # noqa: E731
    t = brentq(excess, 0, 2 * np.linalg.norm(v), xtol=1e-300, rtol=1e-15, maxiter=2000)
    return v * t / (t + weight * step)


def test_steps_and_entries_of_very_different_sizes(rng, dtype):
    v = (rng.normal(size=(400, 5)) * 10 ** rng.uniform(-4, 4, (400, 5))).astype(dtype)
    steps = (10 ** rng.uniform(-8, 8, v.shape)).astype(dtype)
    # From far below the weight that drops a group to just beside it and beyond.
    shares = np.resize([0, 1e-12, 1e-3, 0.5, 0.999, 1.001, 10, np.inf], len(v))
    weights = (shares * np.linalg.norm(v / steps.astype(float), axis=1)).astype(dtype)
    v[:8] = 0
    x = np.asarray(by_rows(v, weights, steps))
    exact = [bisected(*map(np.float64, group)) for group in zip(v, weights, steps, strict=True)]
    assert x.dtype == dtype and not x[shares > 1].any()
    errors = np.linalg.norm(x - exact, axis=1)
    assert np.all(errors <= 16 * np.finfo(dtype).eps * np.linalg.norm(v, axis=1))


def test_one_weight_for_groups_that_span_a_pytree(rng):
    v, steps = rng.normal(size=6), np.exp(rng.normal(size=6))
    labels = np.array([0, 1, 0, 1, 1, 0])

    def split(flat):
        return {"vector": flat[:5], "scalar": flat[5]}

    for penalty, groups in [(prox.group_lasso(0.4, split(labels)), labels), (prox.l2(0.4), 0 * v)]:
        x = quick_jit(type(penalty).prox)(penalty, split(v), split(steps))
        x = np.append(x["vector"], x["scalar"])
        for members in (groups == label for label in np.unique(groups)):
            assert_allclose(x[members], bisected(v[members], 0.4, steps[members]), rtol=1e-13)


def test_derivatives_match_finite_differences(rng):
    v, steps = rng.normal(size=(5, 3)), np.exp(rng.normal(size=(5, 3)))
    v[3:] = 0
    at = (v, np.array([0.3, 0.8, 50.0, 1.0, np.inf]), steps)
    along = [rng.normal(size=a.shape) for a in at]
    weights = rng.normal(size=v.shape)

    @quick_jit
    def derivatives(t):
        def loss(t):
            return (weights * by_rows.__wrapped__(*(a + t * d for a, d in pairs))).sum()

        pairs = list(zip(at, along, strict=True))
        return jax.jvp(jax.value_and_grad(loss), (t,), (1.0,))

    ahead, behind = (np.array(derivatives(t)[0]) for t in (1e-6, -1e-6))
    (_, reverse), forward = derivatives(0.0)
    assert_allclose(forward, (ahead - behind) / 2e-6, rtol=1e-7)
    assert_allclose(reverse, forward[0], rtol=1e-12)


def test_a_weight_for_each_entry_in_place_of_each_group_warns():
    with pytest.warns(UserWarning, match="weight has 4 entries"):
        prox.group_lasso([1.0, 1.0, 5.0, 5.0], groups=[0, 0, 1, 1])
