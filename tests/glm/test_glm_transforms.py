"""`glm` under vmap, derivatives, sharding and export, and by the accelerators' engine."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec as P

import jaxcomp as jc
from jaxcomp import losses
from tests.glm.reference import M, conic, sample

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
slow = pytest.mark.slow


@pytest.mark.parametrize("batching", ["wide", pytest.param("sequential", marks=slow)])
def test_bootstraps_with_bad_members(batching, rng):
    X, y, _, offset = sample("logistic", raw=True)
    weights, labels = rng.multinomial(M, np.full(M, 1 / M), 8) * 1.0, np.tile(y, (8, 1))
    weights[1, 0], labels[2, 0], labels[3] = -1, 2, 1

    @jax.jit
    @jax.vmap
    def fit(y, weights):
        options = {"sample_weight": weights, "offset": offset, "batching": batching}
        return jc.glm(losses.logistic, np.float32(X), y, jc.prox.l1(0.01), **options)

    batch, status = fit(labels, weights), jc.Status
    failures = [status.INVALID_INPUT, status.INVALID_INPUT, status.NO_MINIMUM]
    assert batch.status.tolist() == [0, *failures, 0, 0, 0, 0]
    for member in (0, 4, 5, 6, 7):
        best = conic("logistic", "l1", 0.01, X, y, weights[member], offset)[1]
        assert -1e-6 < batch.value[member] - best <= batch.gap[member] + 1e-6 < 1e-5


@slow
@pytest.mark.parametrize("platform", ["accelerator"], indirect=True)
@pytest.mark.parametrize(
    ("loss", "name", "outputs"), [("poisson", "l1", ()), ("multinomial", "rows", (3,))]
)
def test_one_fit_on_an_accelerator(platform, loss, name, outputs):
    penalty = jc.prox.l1(0.02) if name == "l1" else jc.prox.group_lasso(0.02, axis=1)
    for seed in range(4):
        X, y, weights, offset = data = sample(loss, seed, outputs, raw=seed == 3)
        options = {"sample_weight": weights, "offset": offset}
        fit = jc.glm(getattr(losses, loss), np.float32(X), y, penalty, **options)
        best = conic(loss, name, 0.02, *data)[1]
        assert fit.converged and abs(fit.value - best) <= fit.gap + 4e-6 * abs(best)


def assert_matches_differences(function, arguments, rng):
    """Reverse mode, along a random direction in each argument."""
    both = jax.jit(jax.value_and_grad(function))
    for name, gradient in both(arguments)[1].items():
        move = 1e-6 * arguments[name] * rng.normal(size=np.shape(gradient))
        sides = [both(arguments | {name: arguments[name] + h})[0] for h in (move, -move)]
        np.testing.assert_allclose(np.sum(gradient * move), np.subtract(*sides) / 2, rtol=2e-4)


@pytest.mark.parametrize("loss", ["poisson", pytest.param("least_squares", marks=slow)])
def test_derivatives_by_everything(loss, rng):
    outputs = () if loss == "poisson" else (2,)
    X, y, weights, offset = sample(loss, 1, outputs)

    def total(p):
        penalty = jc.prox.group_lasso(p["lam"], axis=1) if outputs else jc.prox.l1(p["lam"])
        options = {"sample_weight": p["weights"], "offset": p["offset"], "tol": 1e-13}
        fit = jc.glm(getattr(losses, loss), p["X"], p["y"], penalty, **options)
        return (
            jnp.sum(jnp.sin(fit.x)) + fit.intercept.sum() + fit.value + jnp.sum(fit.dual * offset)
        )

    given = {"X": X + 3, "y": y % 100, "weights": weights, "offset": offset, "lam": np.float64(0.1)}
    assert_matches_differences(total, given, rng)


@slow
def test_forward_derivatives_of_a_path_follow_its_scales():
    X, y, *_ = sample("logistic")

    @jax.jit
    def along(t):
        def path(t):
            found = jc.glm_path(losses.logistic, X + t * X**2, y, jc.prox.l1(), num=3, tol=1e-13)
            return jnp.column_stack([found.x, found.scales])[1:]

        return jax.jvp(path, (t,), (1.0,))

    expected = (along(1e-6)[0] - along(-1e-6)[0]) / 2e-6
    np.testing.assert_allclose(along(0.0)[1], expected, atol=1e-5)


@slow
@pytest.mark.parametrize("kind", ["Explicit", "Auto"])
def test_rows_over_devices(kind):
    X, y, *_ = sample("logistic")
    mesh = jax.make_mesh((4,), ("d",), (getattr(jax.sharding.AxisType, kind),))
    with jax.set_mesh(mesh):
        fit = jc.glm(losses.logistic, *jax.device_put((X, y), P("d")), jc.prox.l1(0.02))
    best = conic("logistic", "l1", 0.02, X, y, np.ones(M), 0 * y)[1]
    assert fit.converged and abs(float(fit.value) - best) < 1e-8
    assert kind == "Auto" or fit.dual.sharding.spec == P("d")


@slow
def test_an_export_starts_from_x0_and_needs_no_concrete_labels():
    X, Y, *_ = sample("multinomial", 0, (3,))
    x, best = conic("multinomial", "rows", 0.02, X, Y, np.ones(M), 0 * Y)

    @jax.jit
    def fit(X, y, x0):
        return jc.glm(losses.multinomial, X, y, jc.prox.group_lasso(0.02, axis=1), x0=x0)

    with pytest.raises(TypeError, match="number of classes"):
        fit(X, Y.argmax(axis=1), None)
    stored = jax.export.export(fit)(X, Y.argmax(axis=1), x).serialize()
    call = jax.jit(jax.export.deserialize(stored).call)
    warm, cold = (call(X, Y.argmax(axis=1), start) for start in (x, 1e6 + x**2 * 1e6))
    assert warm.converged and cold.converged and warm.num_steps < cold.num_steps
    np.testing.assert_allclose([warm.value, cold.value], best, atol=1e-8)
    assert abs(warm.intercept.sum()) < 1e-12
