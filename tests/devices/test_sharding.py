"""Sharded solves on four virtual devices: answers, placement, and the compiled collectives."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxcomp as jc
from tests.common import least_squares, reference_lasso, regression

A, b = regression(40, 24)
LAM = 0.1
X = reference_lasso(A, b, LAM)
SIGNALS = np.outer(np.linspace(0.5, 2, 8), b)
CODES = np.stack([reference_lasso(A, signal, LAM) for signal in SIGNALS])

both_meshes = pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)


def slope_of_sum(x):
    """d(Σx)/dlam on the support."""
    S = np.flatnonzero(x)
    return -np.linalg.solve(A[:, S].T @ A[:, S], np.sign(x[S])).sum()


def make_mesh(kind):
    return jax.make_mesh((4,), ("d",), axis_types=(kind,))


def place(mesh, array, *spec):
    return jax.device_put(array, NamedSharding(mesh, P(*spec)))


def run_with_slope(solve, *data):
    """The solution, d(Σx)/dlam, and the compiled program."""

    def total(lam, *data):
        solution = solve(lam, *data)
        return solution.x.sum(), solution

    compiled = jax.jit(jax.grad(total, has_aux=True)).lower(LAM, *data).compile()
    slope, solution = compiled(LAM, *data)
    return solution, slope, compiled.as_text()


def collectives(program, scope="while"):
    """The number of entries that each collective in a loop, or in a named one, moves."""
    names = "all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter"
    results = re.findall(rf"= (.*?) (?:{names})(?:-start)?\(.*{scope}", program)
    shapes = [shape for result in results for shape in re.findall(r"\[([\d,]*)\]", result)]
    return [int(np.prod([int(size) for size in shape.split(",") if size])) for shape in shapes]


def is_split(array, axis=0):
    return array.addressable_shards[0].data.shape[axis] == array.shape[axis] // 4


def by_lasso(lam, A, b):
    return jc.lasso(A, b, lam)


def by_minimize(lam, A, b):
    return jc.minimize(least_squares, jnp.zeros(A.shape[1]), jc.prox.l1(lam), args=(A, b))


@pytest.mark.parametrize("solve", [by_lasso, by_minimize])
@pytest.mark.slow
def test_a_batch_under_shard_map_does_not_communicate(solve):
    mesh = make_mesh(AxisType.Auto)
    batched = jax.vmap(solve, (None, None, 0))
    sharded = jax.shard_map(batched, mesh=mesh, in_specs=(P(), P(), P("d")), out_specs=P("d"))
    solution, slope, program = run_with_slope(sharded, A, place(mesh, SIGNALS, "d"))
    assert solution.converged.all() and is_split(solution.x)
    np.testing.assert_allclose(solution.x, CODES, atol=1e-6)
    np.testing.assert_allclose(slope, sum(map(slope_of_sum, CODES)), rtol=1e-8)
    assert collectives(program) == []


@both_meshes
@pytest.mark.parametrize("solve", [by_lasso, by_minimize])
def test_a_sharded_batch(solve, kind):
    mesh = make_mesh(kind)
    batched = jax.vmap(solve, (None, None, 0))
    with jax.set_mesh(mesh):
        solution, slope, program = run_with_slope(batched, A, place(mesh, SIGNALS, "d"))
    assert np.all(solution.converged) and is_split(solution.x)
    np.testing.assert_allclose(solution.x, CODES, atol=1e-6)
    np.testing.assert_allclose(slope, sum(map(slope_of_sum, CODES)), rtol=1e-8)
    assert set(collectives(program)) == {1}  # whether anyone is still running


@both_meshes
@pytest.mark.parametrize("axis", ["rows", "columns"])
@pytest.mark.slow
def test_one_lasso_never_gathers_its_matrix(axis, kind):
    mesh = make_mesh(kind)
    rows, columns = ("d", None) if axis == "rows" else (None, "d")
    data = place(mesh, A, rows, columns), place(mesh, b, rows)
    solution, slope, program = run_with_slope(by_lasso, *data)
    assert solution.converged and is_split(solution.dual if rows else solution.x)
    np.testing.assert_allclose(solution.x, X, atol=1e-6)
    np.testing.assert_allclose(slope, slope_of_sum(X), rtol=1e-8)
    for scope in ("fista_steps", "gradient_steps"):  # They move scalars, and one vector.
        assert set(collectives(program, scope)) - {1} == {A.shape[1] if rows else A.shape[0]}
    assert max(collectives(program)) < A.size // 4


@pytest.mark.slow
def test_a_path_on_a_sharded_matrix():
    mesh = make_mesh(AxisType.Explicit)
    path = jc.lasso_path(place(mesh, A, None, "d"), b, np.array([1.0, LAM]))
    assert np.all(path.converged) and is_split(path.x, 1)
    np.testing.assert_allclose(np.asarray(path.x)[1], X, atol=1e-6)


@both_meshes
@pytest.mark.parametrize("what", ["data", "variables"])
@pytest.mark.slow
def test_minimize(what, kind):
    mesh = make_mesh(kind)
    rows, columns = ("d", None) if what == "data" else (None, "d")

    def f(x, A, b):
        return jnp.sum((jnp.sum(A * x, axis=1) - b) ** 2) / 2

    def solve(lam, A, b, x0):
        return jc.minimize(f, x0, jc.prox.l1(lam), args=(A, b))

    data = place(mesh, A, rows, columns), place(mesh, b, rows), place(mesh, 0 * X, columns)
    with jax.set_mesh(mesh):
        solution, slope, program = run_with_slope(solve, *data)
    assert solution.converged and is_split(solution.x) == (what == "variables")
    np.testing.assert_allclose(solution.x, X, atol=1e-6)
    np.testing.assert_allclose(slope, slope_of_sum(X), rtol=1e-8)
    assert max(collectives(program)) < A.size // 4


def test_minimize_with_its_own_sum_over_devices():
    mesh = make_mesh(AxisType.Auto)

    def solve(lam, A, b):
        f = lambda x: jax.lax.psum(least_squares(x, A, b), "d")  # noqa: E731
        return jc.minimize(f, jnp.zeros(A.shape[1]), jc.prox.l1(lam), method=jc.Accelerated())

    sharded = jax.shard_map(solve, mesh=mesh, in_specs=(P(), P("d"), P("d")), out_specs=P())
    solution, slope, _ = run_with_slope(sharded, place(mesh, A, "d"), place(mesh, b, "d"))
    np.testing.assert_allclose(solution.x, X, atol=1e-6)
    np.testing.assert_allclose(slope, slope_of_sum(X), rtol=1e-8)
