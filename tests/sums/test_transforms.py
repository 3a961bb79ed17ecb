"""Sums under derivatives, batching, sharding and export."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxcomp as jc
from jaxcomp import prox
from tests.sums.problems import B, D, by_chain, denoise, distance

pytestmark = pytest.mark.slow


def test_derivatives_in_k_of_any_order_and_of_multipliers():
    """With one active constraint ⟨a, x⟩ ≤ 1, x = b − y·a for y = (⟨a, b⟩ − 1)/‖a‖²."""

    def solved(a, **options):
        penalty = prox.composed(prox.box(-np.inf, 1), lambda x: a @ x)
        solution = jc.minimize(distance, 0 * B, penalty, args=(B,), **options)
        return jnp.append(solution.x, jnp.stack([solution.multipliers, solution.value]))

    def formula(a):
        y = (a @ B - 1) / (a @ a)
        return jnp.append(B - y * a, jnp.stack([y, y * y * (a @ a) / 2]))

    a = np.arange(6.0)
    for transform in (jax.jacfwd, jax.hessian):
        assert_allclose(jax.jit(transform(solved))(a), transform(formula)(a), atol=1e-6)
    cg = lambda matvec, b: jax.scipy.sparse.linalg.cg(matvec, b, tol=1e-12, maxiter=99)[0]  # noqa: E731
    found = jax.jacrev(lambda a: solved(a, linear_solver=cg))(a)
    assert_allclose(found, jax.jacrev(formula)(a), atol=1e-6)


def test_a_batch_of_matrices_and_a_warm_start_with_many_variables(rng):
    b, weights = np.cumsum(rng.normal(size=80)), rng.random((3, 79))
    matrices = weights[..., None] * np.diff(np.eye(80), axis=0)

    @jax.jit
    @jax.vmap
    def solve(K, x0, y0):
        return jc.minimize(distance, x0, prox.composed(prox.l1(), K), args=(b,), multipliers=y0)

    cold = solve(matrices, np.zeros((3, 80)), 0 * weights)
    assert_allclose(cold.x, [by_chain(b, each) for each in weights], atol=1e-4)
    warm = solve(matrices, cold.x, cold.multipliers)
    assert cold.converged.all() and warm.converged.all() and warm.num_steps.max() <= 1


def test_a_failed_member_has_no_derivative_and_harms_no_other():
    def total(lam, b):
        return denoise(b, lam).value

    slopes = jax.vmap(jax.grad(total), (None, 0))(0.3, np.stack([B, np.nan * B]))
    assert_allclose(slopes[0], np.sum(abs(np.diff(by_chain(B, 0.3)))), 1e-6)
    assert np.isnan(slopes[1])


@pytest.mark.parametrize("how", ["automatic", "explicit", "manual"])
def test_sharding(how, rng):
    b = np.cumsum(rng.normal(size=(4, 24)), axis=1)
    kind = AxisType.Explicit if how == "explicit" else AxisType.Auto
    mesh = jax.make_mesh((4,), ("rows",), (kind,))

    def solve(b, lam):
        penalties = [prox.box(-99, 99), prox.trend_filter(lam, 0)]
        return jc.minimize(distance, jnp.zeros_like(b), penalties, args=(b,)).x

    if how == "manual":
        solve = jax.shard_map(solve, mesh=mesh, in_specs=(P("rows"), P()), out_specs=P("rows"))
    loss = lambda solve: jax.value_and_grad(lambda lam, b: jnp.sum(solve(b, lam) ** 2))  # noqa: E731
    expected = loss(jax.vmap(by_chain, (0, None)))(0.7, b)
    with jax.set_mesh(mesh):
        found = jax.jit(loss(solve))(0.7, jax.device_put(b, NamedSharding(mesh, P("rows"))))
    assert_allclose(found, expected, 1e-5)


def test_export():
    exported = jax.export.export(jax.jit(denoise))(B, 0.3)
    solution = jax.export.deserialize(exported.serialize()).call(B, 0.3)
    assert_allclose(D.T @ solution.multipliers, B - by_chain(B, 0.3), atol=1e-7)
