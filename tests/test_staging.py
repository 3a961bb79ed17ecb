"""A solve sees every change in what its functions read, and compiles only for new code."""

import functools
import gc
import types
import weakref

import jax
import jax.extend.backend
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxcomp as jc
from jaxcomp.staging import programs
from jaxcomp.staging.traced import Traced
from tests.common import counting_compilations, least_squares, reference_lasso, regression

A, b = regression()
settings = types.ModuleType("settings")


def nearest(target):
    """The minimiser of a fresh function, which calls `target` for its data."""
    return jc.minimize(lambda x: jnp.sum((x - target()) ** 2), np.zeros(2)).x


def code(function):
    return Traced.of(function, np.zeros(2)).code


def test_new_values_compile_nothing():
    x0 = np.zeros(A.shape[1])
    jc.minimize(least_squares, x0, jc.prox.l1(0.1), args=(A, b), tol=1e-6)
    with counting_compilations() as compilations:
        options = {"args": (2 * A, -b), "tol": 1e-9, "max_steps": 999}
        solution = jc.minimize(least_squares, x0, jc.prox.l1(1), **options)
    assert not compilations
    assert_allclose(solution.x, reference_lasso(2 * A, -b, 1.0), atol=1e-6)


def test_changed_data_is_seen_and_compiles_nothing(monkeypatch):
    default, items, table = np.ones(2), [np.ones(2)] * 200, np.ones((1100, 1000))
    monkeypatch.setattr(settings, "target", np.ones(2), raising=False)
    cases = [
        (lambda given=default: given, lambda: default.fill(3)),
        (lambda: settings.target, lambda: setattr(settings, "target", np.full(2, 3.0))),
        (lambda: items[150], lambda: items.insert(150, np.full(2, 3.0))),
        (lambda: table[:2, 501], lambda: table[:, 501].fill(3)),
    ]
    nearest(lambda: default)
    with counting_compilations() as compilations:
        for target, change in cases:
            before = nearest(target)
            change()
            assert_allclose([before, nearest(target)], [[1, 1], [3, 3]], atol=1e-6)
    assert not compilations


def test_an_array_that_jax_converts_is_not_stale():
    target = np.empty(2)
    gc.disable()
    try:
        with jax.enable_x64(False):
            for level in (1, 4, 2):
                target[:] = level
                assert_allclose(nearest(lambda: target), level, atol=1e-4)
    finally:
        gc.enable()


def test_a_custom_prox_and_an_operator_are_traced_too():
    def solve(floor):
        penalty = jc.prox.custom(lambda x: 0.0, lambda v, t: jnp.maximum(v, floor))
        by_prox = jc.minimize(lambda x: x @ x, np.full(2, 9.0), penalty, method=jc.Fista())
        return by_prox.x, jc.lasso(lambda x: floor * x, np.full(2, 6.0), 0.0, x0=np.zeros(2)).x

    solve(np.ones(2))
    with counting_compilations() as compilations:
        assert_allclose(solve(np.array([2.0, 3.0])), [[2, 3], [3, 2]], atol=1e-6)
    assert not compilations


def with_rule(kind, slope):
    function = kind(lambda x: jnp.sum(x))
    if kind is jax.custom_jvp:
        function.defjvp(lambda x, t: (jnp.sum(x[0]), jnp.sum(slope * t[0])))
    else:
        function.defvjp(lambda x: (jnp.sum(x), x), lambda x, g: (slope * g * jnp.ones_like(x),))
    return function


MAKERS = {
    "number": lambda n: lambda x: x * (n + 0.5),
    "last digit": lambda n: lambda x: x * (1 + n * 2.0**-52),
    "power": lambda n: lambda x: x ** (n + 2),
    "operation": lambda n: lambda x: (jnp.sin, jnp.cos)[n](x),
    "order": lambda n: lambda x: x - jnp.sin(x) if n else jnp.sin(x) - x,
    "structure": lambda n: lambda x: {"ab"[n]: x},
    "loop": lambda n: lambda x: jax.lax.fori_loop(0, 3, lambda _, x: jax.nn.relu(x) + n, x),
    "checkpoint": lambda n: jax.checkpoint(lambda x: jnp.logaddexp(x, n)),
    "array in a jit": lambda n: jax.jit(functools.partial(jnp.add, np.full(2, n + 0.0))),
    "jvp rule": lambda n: with_rule(jax.custom_jvp, n + 2.0),
    "vjp rule": lambda n: with_rule(jax.custom_vjp, n + 2.0),
    "array in a rule": lambda n: with_rule(jax.custom_vjp, np.full(2, n + 2.0)),
}


@pytest.mark.parametrize("name", MAKERS)
def test_code_is_equal_only_if_it_computes_the_same(name):
    first, again, other = (Traced.of(MAKERS[name](n), np.zeros(2)) for n in (0, 0, 1))
    assert first.code == again.code and hash(first.code) == hash(again.code)
    assert first.code != other.code or not np.array_equal(first.captured, other.captured)


def test_captured_arrays_are_released():
    programs.compiled.cache_clear()
    target = jnp.ones(2)
    reference = weakref.ref(target)
    nearest(functools.partial(lambda kept: kept, target)).block_until_ready()
    del target
    gc.collect()
    assert reference() is None


@pytest.mark.parametrize(
    "solve",
    [
        lambda: nearest(lambda: np.ones(2)),
        lambda: jc.lasso(A, b, 0.1),
        pytest.param(
            lambda: jc.glm(jc.losses.least_squares, A, b, jc.prox.l1(0.1)), marks=pytest.mark.slow
        ),
    ],
    ids=["minimize", "lasso", "glm"],
)
def test_programs_for_old_shapes_are_released(solve):
    def solvers():
        gc.collect()
        alive = jax.extend.backend.get_backend().live_executables()
        return sum(" while(" in each.hlo_modules()[0].to_string() for each in alive)

    def use_other_shapes():
        for size in range(32):
            jax.eval_shape(programs.jit(jnp.negative), np.zeros(size))

    use_other_shapes()
    before = solvers()
    solve()
    assert solvers() > before
    use_other_shapes()
    assert solvers() == before


def test_scipy_matrices_and_dot_algorithms_are_accepted():
    options = {"args": (scipy.sparse.csr_array(A), b), "method": jc.Fista()}
    found = jc.minimize(least_squares, np.zeros(A.shape[1]), jc.prox.l1(0.1), **options)
    assert_allclose(found.x, reference_lasso(A, b, 0.1), atol=1e-5)

    preset = jax.lax.DotAlgorithmPreset.F32_F32_F32
    problem = jc.Problem(least_squares, args=(np.float32(A), np.float32(b)), precision=preset)
    x = np.ones(A.shape[1], np.float32)
    assert "F32_F32_F32" in str(jax.make_jaxpr(problem.smooth)(x))
    assert_allclose(problem.smooth(x), least_squares(x, A, b), rtol=1e-5)


def with_second_rule(n):
    slope = jax.custom_jvp(lambda x: 2 * x)
    slope.defjvp(lambda x, t: (slope(x[0]), (n + 2.0) * t[0]))
    square = jax.custom_jvp(lambda x: x**2)
    square.defjvp(lambda x, t: (square(x[0]), slope(x[0]) * t[0]))
    return square


def with_batch_rule(n):
    double = jax.custom_batching.custom_vmap(lambda x: 2 * x)
    double.def_vmap(lambda size, batched, x: ((n + 2.0) * x, True))
    return double


@pytest.mark.parametrize("make", [with_second_rule, with_batch_rule])
def test_rules_that_a_first_derivative_hides_count_too(make):
    assert code(make(0)) == code(make(0)) != code(make(1))


def test_a_rule_that_closes_over_an_argument_is_refused_with_the_remedy():
    def f(x, target):
        distance = jax.custom_vjp(lambda x: jnp.sum((x - target) ** 2))
        distance.defvjp(lambda x: (distance(x), x), lambda x, g: (2 * g * (x - target),))
        return distance(x)

    with pytest.raises(TypeError, match="as an argument of its own"):
        jc.minimize(f, np.zeros(2), args=(np.ones(2),))


def test_a_mutable_reference_is_refused_by_name():
    target = jax.new_ref(jnp.ones(2))
    with pytest.raises(TypeError, match="new_ref"):
        nearest(lambda: target[...])


@pytest.mark.slow
def test_the_linear_solver_of_a_nested_solve_is_part_of_the_code():
    def inner(steps):
        solver = jc.ConjugateGradient(max_steps=steps)
        return lambda y: jc.minimize(jnp.vdot, y, args=(y,), linear_solver=solver).x

    assert code(inner(1)) == code(inner(1)) != code(inner(1000))
