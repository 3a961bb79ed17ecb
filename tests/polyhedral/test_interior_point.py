"""Jobs for the interior-point method: batches, control, regression, and what picks it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose
from statsmodels.datasets import randhie

import jaxcomp as jc
from benchmarks import constrained_problems
from jaxcomp import prox
from jaxcomp.core.problem import Problem
from jaxcomp.polyhedral.method import choose
from jaxcomp.staging import regrouping
from tests.common import by_precision, least_squares, on_platforms, status_of

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::jaxcomp.ConvergenceWarning")


def on_simplex(A, y):
    """By SciPy's active-set method, with the sum as a heavy row."""
    return scipy.optimize.nnls(np.r_[A, 1e5 * np.ones((1, A.shape[1]))], np.append(y, 1e5))[0]


class TestOnEachPlatform:
    pytestmark = on_platforms("cpu", "accelerator")

    def test_unmixing_in_groups(self, dtype, monkeypatch):
        monkeypatch.setattr(regrouping, "_CPU_BYTES", 2**18)
        monkeypatch.setattr(regrouping, "_ACCELERATOR_BYTES", 2**18)
        work = constrained_problems.unmixing(256)
        found = jax.jit(work.batch)(None, dtype(work.shared), dtype(work.own))
        expected = np.array([on_simplex(work.shared, y) for y in work.own])
        assert found.converged.all() and found.num_steps.max() <= 20
        assert_allclose(found.x, expected, atol=by_precision(dtype, 2e-3, 1e-7))
        assert np.mean((np.asarray(found.x) == 0) == (expected == 0)) >= by_precision(
            dtype, 0.995, 1
        )

    @slow
    def test_an_unstable_system_with_saturated_control(self):
        def dynamics(x):
            return x["s"] - 1.4 * jnp.append(10.0, x["s"][:-1]) - x["u"]

        limits = prox.per_leaf({"s": None, "u": prox.box(-1, 1)})
        found = jc.minimize(
            lambda x: x["s"] @ x["s"] + x["u"] @ x["u"],
            {"s": np.zeros(30), "u": np.zeros(30)},
            [limits, prox.composed(prox.box(0, 0), dynamics)],
        )
        states = 2.5 + 7.5 * 1.4 ** np.arange(1, 31)
        assert found.converged and np.all(found.x["u"] == -1)
        assert_allclose(found.value, states @ states + 30, 1e-9)


@slow
def test_control_by_scan_is_the_condensed_problem(dtype):
    def solve(by_scan):
        work = constrained_problems.control(by_scan, 16)

        def loss(starts):
            found = work.batch(None, jax.tree.map(dtype, work.shared), starts)
            return jnp.sum(jnp.cos(np.arange(40)) * found.x), found

        return *jax.jit(jax.grad(loss, has_aux=True))(dtype(work.own)), work.matrices

    (slopes, found, matrices), (expected_slopes, expected, _) = solve(True), solve(False)
    limit = by_precision(dtype, 1e-4, 1e-10)
    assert found.converged.all() and matrices.violation(np.asarray(found.x, float)) <= limit
    assert_allclose(found.x, expected.x, atol=limit)
    assert_allclose(slopes, expected_slopes, atol=10 * limit)


def test_a_batch_reads_a_shared_hessian_once():
    work = constrained_problems.control(True, 7)
    text = jax.jit(work.batch).lower(None, work.shared, work.own).as_text()
    # The products with 16 unit vectors at a time have no axis for the members.
    assert "tensor<16x40xf64>" in text and "7x16x40x" not in text and "16x7x40x" not in text


@slow
def test_a_quantile_regression_on_tied_counts(dtype):
    """A third of the counts are zero, so the lowest tenth is fitted by zero itself."""
    data = randhie.load_pandas()
    X, y = np.array(data.exog)[::4], np.array(data.endog, float)[::4]
    X, y = dtype(np.c_[np.ones(len(y)), (X - X.mean(0)) / X.std(0)]), dtype(y)
    pinball = prox.add_linear(prox.l1(0.5 / len(y)), (0.1 - 0.5) / len(y))
    penalties = [prox.l1(0.01), prox.composed(pinball, lambda x: y - X @ x)]
    found = jc.minimize(lambda x: 0.0, jnp.zeros(10, dtype), penalties)
    assert found.converged and np.all(found.x == 0)
    assert_allclose(found.value, 0.1 * y.mean(dtype=float), 1e-5)


@slow
def test_a_nearby_solution_saves_the_path(rng):
    A, y = rng.normal(size=(30, 8)), rng.normal(size=30)

    @jax.jit
    def solve(y, x0):
        def f(x):
            return jnp.sum(jnp.logaddexp(A @ x - y, y - A @ x))

        return jc.minimize(f, x0, prox.simplex(), method=jc.InteriorPoint())

    cold = solve(y, np.zeros(8))
    warm = solve(y + 1e-3, cold.x)
    assert cold.converged and warm.converged and warm.num_steps <= min(3, cold.num_steps / 2)


@slow
def test_indefinite_quadratics_end_at_local_minima(dtype, rng):
    H = rng.normal(size=(64, 6, 6))
    H, q = H + H.mT, rng.normal(size=(64, 6)) * (np.arange(64) % 2)[:, None]

    def solve(H, q):
        return jc.minimize(lambda x: x @ H @ x / 2 + q @ x, 0 * q, prox.box(-1, 1))

    found = jax.jit(jax.vmap(solve))(dtype(H), dtype(q))
    assert found.converged.all()
    for each, linear, x in zip(H, q, np.asarray(found.x, float), strict=True):
        slope, is_free = each @ x + linear, abs(x) < 1
        assert np.all(np.where(is_free, abs(slope), slope * x) <= by_precision(dtype, 1e-4, 1e-10))
        assert np.all(np.linalg.eigvalsh(each[np.ix_(is_free, is_free)]) >= 0)


@slow
def test_a_sum_of_squares_has_a_minimum_however_ill_conditioned(dtype, rng):
    """Polynomial fits, whose Hessians have condition numbers up to 1e10."""
    t, degrees = np.linspace(0, 1, 40), 2 + np.arange(60) % 6
    A = t[:, None] ** np.arange(8) * (np.arange(8) <= degrees[:, None])[:, None]
    Y = np.sin(5 * t) + 0.05 * rng.normal(size=(60, 40))

    def solve(A, y):
        return jc.minimize(least_squares, jnp.zeros(8, dtype), prox.box(-1e4, np.inf), args=(A, y))

    found = jax.jit(jax.vmap(solve))(dtype(A), dtype(Y))
    least = [
        scipy.optimize.lsq_linear(*pair, (-1e4, np.inf), "bvls").cost
        for pair in zip(A, Y, strict=True)
    ]
    assert found.converged.all()
    assert_allclose(found.value, least, by_precision(dtype, 2e-3, 1e-8))


@slow
@pytest.mark.parametrize("how", ["automatic", "explicit", "manual"])
def test_a_sharded_batch(how):
    work = constrained_problems.unmixing(16)
    mesh = jax.make_mesh((4,), ("d",), (AxisType.Explicit if how == "explicit" else AxisType.Auto,))

    def shares(A, Y):
        return work.batch(None, A, Y).x

    def gradient(shares):
        return jax.jit(jax.grad(lambda *data: jnp.sum(shares(*data) ** 2)))

    expected = gradient(shares)(work.shared, work.own)
    if how == "manual":
        shares = jax.shard_map(shares, mesh=mesh, in_specs=(P(), P("d")), out_specs=P("d"))
    with jax.set_mesh(mesh):
        found = gradient(shares)(jax.device_put(work.shared, P()), jax.device_put(work.own, P("d")))
    assert_allclose(found, expected, atol=1e-7)


@slow
def test_history_and_progress_follow_the_path(capsys):
    cost = np.array([3.0, 1.0, 1.01])  # A near tie takes the path several steps.
    options = {"history": True, "progress": True, "max_steps": 30}
    found = jc.minimize(jnp.dot, np.zeros(3), prox.simplex(), args=(cost,), **options)
    residuals = np.asarray(found.history.residual[: found.num_steps])
    assert found.x.tolist() == [0, 1, 0] and found.history.value[found.num_steps - 1] == 1
    assert len(residuals) > 1 and np.all(np.diff(residuals) < 0)
    assert "CONVERGED" in capsys.readouterr().err


def square(x):
    return jnp.sum(x**2)


@pytest.mark.parametrize(
    ("f", "size", "penalties", "layout"),
    [
        (square, 64, prox.simplex(), "dense"),
        (square, 65, prox.simplex(), None),
        (square, 8, prox.l1(), None),
        (jax.nn.logsumexp, 8, prox.simplex(), None),
        (jax.nn.logsumexp, 512, [prox.trend_filter()], "dense"),
        (jax.nn.logsumexp, 513, [prox.trend_filter()], None),
        (lambda x: jnp.sum(jnp.exp(x)), 5000, [prox.non_negative(), prox.trend_filter()], "bands"),
        (square, 8, [prox.l2_ball(), prox.trend_filter()], None),
    ],
)
def test_what_the_default_picks(f, size, penalties, layout):
    x = jnp.zeros(size)
    chosen = choose(Problem(f, prox.sums.arrange(penalties, x).penalty), x, None)
    assert layout == (chosen and ("bands" if chosen[0].bands else "dense"))


@pytest.mark.parametrize(
    ("x0", "penalty", "options", "message"),
    [
        (np.ones(3), [prox.l1(), prox.composed(prox.l2(), jnp.diff)], {}, "piecewise-linear"),
        (np.ones(3, complex), prox.l1(), {}, "a real x"),
        (np.ones(20_000), prox.simplex(), {}, "dense matrices"),
        (np.ones(3), prox.l1(), {"metric": np.ones(3)}, "metric is not for"),
        (np.ones(3), prox.l1(), {"tol": -1.0}, "tol must be"),
    ],
)
def test_refusals(x0, penalty, options, message):
    with pytest.raises(ValueError, match=message):
        jc.minimize(lambda x: square(abs(x)), x0, penalty, method=jc.InteriorPoint(), **options)


def test_only_minimize_takes_the_method():
    with pytest.raises(TypeError, match="only for minimize"):
        jc.lasso(np.eye(2), np.ones(2), 0.1, method=jc.InteriorPoint())


@pytest.mark.parametrize(("upper", "status"), [(1, "CONVERGED"), (-1, "INFEASIBLE")])
def test_a_sum_without_variables(upper, status):
    penalties = [prox.l1(), prox.composed(prox.box(-2, upper), np.zeros((2, 0)))]
    found = jc.minimize(lambda x: square(x) + 3, np.zeros(0), penalties)
    assert status_of(found).name == status and found.x.shape == (0,)
    assert found.value == (3 if upper > 0 else np.inf)


@slow
def test_an_export_takes_a_batch_of_any_size():
    work, (members,) = constrained_problems.dense(5, n=6, m=9), jax.export.symbolic_shape("members")
    solve = jax.jit(lambda own: work.batch(None, work.shared, own))
    shapes = tuple(jax.ShapeDtypeStruct((members, a.shape[1]), a.dtype) for a in work.own)
    exported = jax.export.export(solve, platforms=["cpu", "cuda"])(shapes)
    found = jax.export.deserialize(exported.serialize()).call(work.own)
    H, G = work.shared
    assert found.converged.all() and np.all(found.x @ G.T <= work.own[1] + 1e-12)
    assert_allclose(found.x @ H + work.own[0] + found.multipliers @ G, 0, atol=1e-12)
