"""Models as variables, and penalties by path."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcomp as jc

X = np.random.default_rng(0).normal(size=(40, 5)).astype(np.float32)
Y = 2 * X[:, 0] - X[:, 1] + 3


def test_an_equinox_model_carries_its_functions():
    start = eqx.nn.MLP(5, "scalar", 4, 1, jnp.tanh, key=jax.random.key(0))
    columns = jc.prox.group_lasso(0.05, axis=0)
    penalty = jc.prox.by_path({"layers.0.weight": columns, "*.weight": jc.prox.squared_l2(0.01)})

    def loss(model):
        return jnp.mean((jax.vmap(model)(X) - Y) ** 2)

    found = jc.minimize(loss, start, penalty)
    assert found.converged and found.x.activation is start.activation
    (first, last), slopes = found.x.layers, eqx.filter_grad(loss)(found.x).layers
    used, pulls = np.any(first.weight, axis=0), np.linalg.norm(slopes[0].weight, axis=0)
    assert used[:2].all() and np.all(pulls[~used] < 0.05)
    assert_allclose(pulls[used], 0.05, rtol=0.01)
    assert_allclose(slopes[1].weight, -0.01 * last.weight, atol=1e-4)
    assert_allclose(jax.vmap(found.x)(X), Y, atol=0.5)


def test_paths_choose_arrays():
    x = {"a": [jnp.full(2, 3.0)] * 2, "ab": jnp.full(2, 3.0)}
    penalty = jc.prox.by_path({"a.1": None, "a": jc.prox.l1(1.0)})
    assert penalty.value(x) == 6
    steps = jax.tree.map(lambda _: jnp.array([1.0, 2.0]), x)
    assert_array_equal(jax.tree.leaves(penalty.prox(x, steps)), [[2, 1], [3, 3], [3, 3]])
    with pytest.raises(ValueError, match=r"'b', but x has only \['a.0', 'a.1', 'ab'\]"):
        jc.prox.by_path({"b": jc.prox.l1()}).value(x)
    with pytest.raises(TypeError, match="penalties must be a dict"):
        jc.prox.by_path([jc.prox.l1()])
