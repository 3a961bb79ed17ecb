"""The optax transformations, against `minimize`, closed forms and optax itself."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcomp as jc
from jaxcomp.optax import line_search, proximal, proximal_adam, proximal_sgd

_rng = np.random.default_rng(0)
A = _rng.normal(size=(40, 6)) * np.geomspace(0.5, 2, 6)
B = A @ np.array([2.0, 0, -1, 0, 0.5, 0]) + 0.1 * _rng.normal(size=40)
L1 = jc.prox.l1(0.2)


def loss(x, b=B):
    return jnp.mean((A.astype(x.dtype) @ x - b.astype(x.dtype)) ** 2) / 2


@functools.cache
def minimiser(weight=0.2):
    solution = jc.minimize(loss, np.zeros(6), jc.prox.l1(weight), method=jc.Fista(), tol=1e-12)
    assert solution.converged and 0 < np.count_nonzero(solution.x) < 6
    return np.asarray(solution.x)


def train(optimizer, f, params, steps):
    def step(carry, _):
        updates, state = optimizer.update(jax.grad(f)(carry[0]), carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.jit(lambda p: jax.lax.scan(step, (p, optimizer.init(p)), length=steps)[0][0])(params)


def assert_solves(x, expected, dtype):
    assert x.dtype == dtype
    assert_array_equal(np.asarray(x) == 0, expected == 0)
    assert_allclose(x, expected, atol=1e-7 if dtype == np.float64 else 1e-4)


WARM_UP = optax.linear_schedule(0.0, 0.01, 20)
OPTIMIZERS = {
    "chain": optax.chain(optax.sgd(0.1), proximal(0.1, L1)),
    "momentum": proximal_sgd(WARM_UP, L1, momentum=0.9),
    "adam": proximal_adam(WARM_UP, lambda count: jc.prox.l1(jnp.where(count < 50, 1.0, 0.2))),
    "injected": optax.inject_hyperparams(proximal_adam)(0.01, L1, nesterov=True),
}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_fixed_points_are_minimisers(name, dtype):
    assert_solves(train(OPTIMIZERS[name], loss, np.ones(6, dtype), 2000), minimiser(), dtype)


def test_adam_drops_whole_groups(dtype):
    penalty = jc.prox.group_lasso(0.4, [0, 1, 0, 1, 2, 2])
    expected = np.asarray(jc.minimize(loss, np.zeros(6), penalty, tol=1e-12).x)
    assert np.flatnonzero(expected == 0).tolist() == [1, 3]
    x = train(proximal_adam(WARM_UP, penalty), loss, np.ones(6, dtype), 2000)
    assert_solves(x, expected, dtype)


def test_a_plain_prox_after_adam_solves_another_problem():
    naive = train(optax.chain(optax.adam(1e-3), proximal(1e-3, L1)), loss, minimiser(), 2000)
    assert abs(naive - minimiser()).max() > 0.05


@pytest.mark.parametrize("nesterov", [False, True])
def test_momentum_is_balanced_from_the_first_step(nesterov):
    optimizer = proximal_sgd(0.05, L1, 0.9, nesterov)
    assert_allclose(train(optimizer, loss, minimiser(), 3), minimiser(), atol=1e-10)


def test_adam_without_a_penalty_is_adam():
    options = {"b1": 0.8, "b2": 0.9, "eps": 1e-3, "eps_root": 1e-4}
    ours = train(proximal_adam(WARM_UP, jc.prox.none(), **options), loss, np.ones(6), 30)
    assert_allclose(ours, train(optax.adam(WARM_UP, **options), loss, np.ones(6), 30), rtol=1e-12)


def test_adam_on_a_simplex_from_a_rate_of_zero():
    target = np.array([0.9, 0.5, -1.0], np.float32)
    optimizer = proximal_adam(WARM_UP, jc.prox.simplex())
    x = train(optimizer, lambda x: jnp.sum((x - target) ** 2), np.ones(3, np.float32), 1000)
    assert_solves(x, np.array([0.7, 0.3, 0]), np.float32)


def test_a_network_reaches_exact_group_sparsity(rng):
    inputs = rng.normal(size=(256, 8)).astype(np.float32)
    targets = np.tanh(2 * inputs[:, 1]) - np.tanh(inputs[:, 5])

    def error(p):
        return jnp.mean((jnp.tanh(inputs @ p["first"] + p["bias"]) @ p["last"] - targets) ** 2)

    shapes = {"first": (8, 12), "bias": (12,), "last": (12,)}
    start = {name: rng.normal(0, 0.3, shape).astype(np.float32) for name, shape in shapes.items()}
    groups = jc.prox.group_lasso(0.01, axis=1)
    penalty = jc.prox.per_leaf({"first": groups, "bias": None, "last": jc.prox.squared_l2(1e-3)})
    params = train(proximal_sgd(0.02, penalty, momentum=0.9), error, start, 1000)
    assert np.flatnonzero(np.any(np.asarray(params["first"]), axis=1)).tolist() == [1, 5]
    assert jax.jit(error)(params) < 0.02 * targets.var()


@pytest.mark.parametrize("kind", [jnp.bfloat16, np.float32, np.float64])
def test_zeros_and_bounds_survive_apply_updates(kind, rng):
    x = (rng.uniform(size=1000) * np.geomspace(1, 1e3, 1000) + 0.1).astype(kind)
    bound = float(kind(0.1))
    penalty = jc.prox.per_leaf((jc.prox.l1(1e5), jc.prox.box(bound, np.inf)))
    zeros, bounded = train(proximal_sgd(1e4, penalty), lambda p: jnp.sum(p[1]), (x, x), 1)
    assert zeros.dtype == kind and not np.any(zeros)
    assert np.all(np.asarray(bounded) >= bound)
    assert np.all(np.asarray(bounded) - bound <= 2 * float(jnp.finfo(kind).eps) * x)


def test_partition_and_complex_parameters():
    target = np.array([3 + 4j, 0.1j])

    def f(p):  # optax steps along the conjugate of JAX's gradient, so this is the loss at conj(z).
        return loss(p["x"]) + jnp.sum(abs(p["z"] - target) ** 2) / 2

    conjugate = optax.stateless(lambda updates, _: jax.tree.map(jnp.conj, updates))
    parts = {"x": proximal_sgd(0.1, L1), "z": proximal_adam(0.02, jc.prox.l1(1.0))}
    parts["unused"] = proximal_adam(0.1, L1)
    optimizer = optax.chain(conjugate, optax.partition(parts, {"x": "x", "z": "z"}))
    params = train(optimizer, f, {"x": np.ones(6), "z": np.ones(2, complex)}, 2000)
    assert_solves(params["x"], minimiser(), np.float64)
    assert_allclose(params["z"], [2.4 + 3.2j, 0], rtol=1e-7)


def test_traced_weights_are_differentiated_and_checked():
    def fit(weight):
        return train(proximal_sgd(0.5, jc.prox.l1(weight)), lambda x: (x - 3) ** 2 / 2, 0.0, 60)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(fit)))(np.array([1.0, -1.0]))
    assert_allclose(values, [2.0, np.nan])
    assert_allclose(slopes[0], -1.0)


@functools.cache
def stepper(method):
    """The loop body that optax documents for `lbfgs`, with the weight as an argument."""

    @jax.jit
    def step(x, state, b=B, weight=0.2):
        optimizer = line_search(jc.prox.l1(jnp.asarray(weight, float)), method=METHODS[method])
        value, grad = optax.value_and_grad_from_state(loss)(x, b=b, state=state)
        updates, state = optimizer.update(
            grad, state, x, value=value, grad=grad, value_fn=loss, b=b
        )
        return optax.apply_updates(x, updates), state, (value, grad)

    return step


METHODS = {"default": None, "fista": jc.Fista()}


def run(method, x, state=None, b=B, weight=0.2):
    state = state or line_search(jc.prox.l1(np.float64(0.2)), method=METHODS[method]).init(x)
    objectives = []
    while not (objectives and state.done) and len(objectives) < 500:
        x, state, _ = stepper(method)(x, state, b, weight)
        objectives.append(state.objective)
    return x, state, objectives


def test_an_update_is_an_iteration_of_minimize():
    x, state, objectives = run("fista", np.zeros(6))
    solution = jc.minimize(loss, np.zeros(6), L1, method=jc.Fista(), max_steps=500, history=True)
    assert state.status == jc.Status.CONVERGED and len(objectives) == solution.num_steps
    assert_allclose(objectives, solution.history.value[: len(objectives)], rtol=1e-10)
    assert_solves(x, minimiser(), np.float64)


def test_the_default_method_keeps_its_memory_in_float32():
    x, state, objectives = run("default", np.zeros(6, np.float32))
    assert state.status == jc.Status.CONVERGED and len(objectives) <= 25
    assert_solves(x, minimiser(), np.float32)
    again, _, (value, grad) = stepper("default")(x, state, B, 0.2)
    assert_array_equal(again, x)
    assert_allclose(value, np.mean((A @ x - B) ** 2) / 2, rtol=1e-5)
    assert_allclose(grad, A.T @ (A @ x - B) / len(B), atol=1e-5)


def test_a_change_of_data_penalty_or_parameters_restarts():
    x, state, _ = run("fista", np.zeros(6))
    assert_solves(run("fista", x, state, b=-B)[0], -minimiser(), np.float64)
    assert_solves(run("fista", x, state, weight=0.5)[0], minimiser(0.5), np.float64)
    assert_solves(run("fista", np.asarray(x) + 1, state)[0], minimiser(), np.float64)

    # At the origin these two have the same value, and only the gradient tells them apart.
    away = B - A @ np.linalg.lstsq(A, B)[0]
    x, state, _ = run("fista", np.zeros(6), b=away * np.linalg.norm(B) / np.linalg.norm(away))
    assert state.done and not np.any(x)
    assert_solves(run("fista", x, state)[0], minimiser(), np.float64)


def test_a_failed_update_leaves_the_parameters_and_the_next_recovers():
    x, state, _ = run("fista", np.ones(6), b=B * np.nan)
    assert state.status == jc.Status.NON_FINITE and np.all(x == 1)
    assert run("fista", x, state, weight=-1.0)[1].status == jc.Status.INVALID_INPUT
    assert_solves(run("fista", x, state)[0], minimiser(), np.float64)


@pytest.mark.parametrize(
    "method",
    [
        jc.PrimalGradient(),
        jc.DualGradient(),
        jc.Accelerated(),
        jc.StronglyConvex(0.1),
        jc.Restarted(period=10),
        jc.Regularized(0.1),
        jc.AdaptiveConvexity(),
    ],
    ids=lambda method: type(method).__name__,
)
def test_every_method_keeps_the_types_of_its_state(method):
    optimizer = line_search(L1, method=method, metric=2.0)
    params = {"x": np.ones(6, np.float32), "none": None}
    state = jax.eval_shape(optimizer.init, params)
    update = functools.partial(optimizer.update, value_fn=lambda p: loss(p["x"]))
    updates, after = jax.eval_shape(update, params, state, params)
    assert after == state and updates["x"].dtype == np.float32


@pytest.mark.parametrize(
    "name, call",
    [
        ("learning_rate", lambda x: proximal(-0.1, L1)),
        ("per_leaf", lambda x: proximal(0.1, {"w": L1})),
        ("penalty", lambda x: train(proximal(0.1, lambda count: 0.5), loss, x, 1)),
        ("momentum", lambda x: proximal_sgd(0.1, L1, momentum=1.0)),
        ("b2", lambda x: proximal_adam(0.1, L1, b2=1.5)),
        ("eps", lambda x: proximal_adam(0.1, L1, eps=0.0)),
        ("sorted_l1", lambda x: train(proximal_adam(0.1, jc.prox.sorted_l1(x)), loss, x, 1)),
        ("params", lambda x: proximal(0.1, L1).update(x, proximal(0.1, L1).init(x))),
        ("method", lambda x: line_search(L1, method="fista")),
        ("penalty", lambda x: line_search(jc.Fista())),
        ("tol", lambda x: line_search(tol=-1.0)),
        ("value_fn", lambda x: line_search().update(x, None, x)),
        ("typo", lambda x: line_search().update(x, None, x, value_fn=loss, typo=1)),
    ],
)
def test_bad_input_is_named(name, call):
    with pytest.raises((ValueError, TypeError), match=name):
        call(np.ones(6))


@pytest.mark.parametrize("make", [jc.optax.proximal, jc.optax.proximal_sgd, jc.optax.proximal_adam])
def test_extra_arguments_are_ignored(make):
    optimizer, x = make(0.1, jc.prox.l1(1.0)), jnp.array([1.0, -2.0])
    plain = optimizer.update(x, optimizer.init(x), x)[0]
    np.testing.assert_array_equal(optimizer.update(x, optimizer.init(x), x, value=3.0)[0], plain)


def test_a_start_outside_a_box_lands_inside_it(rng, dtype):
    box = jc.prox.box(-0.1, 0.1)
    params, grad = (3 * rng.normal(size=(2, 1000))).astype(dtype)
    optimizer = jc.optax.proximal_sgd(0.01, box)
    updates, _ = optimizer.update(grad, optimizer.init(params), params)
    landed = optax.apply_updates(params, updates)
    assert box.value(landed) == 0
    expected = np.clip(params - 0.01 * grad, -0.1, 0.1)
    np.testing.assert_allclose(landed, expected, atol=16 * np.finfo(dtype).eps)


def test_the_state_of_a_line_search_can_be_donated_and_holds_no_nan():
    weight = jnp.ones(2)
    optimizer = jc.optax.line_search(jc.prox.l1(weight))

    def step(x, state):
        f = lambda x: jnp.sum((x - jnp.array([3.0, 0.5])) ** 2) / 2  # noqa: E731
        updates, state = optimizer.update(None, state, x, value_fn=f)
        return optax.apply_updates(x, updates), state

    with jax.debug_nans(True):
        x, step = jnp.zeros(2), jax.jit(step, donate_argnums=1)
        state = optimizer.init(x)
        while not state.done:
            x, state = step(x, state)
    np.testing.assert_allclose(x, [2, 0], atol=1e-8)
    assert not weight.is_deleted()
