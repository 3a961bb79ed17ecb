"""Panoc and its L-BFGS memory."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxcomp as jc
from jaxcomp.core.metric import Metric
from jaxcomp.methods.lbfgs import Memory, Step
from tests.common import by_precision


def least_squares(x, A, b, constant=0.0):
    return jnp.sum(jnp.abs(A @ x - b) ** 2) / 2 + constant


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def known_lasso(rng, dtype=np.float64, condition=100.0):
    """A, b and the solution for lam = 1, built from the optimality conditions."""
    left, right = (np.linalg.qr(rng.standard_normal((rows, 20)))[0] for rows in (30, 20))
    A = left * np.geomspace(1, condition**0.5, 20) @ right
    x = np.where(np.arange(20) < 12, rng.choice([-1, 1], 20) * rng.uniform(1, 2, 20), 0)
    subgradient = np.where(x != 0, np.sign(x), rng.uniform(-0.5, 0.5, 20))
    return A.astype(dtype), (A @ x + np.linalg.pinv(A.T) @ subgradient).astype(dtype), x


def solve(A, b, constant=0.0, **options):
    x0, args = np.zeros(20, A.dtype), (A, b, constant)
    return jc.minimize(least_squares, x0, jc.prox.l1(1.0), args=args, **options)


def unroll(problem, x0, length):
    method = jc.Panoc()

    def trial(state, _):
        return (method.step(problem, state),) * 2

    return jax.jit(lambda x0: jax.lax.scan(trial, method.init(problem, x0), length=length)[1])(x0)


def test_memory_matches_dense_bfgs_through_wrapping_skipping_and_forgetting(rng):
    diagonal = rng.uniform(0.5, 2, 6)
    metric, B = Metric(diagonal), np.diag(diagonal)
    record = jax.jit(lambda memory, *move: memory.record(metric, *move, 0.0))
    correction = jax.jit(lambda memory, drop, step: memory.forget(drop).correction(metric, step))
    step = Step(rng.standard_normal(6), 1.0)
    memory, pairs = correction(Memory.empty(step.h, 3), False, step)[1], []
    for k in range(14):
        s, L = rng.standard_normal(6), rng.uniform(0.1, 10)
        y = s * rng.uniform(1, 5, 6) * (-1 if k in (5, 6) else 1)
        before, step = step, Step((step.L * step.h - y) / L, L)
        memory = record(memory, s, np.sqrt(s @ B @ s), before, step)
        # A pair of negative curvature is not used, but has taken the oldest one's place.
        pairs = pairs[-2:] + ([] if k in (5, 6) else [(s, y)])
        if k == 10:
            memory, pairs = correction(memory, True, step)[1], [(s, y)]
            continue
        found, memory = correction(memory, False, step)
        s, y = pairs[-1]
        H = np.eye(6) * (s @ B @ y) / (y @ B @ y)
        for s, y in pairs:
            V = np.eye(6) - np.outer(y, B @ s) / (s @ B @ y)
            H = np.linalg.inv(B) @ V.T @ B @ H @ V + np.outer(s, B @ s) / (s @ B @ y)
        np.testing.assert_allclose(step.h + found, H @ (L * step.h), rtol=1e-9)


def test_a_leap_to_a_plateau_does_not_pass_for_rounding(dtype):
    """So small an L0 sends the first trial out of the well, to where f is exactly 1."""
    problem = jc.Problem(lambda x: jnp.sum(1 - jnp.exp(-(x**2))))
    method = jc.Panoc(L0=np.finfo(dtype).eps)
    start = method.init(problem, np.full(1, 0.5, dtype))
    state = jax.jit(method.step)(problem, start)
    assert not state.accepted and state.value == start.value


def test_is_the_default_and_needs_few_gradients(rng):
    A, b, x = known_lasso(rng, condition=1e3)
    default, named = solve(A, b), solve(A, b, method=jc.Panoc())
    assert default.converged
    np.testing.assert_array_equal(default.x, named.x)
    np.testing.assert_allclose(default.x, x, atol=1e-5)
    assert default.counts.grad <= 100


@pytest.mark.slow
@pytest.mark.parametrize(
    ("penalty", "n"), [(jc.prox.l2_ball(1.0), 4), (jc.prox.simplex(), 100)], ids=["ball", "simplex"]
)
def test_rounding_at_the_answer_does_not_delay_the_end(penalty, n, rng, dtype):
    """A batch waits for its slowest member, so a rare delay is a common one."""

    def nearest(target):
        return jc.minimize(lambda x: jnp.sum((x - target) ** 2), jnp.zeros_like(target), penalty)

    targets = 3 * rng.normal(size=(150_000 // n, n)).astype(dtype)
    found = jax.jit(lambda targets: jax.lax.map(nearest, targets))(targets)
    assert found.converged.all()
    assert np.max(found.counts.grad + found.counts.hessian) < 300
    projections = jax.vmap(lambda target: penalty.prox(target, 1.0))(targets)
    np.testing.assert_allclose(found.x, projections, atol=by_precision(dtype, 1e-5, 1e-8))


def test_a_constant_that_hides_every_change_in_f_costs_nothing(rng, dtype):
    A, b, x = known_lasso(rng, dtype)
    plain, raised = solve(A, b), solve(A, b, constant=1e20)
    assert raised.converged and raised.x.dtype == dtype
    np.testing.assert_allclose(raised.x, x, atol=1e-3 if dtype == np.float32 else 1e-6)
    assert raised.counts.grad <= plain.counts.grad + 5


START = np.full(8, -1.2)


@pytest.fixture(scope="module")
def watched():
    """Every state of a nonconvex run under x ≤ 0.8, the points that f saw, and the prox's calls."""
    points, proxes = [], []

    def f(x):
        jax.debug.callback(lambda x: points.append(np.array(x)), x)
        return rosenbrock(x)

    def prox(v, step):
        jax.debug.callback(lambda: proxes.append(1))
        return jnp.minimum(v, 0.8)

    penalty = jc.prox.custom(lambda x: jnp.where(jnp.all(x <= 0.8), 0.0, jnp.inf), prox)
    states = jax.device_get(unroll(jc.Problem(f, penalty), START, 150))
    jax.effects_barrier()
    return states, np.array(points), len(proxes)


def test_nonconvex_run_stays_below_its_average_value_and_ends_at_scipys_minimum(watched):
    states, average = watched[0], optimize.rosen(START)
    assert not states.accepted.all()
    for value in states.value[states.accepted]:
        assert value <= average * (1 + 1e-14)
        average = 0.8 * average + 0.2 * value
    reference = optimize.minimize(
        optimize.rosen, START, jac=optimize.rosen_der, bounds=[(None, 0.8)] * 8, tol=1e-15
    )
    np.testing.assert_allclose(states.x[-1], reference.x, atol=1e-6)


def test_residual_is_the_norm_of_a_subgradient(watched):
    states = watched[0]
    gradients = optimize.rosen_der(states.x.T).T
    shortest = np.where(states.x == 0.8, np.maximum(gradients, 0), gradients)
    shortest = np.linalg.norm(shortest, axis=1)
    inside = states.accepted & (states.x.max(axis=1) < 0.8)
    assert inside.sum() >= 10
    np.testing.assert_allclose(states.residual[inside], shortest[inside])
    assert np.all((states.residual >= shortest * (1 - 1e-9) - 1e-12)[states.accepted])


def test_counts_are_true_and_f_is_evaluated_only_in_the_domain(watched):
    states, points, proxes = watched
    assert states.counts.f[-1] == states.counts.grad[-1] == len(points) == 152
    assert states.counts.prox[-1] == proxes
    assert points.max() == 0.8


def test_complex_pytree_in_a_metric(rng):
    A = rng.standard_normal((12, 6)) + 1j * rng.standard_normal((12, 6))
    A *= np.geomspace(1, 1e3, 6)
    x = np.array([1 + 2j, 0, -1j, 0, 0.5, 0])
    b = A @ x + np.linalg.pinv(A.conj().T) @ np.where(x != 0, np.sign(x), 0.3j)

    def f(tree):
        return least_squares(tree["z"].ravel(), A, b) + (tree["t"] - 3) ** 2

    x0 = {"z": np.zeros((2, 3), complex), "t": 0.0, "empty": np.zeros((0, 2)), "none": None}
    metric = x0 | {"z": np.sum(abs(A) ** 2, axis=0).reshape(2, 3), "t": 2.0, "empty": 1.0}
    sol = jc.minimize(f, x0, jc.prox.l1(1.0), metric=metric, method=jc.Panoc(), tol=1e-12)
    assert sol.converged and sol.num_steps <= 40
    np.testing.assert_allclose(sol.x["z"].ravel(), x, atol=1e-7)
    np.testing.assert_allclose(sol.x["t"], 2.5, atol=1e-7)


def test_unrolled_derivative_is_right_long_after_convergence(rng):
    A, b, x = known_lasso(rng, condition=1e3)

    def total(lam):
        problem = jc.Problem(least_squares, jc.prox.l1(lam), args=(A, b))
        return unroll(problem, np.zeros(20), 1000).x[-1].sum()

    active = A[:, x != 0]
    expected = -np.linalg.solve(active.T @ active, np.sign(x[x != 0])).sum()
    found = jax.jit(jax.grad(total))(1.0)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_a_step_has_no_loop_and_only_exact_products():
    problem, method = jc.Problem(rosenbrock, jc.prox.l1(0.1)), jc.Panoc()
    state = jax.eval_shape(method.init, problem, np.zeros(5, np.float32))
    text = jax.jit(method.step).lower(problem, state).as_text()
    products = re.findall(r"dot_general.*", text)
    assert products and all("[HIGHEST, HIGHEST]" in line for line in products)
    assert "while" not in text


@pytest.mark.parametrize("memory, error", [(0, ValueError), (2.5, TypeError), (True, TypeError)])
def test_bad_memory_is_refused(memory, error):
    with pytest.raises(error, match="memory"):
        jc.Panoc(memory=memory)


SHARDED = r"""
import re, jax, jax.numpy as jnp, numpy as np, jaxcomp as jc
from jax.sharding import AxisType, NamedSharding

rng = np.random.default_rng(0)
weights, target = rng.uniform(1, 30, (2, 6, 8)).astype(np.float32)
expected = np.maximum(target - 5 / weights, 0)

def solve(weights, target):
    f = lambda x: jnp.sum(weights * (x - target) ** 2) / 2
    return jc.minimize(f, 0 * target, jc.prox.l1(5.0), method=jc.Panoc()).x

def traced(kind, function):
    mesh = jax.make_mesh((2,), ("i",), (kind,))
    with jax.set_mesh(mesh):
        data = jax.device_put((weights, target), NamedSharding(mesh, spec))
        return jax.jit(function).lower(*data), data

# Explicit and manual axes are checked by JAX as it traces.
spec = jax.P(None, "i")
traced(AxisType.Explicit, solve)
traced(AxisType.Auto, jax.shard_map(solve, in_specs=spec, out_specs=spec))
lowered, data = traced(AxisType.Auto, solve)
program = lowered.compile()
x, text = program(*data), program.as_text()
np.testing.assert_allclose(x, expected, atol=1e-2)
assert x.sharding.spec == spec and "all-gather" not in text
# Each device holds half of the memory, and updates it in place.
assert "f32[10,2,6,4]" in text and not re.search(r"f32\[10,2,6,4\]\S* copy\(", text)
"""


@pytest.mark.slow
def test_sharded_variables_are_never_gathered_and_the_memory_is_never_copied():
    """The number of devices is fixed when JAX starts, so this needs a process of its own."""
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
    command = [sys.executable, "-c", SHARDED]
    root = Path(__file__).parents[1]
    done = subprocess.run(command, env=environment, cwd=root, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
