"""What the real TPU and GPU compilers make of the front doors. `make test-compilers` runs these.

Costs are the compilers' estimates, as ratios to a bare step of FISTA that is compiled beside them.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse

import jaxcomp as jc
from benchmarks import constrained_problems, lasso_problems
from benchmarks.accelerators import model
from benchmarks.accelerators.compilers import DEVICES
from benchmarks.accelerators.replay import Replay

both_devices = pytest.mark.parametrize("device", DEVICES)
WORKLOAD = lasso_problems.gaussian_batch(64, 256, 4096, 8).astype("float32")
DATA = (WORKLOAD.A, WORKLOAD.b, np.float32(WORKLOAD.lam))
ONCE = np.ones(1024)


def least_squares(x, A, b):
    return jnp.sum((A @ x - b) ** 2) / 2


def minimize(penalty, A, signals, lam):
    return jc.minimize(least_squares, jnp.zeros(256), penalty(lam), args=(A, signals[0]))


FRONT_DOORS = {
    "batch": jax.vmap(jc.lasso, (None, 0, None)),
    "lasso": lambda A, signals, lam: jc.lasso(A, signals[0], lam),
    "path": lambda A, signals, lam: jc.lasso_path(A, signals[0], num=5, l2=lam),
    "sparse": lambda A, signals, lam: jc.lasso(sparse.BCOO.fromdense(A, nse=999), signals[0], lam),
    "minimize": functools.partial(minimize, jc.prox.l1),
    "total variation": functools.partial(minimize, jc.prox.total_variation),
}


@functools.cache
def bodies(name, device):
    """Of the solve and its gradient."""
    loss = lambda *data: jnp.sum(FRONT_DOORS[name](*data).x ** 2)  # noqa: E731
    replay = Replay(jax.value_and_grad(loss, (0, 1, 2)), device)
    return list(model.program(replay, device, *DATA).bodies(ONCE))


def steps(name, device, scope):
    return [body for body in bodies(name, device) if scope in body.name]


@functools.cache
def bare_step(device):
    def solve(A, signals, lam, first):
        return jax.vmap(lambda b, x: model.bare_steps(A, b, lam, lam, (x, x, lam), 9))(
            signals, first
        )

    program = model.program(Replay(solve, device), device, *DATA, np.zeros((4096, 256), np.float32))
    return next(body.cost for body in program.bodies(ONCE) if "bare_steps" in body.name)


@both_devices
@pytest.mark.parametrize("name", FRONT_DOORS)
def test_no_block_of_steps_waits_for_the_host(name, device):
    lasso_scopes = ["fista_steps", "qr_steps", "gradient_steps"]
    for scope in ["trial_steps"] if name in ("minimize", "total variation") else lasso_scopes:
        found = steps(name, device, scope)
        assert found and all(body.cost.seconds > 0 and body.cost.waits == 0 for body in found)


def test_a_trial_takes_few_kernels_on_an_H100():
    assert max(body.cost.kernels for body in steps("minimize", "H100", "trial_steps")) <= 30


@both_devices
@pytest.mark.parametrize("isotropic", [True, False])
def test_a_primal_dual_step_costs_little_more_than_a_bare_one(isotropic, device):
    def denoise(b, lam):
        penalty = jc.prox.image_variation(lam, isotropic=isotropic)
        return jc.minimize(lambda x: jnp.sum((x - b) ** 2) / 2, b, penalty).x

    def bare(b, lam):
        """Chambolle and Pock's, with fixed steps and no test."""

        def gradient(x):
            return jnp.stack([jnp.diff(x, axis=0, append=x[-1:]), jnp.diff(x, append=x[:, -1:])])

        def step(_, pair):
            x, y = pair
            new = x - lam * (x - b + jax.linear_transpose(gradient, x)(y)[0])
            y += lam * gradient(2 * new - x)
            size = jnp.sqrt(y[0] ** 2 + y[1] ** 2) if isotropic else abs(y)
            return new, y / jnp.maximum(1, size / lam)

        with jax.named_scope("bare_steps"):
            return jax.lax.fori_loop(0, 9, step, (b, gradient(b)))[0]

    def cost(function, scope):
        given = np.ones((1024, 1024), np.float32), np.float32(0.1)
        found = model.program(Replay(function, device), device, *given).bodies(ONCE)
        return next(body.cost for body in found if scope in body.name)

    ours = cost(jax.grad(lambda b, lam: jnp.sum(denoise(b, lam) ** 2), 1), "primal_dual_steps")
    ratio = ours.seconds / cost(bare, "bare_steps").seconds
    assert ours.waits == 0 and ratio < 1.7


@both_devices
def test_no_loop_in_trend_filtering_goes_through_the_points_in_turn(device):
    def smooth(b):
        return jc.minimize(lambda x: jnp.sum((x - b) ** 2), b, jc.prox.trend_filter(2.0)).status

    b = np.random.default_rng(0).standard_normal(10_000, np.float32)
    replay = Replay(smooth, device)
    status, passes = replay.run(b)
    assert status == jc.Status.CONVERGED and passes.max() < 5000
    assert model.program(replay, device, b).total(passes).seconds > 0


@both_devices
def test_a_batch_of_programmes_takes_few_passes_of_few_kernels(device):
    work = constrained_problems.dense(256)
    data = jax.tree.map(np.float32, (work.shared, work.own))

    def loss(*data):
        found = work.batch(None, *data)
        return jnp.sum(found.x**2), found.status

    replay = Replay(jax.grad(loss, has_aux=True), device)
    (_, status), passes = replay.run(*data)
    cost = model.program(replay, device, *data).total(passes)
    assert np.all(status == jc.Status.CONVERGED) and cost.seconds > 0
    assert cost.kernels < 2500 and cost.waits < 140


@both_devices
def test_a_batch_of_logistic_fits_takes_the_same_blocks(device):
    def fits(A, signals, lam):
        fit = functools.partial(jc.glm, jc.losses.logistic, A, penalty=jc.prox.l1(lam))
        return jax.vmap(fit)(signals > 0).x

    found = list(model.program(Replay(fits, device), device, *DATA).bodies(ONCE))
    for scope in ("fista_steps", "qr_steps"):
        costs = [body.cost for body in found if scope in body.name]
        assert costs and all(cost.seconds > 0 and cost.waits == 0 for cost in costs)
    dearest = max(body.cost.seconds for body in found if "fista_steps" in body.name)
    assert dearest / 2 < 1.5 * bare_step(device).seconds


@both_devices
@pytest.mark.parametrize(
    ("scope", "steps_in_body", "limits"),
    [
        ("fista_steps", 2, {"TPU v5e": 0.4, "H100": 0.9}),
        ("gradient_steps", 2, {"TPU v5e": 1.4, "H100": 1.1}),
        ("qr_steps", 1, {"TPU v5e": 17.5, "H100": 3.6}),
    ],
)
def test_the_cost_of_a_step(scope, steps_in_body, limits, device):
    dearest = max(body.cost.seconds for body in steps("batch", device, scope))
    assert dearest / steps_in_body / bare_step(device).seconds < limits[device]


def test_the_model_of_a_bare_step_on_an_H100():
    """It reads and writes x and y, and has a gradient and a restart: 7 arrays at least."""
    assert 7 < bare_step("H100").bytes / (4 * 4096 * 256) < 14
    assert 4 <= bare_step("H100").kernels <= 10


def test_the_model_of_a_bare_step_on_a_TPU():
    """At full precision each of two products is six passes, at 2¹⁶ multiplications a cycle."""
    assert 1 < bare_step("TPU v5e").cycles / (2 * 6 * 64 * 256 * 4096 / 2**16) < 5


@both_devices
def test_loops_and_branches_are_counted(device):
    def halve(x):
        def body(x):
            x = jax.lax.fori_loop(0, 3, lambda _, x: x - 1 + jnp.sin(x) * 1e-9, x)
            return jax.lax.cond(x[0] > 50, lambda: x / 2, lambda: jnp.sort(x))

        return jax.lax.while_loop(lambda x: x[0] > 40, body, x)

    replay, x = Replay(halve, device), np.full(4096, 203, np.float32)
    result, counts = replay.run(x)  # 203, 100, 48.5, 45.5, 42.5, 39.5
    assert result[0] == 39.5 and counts[:4].tolist() == [5, 15, 3, 2]
    program = model.program(replay, device, x)
    assert {1, 5, 3, 2} <= {body.passes for body in program.bodies(counts)}
    assert program.total(counts).waits == (11 if device == "H100" else 0)


@pytest.mark.parametrize(("device", "rounded"), [("TPU v5e", 1.0), ("H100", 1 + 2**-9)])
def test_a_replay_takes_the_side_and_the_rounding_of_its_device(device, rounded):
    def products(x):
        side = jax.lax.platform_dependent(cpu=lambda: 0.0, default=lambda: 1.0)
        return side, x @ jnp.ones(1), jnp.matmul(x, jnp.ones(1), precision="highest")

    x = np.float32([1 + 2**-9 + 2**-20])
    assert Replay(products, device).run(x)[0] == (1, rounded, x[0])
