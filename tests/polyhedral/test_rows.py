"""Each penalty's rows against its own value and prox, and what a trace shows of a function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcomp as jc
from jaxcomp import prox
from jaxcomp.polyhedral import rows
from jaxcomp.staging import dependence

V = np.array([0.93, -1.41, 0.27, 2.12, -0.35, 0.68])
W = np.array([0.5, 0.0, np.inf, 1.0, 0.1, 2.0])
Q = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
TREE = {"a": V[:4], "b": {"c": V[4:]}}
LOWER, UPPER = np.array([0, -np.inf, 0.5, -1, -np.inf, 0]), np.array([0.5, -2, 0.5, 1, np.inf, 9])

PENALTIES = {
    "l1": (prox.l1(W), V),
    "elastic net": (prox.elastic_net(0.3, 2.0), V),
    "box": (prox.box(LOWER, UPPER), V),
    "upper bound": (prox.box(-np.inf, UPPER), V),
    "equality": (prox.box(*[V / 2] * 2), V),
    "non-negative l1": (prox.non_negative_l1(0.3), TREE),
    "linf ball": (prox.linf_ball(0.7), V),
    "half space": (prox.half_space(V + 1, 0.5), V),
    "box section": (prox.box_section(-1, 1, V + 1, 0.5), V),
    "affine set": (prox.affine_set(Q[[0, 1, 1]], V[[0, 1, 1]]), V),
    "simplex": (prox.simplex(2.0), TREE),
    "l1 ball": (prox.l1_ball(2.0), V),
    "linf": (prox.linf(1.5), V),
    "fused lasso": (prox.fused_lasso(0.2, W[1:]), V),
    "monotone": (prox.monotone(), V),
    "scaled and moved": (prox.scale(prox.translate(prox.l1(W), V[::-1]), 0.4), V),
    "plus linear": (prox.add_linear(prox.l1_ball(1.0), V[::-1]), V),
    "plus quadratic": (prox.add_quadratic(prox.simplex(), 2.0, V[::-1]), V),
    "orthogonal": (prox.orthogonal(prox.l1(0.5), Q), V),
    "per leaf": (prox.per_leaf({"a": prox.linf(1.0), "b": None}), TREE),
    "by path": (prox.by_path({"b": prox.l1_ball(0.5), "a": prox.non_negative()}), TREE),
    "along an axis": (prox.along_axis(prox.l1_ball(1.0), axis=0), V.reshape(3, 2)),
}
each_penalty = pytest.mark.parametrize(("penalty", "v"), PENALTIES.values(), ids=PENALTIES)


@each_penalty
def test_rows_have_the_value_and_the_domain_of_their_penalty(penalty, v):
    @jax.jit
    def both(x):
        at = rows.describe(rows.with_known_bounds(penalty), x)
        is_barred = jnp.isinf(jnp.where(at.z > 0, at.upper, at.lower)) & (abs(at.z) > 1e-12)
        return jnp.where(jnp.any(is_barred), jnp.inf, at.value()), penalty.value(x)

    for x in (v, jax.jit(penalty.prox)(v, 1.0)):
        assert_allclose(*both(x), atol=1e-12)


@pytest.mark.slow
@each_penalty
def test_the_method_finds_the_prox_and_its_derivative(penalty, v):
    def by_method(v):
        def f(x):
            return (
                sum(
                    jnp.sum((a - b) ** 2)
                    for a, b in zip(*map(jax.tree.leaves, (x, v)), strict=True)
                )
                / 2
            )

        start = jax.tree.map(jnp.zeros_like, v)
        return jc.minimize(f, start, penalty, method=jc.InteriorPoint()).x

    move = jax.tree.map(jnp.cos, v)
    found, expected = (
        jax.tree.leaves(jax.jit(lambda v, g=g: jax.jvp(g, (v,), (move,)))(v))
        for g in (by_method, lambda v: penalty.prox(v, 1.0))
    )
    for a, b in zip(found, expected, strict=True):
        assert_allclose(a, b, atol=1e-9)
    np.testing.assert_array_equal(found[0] == 0, expected[0] == 0)


def rollout(step):
    return lambda x: jnp.sum(jax.lax.scan(lambda s, u: (step(s, u),) * 2, 1.0, x)[1] ** 2)


@pytest.mark.parametrize(
    ("function", "degree"),
    [
        (lambda x: jnp.sum(jnp.exp(V)), 0),
        (lambda x: jnp.mean(jnp.where(V > 0, x, -x)[np.array([0, 0, 3])] / V[:3]), 1),
        (lambda x: x @ Q @ x + jnp.sum(jnp.cumsum(x) ** 2.0), 2),
        (jax.checkpoint(lambda x: jnp.sum(jnp.square(jnp.convolve(x, V)))), 2),
        (lambda x: jnp.sum(x**2) * x[0], 3),
        (rollout(lambda s, u: 0.9 * s + u), 2),
        (rollout(lambda s, u: s * u), np.inf),
        (lambda x: jnp.sum(jnp.where(x > 0, x, 0) ** 2), np.inf),
        (lambda x: jnp.sum(V / x), np.inf),
        (lambda x: x[x[0].astype(int)], np.inf),
        (lambda x: jnp.sum(x * jax.lax.stop_gradient(x)), np.inf),
        (lambda x: jnp.sum(jax.nn.relu(x)), np.inf),
        (lambda x: jnp.sum(x.astype(jnp.bfloat16)), np.inf),
        (lambda x: jnp.sum(jax.scipy.linalg.solve_triangular(jnp.diag(x), V)), np.inf),
    ],
)
def test_the_degree_of_a_trace(function, degree):
    assert dependence.degree(function, V) == degree


@pytest.mark.parametrize(
    ("function", "is_tight"),
    [
        (lambda x: jnp.diff(x, 2), True),
        (lambda x: jnp.concatenate([x[::-2], jnp.pad(x, 1)]), True),
        (lambda x: x.reshape(2, 3).T.sum(axis=1), True),
        (jax.grad(lambda x: jnp.sum(jax.nn.softplus(jnp.diff(x)) * V[1:])), True),
        (lambda x: (x[:2, None] * jnp.split(x, 2)[1]).ravel(), True),
        (lambda x: Q @ x, True),
        (lambda x: jnp.cumsum(x)[np.array([1, 4])], False),
    ],
)
def test_the_reach_of_a_trace_covers_its_jacobian(function, is_tight):
    first, last = dependence.reach(function, V)
    pattern = np.asarray(jax.jit(jax.jacfwd(function))(V)) != 0
    inside = (first[:, None] <= np.arange(6)) & (np.arange(6) <= last[:, None])
    hull = (pattern.cumsum(axis=1) > 0) & (pattern[:, ::-1].cumsum(axis=1)[:, ::-1] > 0)
    assert np.all(inside >= hull) and np.array_equal(inside, hull) == is_tight
