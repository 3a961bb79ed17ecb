"""flax models as variables, and solves as layers."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from sklearn import linear_model

import jaxcomp as jc

# flax reads JAX's private names, so its latest release may not import on JAX's latest.
nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)

X = np.random.default_rng(0).normal(size=(40, 5)).astype(np.float32)
Y = 2 * X[:, 0] - X[:, 1] + 3


def test_a_flax_layer_is_least_squares():
    start = nnx.Linear(5, 1, rngs=nnx.Rngs(0))
    found = jc.minimize(lambda layer: jnp.mean((layer(X)[:, 0] - Y) ** 2), start)
    assert found.converged and isinstance(found.x, nnx.Linear)
    assert_allclose(found.x(np.eye(5, dtype=np.float32))[:, 0], [5, 2, 3, 3, 3], atol=1e-4)
    assert not start.bias[...].any()


@pytest.mark.slow
def test_a_flax_model_keeps_its_random_state_and_takes_a_penalty_by_path():
    rngs = nnx.Rngs(0)
    start = nnx.Sequential(nnx.Linear(5, 1, rngs=rngs), nnx.Dropout(0.5, rngs=rngs))
    start.eval()

    @nnx.jit
    def fit(model, lam):
        penalty = jc.prox.by_path({"layers.0.kernel": jc.prox.l1(lam)})
        return jc.minimize(lambda m: jnp.mean((m(X)[:, 0] - Y) ** 2) / 2, model, penalty).x

    model, theirs = fit(start, 0.3), linear_model.Lasso(0.3, tol=1e-9).fit(X.astype(float), Y)
    assert_allclose(model.layers[0].kernel[:, 0], theirs.coef_, atol=1e-4)
    assert_allclose(model.layers[0].bias[0], theirs.intercept_, atol=1e-4)
    assert model.layers[1].rngs.count[...].dtype == np.uint32


def coding_loss(atoms):
    codes = jax.vmap(jc.lasso, (None, 0, None))(atoms, X, 0.5).x
    return jnp.mean((codes @ atoms.T - X) ** 2)


class FlaxCoder(nnx.Module):
    def __init__(self, atoms):
        self.atoms = nnx.Param(atoms)


class EquinoxCoder(eqx.Module):
    atoms: jax.Array


@pytest.mark.slow
def test_a_layer_of_lassos_trains_in_both_libraries():
    atoms, sgd = jnp.asarray(X[:8].T / 3), optax.sgd(0.5)
    ours, theirs = FlaxCoder(atoms), EquinoxCoder(atoms)
    optimizer = nnx.Optimizer(ours, sgd, wrt=nnx.Param)

    @nnx.jit
    def flax_step(model, optimizer):
        loss, gradient = nnx.value_and_grad(lambda m: coding_loss(m.atoms[...]))(model)
        optimizer.update(model, gradient)
        return loss

    @eqx.filter_jit
    def equinox_step(model):
        gradient = eqx.filter_grad(lambda m: coding_loss(m.atoms))(model)
        return eqx.apply_updates(model, sgd.update(gradient, sgd.init(model))[0])

    losses = [flax_step(ours, optimizer) for _ in range(20)]
    for _ in range(20):
        theirs = equinox_step(theirs)
    assert losses[-1] < losses[0] / 2
    assert_allclose(ours.atoms[...], theirs.atoms, atol=1e-3)
