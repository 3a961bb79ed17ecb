"""What a sum of penalties accepts, reports and refuses, against closed forms."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.covariance import graphical_lasso
from sklearn.datasets import load_breast_cancer, load_wine

import jaxcomp as jc
from jaxcomp import prox
from tests.common import by_precision, counting_compilations, status_of
from tests.sums.problems import B, D, by_chain, denoise, distance

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::jaxcomp.ConvergenceWarning")


@pytest.mark.parametrize(
    "K",
    [
        jnp.diff,
        pytest.param(D.tolist(), marks=slow),
        pytest.param(scipy.sparse.csr_array(D), marks=slow),
        pytest.param(jc.LinearOperator(lambda x, D: D @ x, 6, (D,)), marks=slow),
        pytest.param(lambda x: {"low": jnp.diff(x[:3]), "high": jnp.diff(x[2:])}, marks=slow),
    ],
)
def test_every_kind_of_k(K, dtype):
    solution = denoise(dtype(B), 0.3, K)
    assert solution.converged and solution.x.dtype == dtype
    assert_allclose(solution.x, by_chain(B, 0.3), atol=by_precision(dtype, 2e-5, 1e-7))


def test_multipliers_balance_the_gradient_and_start_another_solve():
    penalties = [prox.composed(prox.l1(0.3), D), prox.box(-9, 2)]
    first = jc.minimize(distance, 0 * B, penalties, args=(B,), history=True, max_steps=99)
    y, none = first.multipliers
    assert none is None and first.x[-1] == 2
    assert_allclose((first.x - B + D.T @ y)[:-1], 0, atol=1e-7)
    assert first.history.value[first.num_steps - 1] == first.value
    assert np.isnan(first.history.value[first.num_steps :]).all()
    options = {"args": (B,), "history": True, "max_steps": 99, "multipliers": first.multipliers}
    again = jc.minimize(distance, first.x, penalties, **options)
    assert again.converged and again.num_steps <= 1 < first.num_steps
    assert_allclose(pickle.loads(pickle.dumps(again)).multipliers[0], y, atol=1e-7)


def test_new_values_compile_nothing_and_limits_hold():
    denoise(B, 0.3)
    with counting_compilations() as compiled:
        assert denoise(2 * B, 1, tol=1e-6).converged
        short = denoise(B, 0.3, max_steps=2)
    assert not compiled and status_of(short) == jc.Status.MAX_STEPS and short.num_steps == 2


@slow
@pytest.mark.parametrize("n", [6, 600])
def test_units_do_not_matter(n, dtype, rng):
    b = np.cumsum(rng.normal(size=n))

    @jax.jit
    def solve(unit, height, rows, constant):
        penalty = prox.composed(prox.l1(height * 2 / rows), lambda x: rows * jnp.diff(x / unit))
        f = lambda x: height * distance(x / unit, dtype(b)) + constant  # noqa: E731
        return jc.minimize(f, jnp.zeros(n, dtype), penalty)

    mixed = 10 ** rng.uniform(-3, 3, n)
    for unit, height, rows, constant in [
        *[(u, h, r, 0) for u in (1e-6, 1e6) for h in (1e-6, 1e6) for r in (1e-4, 1e4)],
        (1, 1, 1, 1e8),
        (mixed, 1, mixed[:0:-1], 0),
    ]:
        given = unit * np.ones(n), height, rows * np.ones(n - 1), constant
        solution = solve(*map(dtype, given))
        assert solution.converged, (unit, height, rows)
        assert_allclose(solution.x / unit, by_chain(b, 2), atol=by_precision(dtype, 2e-2, 1e-3))


@pytest.mark.parametrize("n", [4, pytest.param(600, marks=slow)])
def test_statuses_in_a_batch(n, dtype):
    """Minimise ½c‖x‖² − s·Σx over x ≥ 0, with low ≤ Σx ≤ high."""

    def solve(c, s, low, high):
        penalties = [prox.non_negative(), prox.composed(prox.box(low, high), jnp.sum)]
        f = lambda x: c * jnp.sum(x**2) / 2 - s * jnp.sum(x)  # noqa: E731
        return jc.minimize(f, jnp.zeros(n, dtype), penalties)

    inf, S = np.inf, jc.Status
    cases = {
        (1, 1, 0, 2): S.CONVERGED,
        (0, 0, 2, 2): S.CONVERGED,
        (1, -1, -5, 0): S.CONVERGED,
        (1, 1, -inf, -1): S.INFEASIBLE,
        (0, 0, -3, -1e-2): S.INFEASIBLE,
        (0, 1, 0, inf): S.NO_MINIMUM,
        (-1, 1, 0, inf): S.NO_MINIMUM,
        (np.nan, 1, 0, 2): S.NON_FINITE,
        (1, 1, 2, 0): S.INVALID_INPUT,
    }
    batch = jax.jit(jax.vmap(solve))(*dtype(list(cases)).T)
    assert [S(status) for status in batch.status.tolist()] == list(cases.values())
    assert_allclose(batch.x[:3].sum(axis=1), [2, 2, 0], atol=1e-4)
    assert_allclose(batch.x[0], 2 / n, rtol=1e-3)


@slow
@pytest.mark.parametrize(
    "penalties",
    [
        [prox.box(0, 1), prox.box(2, 3)],
        [prox.simplex(), prox.box(0, 0.1)],
        [prox.simplex(), prox.box(-2, -1)],
        [prox.box(0, 1), prox.hyperplane(np.ones(6), 7.0), prox.trend_filter()],
        [prox.simplex(), prox.composed(prox.l2_ball(0.3), np.eye(6))],
        [prox.l2_ball(1.0), prox.half_space(np.ones(6), -3.0)],
        [prox.composed(prox.box([1, -np.inf], [np.inf, 0]), np.ones((2, 6)))],
    ],
)
def test_constraints_that_conflict(penalties, dtype):
    with pytest.warns(jc.ConvergenceWarning, match="No point meets"):
        solution = jc.minimize(distance, dtype(B), penalties, args=(dtype(B),))
    assert status_of(solution) == jc.Status.INFEASIBLE


@slow
def test_a_feasible_set_far_from_the_start_is_not_empty(dtype):
    """x ≥ 1 and y ≥ M·x; and a chain in which each entry is g times the last."""

    @jax.jit
    def solve(M):
        rows = prox.composed(prox.box([1, 0], np.inf), jnp.array([[1, 0], [-M, 1]]))
        return jc.minimize(jnp.sum, jnp.zeros(2, dtype), [prox.non_negative(), rows])

    for M in 10.0 ** np.arange(by_precision(dtype, 5, 9)):
        assert solve(dtype(M)).converged
        assert_allclose(solve(dtype(M)).x, [1, M], 1e-4)

    @jax.jit
    def grow(g):
        chain = prox.composed(prox.non_negative(), lambda x: (x[0] - 1, x[1:] - g * x[:-1]))
        return jc.minimize(jnp.sum, jnp.zeros(100, dtype), chain)

    for g in (1.02, 1.04, 1.06):
        assert grow(dtype(g)).converged
        assert_allclose(
            grow(dtype(g)).value, (g**100 - 1) / (g - 1), by_precision(dtype, 6e-4, 1e-7)
        )


@slow
def test_a_weight_too_large_to_matter_is_not_a_constraint(dtype):
    for weight in (1e9, np.inf):
        solution = denoise(dtype(B), weight)
        assert status_of(solution) in (jc.Status.CONVERGED, jc.Status.STALLED)
        assert_allclose(solution.x, B.mean(), 1e-4)


@slow
def test_separable_classes_have_no_minimum(dtype):
    signed = dtype([[1, 2], [2, 1], [3, 3]])
    f = lambda x: jnp.sum(jax.nn.softplus(-signed @ x))  # noqa: E731
    solution = jc.minimize(f, dtype([0, 0]), prox.composed(prox.non_negative(), jnp.diff))
    assert status_of(solution) == jc.Status.NO_MINIMUM


@slow
def test_a_nonconvex_f_leaves_a_saddle_and_ends_at_a_minimum(dtype):
    square = prox.composed(prox.box(-1, 1), dtype([[1, 1], [1, -1]]))
    solution = jc.minimize(lambda x: x[0] ** 2 - x[1] ** 2, dtype([0, 0]), square)
    assert solution.converged
    assert_allclose(abs(solution.x), [0, 1], atol=1e-4)

    def rosenbrock(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    left = prox.composed(prox.box(-np.inf, 0.5), lambda x: x[0])
    solution = jc.minimize(rosenbrock, dtype([-1.2, 1]), left)
    assert solution.converged
    assert_allclose(solution.x, [0.5, 0.25], atol=1e-4)


@slow
def test_a_graphical_lasso_whose_f_is_convex_only_on_symmetric_matrices(dtype):
    S, eye = np.corrcoef(load_wine().data.T), np.eye(13, dtype=dtype)

    def fit(weight):
        def f(T):
            return jnp.sum(S.astype(dtype) * T) - jnp.linalg.slogdet(T)[1]

        solution = jc.minimize(f, eye, [prox.psd_cone(), prox.l1(weight * (1 - eye))])
        return jnp.trace(solution.x), solution

    def reference(weight):
        return graphical_lasso(S, weight, tol=1e-10, enet_tol=1e-12, max_iter=1000)[1]

    slope, solution = jax.grad(fit, has_aux=True)(dtype(0.1))
    assert solution.converged
    assert_allclose(solution.x, reference(0.1), atol=by_precision(dtype, 1e-2, 1e-4))
    assert_allclose(slope, np.trace(reference(0.10001) - reference(0.09999)) / 2e-5, rtol=1e-2)


@slow
def test_pytrees_complex_numbers_and_nested_maps():
    spectrum = np.fft.fft(B, norm="ortho")
    inner = prox.composed(prox.scale(prox.composed(prox.l1(0.25), jnp.flip), 2.0), jnp.fft.fft)
    penalties = [
        prox.composed(inner, lambda x: x["wave"] / 6**0.5),
        prox.per_leaf({"wave": None, "level": prox.box(2, 3)}),
    ]
    x0 = {"wave": 0j * B, "level": 0.0}
    f = lambda x: (distance(x["wave"], B) + x["level"] ** 2, x["level"])  # noqa: E731
    solution = jc.minimize(f, x0, penalties, has_aux=True)
    assert solution.converged and solution.aux == 2
    expected = np.fft.ifft(prox.l1(0.5).prox(spectrum, 1.0), norm="ortho")
    assert_allclose(solution.x["wave"], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("penalties", "same"),
    [
        ([prox.l1(0.2), prox.squared_l2(1.0), None], prox.elastic_net(0.2, 1.0)),
        (
            [prox.l1(0.1), prox.box(0, 1), prox.l1(0.1)],
            prox.constrained(prox.l1(0.2), prox.box(0, 1)),
        ),
        ([prox.total_variation(0.3), prox.l1(0.2)], prox.fused_lasso(0.2, 0.3)),
        ([prox.l2(0.3), prox.l1(0.2)], prox.sparse_group_lasso(0.2, 0.3, [0] * 6)),
        ([prox.simplex(), prox.box(-1, 0.4)], prox.box_section(0, 0.4, np.ones(6), 1.0)),
        ([prox.l2_ball(9.0), prox.squared_l2(1.0)], prox.squared_l2(1.0)),
        ([], prox.none()),
    ],
)
def test_sums_that_have_an_exact_prox(penalties, same):
    merged = prox.sums.arrange(penalties, B).penalty
    assert_allclose(merged.prox(B, 1.0), same.prox(B, 1.0), atol=1e-14)


@slow
def test_any_method_takes_such_a_sum():
    penalties = [prox.l1(0.2), prox.non_negative()]
    solution = jc.minimize(distance, 0 * B, penalties, args=(B,), method=jc.Fista())
    assert solution.converged and solution.multipliers == [None, None]
    assert_allclose(solution.x, np.maximum(B - 0.2, 0), atol=1e-7)


TV = prox.composed(prox.l1(), jnp.diff)


def fit(penalty, x0=B, **options):
    return jc.minimize(distance, x0, penalty, args=(B,), **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TV.prox(B, 1.0), "prox.composed"),
        (lambda: fit(TV, method=jc.Fista()), "method needs a penalty with an exact prox"),
        (lambda: fit(TV, metric=B**2), "metric needs"),
        (lambda: fit(TV, optimal_value=0.0), "optimal_value needs"),
        (lambda: fit(prox.along_axis(TV)), "prox.composed"),
        (lambda: jc.Fista().init(jc.Problem(jnp.sum, TV), B), "prox.composed"),
        (
            lambda: jc.optax.proximal(0.1, TV).update(B, jc.optax.proximal(0.1, TV).init(B), B),
            "composed",
        ),
        (lambda: fit([TV, 1.0]), "each item of penalty"),
        (lambda: fit([TV], multipliers=B[1:]), "multipliers must be a list"),
        (lambda: fit(TV, multipliers=B), "multipliers must have the shape"),
        (lambda: fit(prox.l1(), multipliers=B), "multipliers is only"),
        (lambda: fit(prox.composed(prox.l1(), D.T)), r"K has shape \(6, 5\)"),
        (lambda: prox.composed(prox.l1(), B), "K must be a matrix"),
        (lambda: prox.composed(prox.l1(), np.nan * D), "K must be finite"),
        (lambda: prox.composed(jnp.diff, prox.l1()), "penalty must be"),
        (lambda: prox.trend_filter(1.0, -1), "order"),
        (lambda: prox.trend_filter(-1.0), "weight"),
        (lambda: prox.image_variation(axes=(0, 2)).value(D), "axes"),
        (lambda: prox.image_variation().value({"a": D}), "x must be one array"),
        pytest.param(
            lambda: fit(prox.composed(prox.l1(), jnp.abs)), "K must be linear", marks=slow
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_the_ready_made_penalties(rng):
    volume, weight = rng.normal(size=(3, 4, 5)), rng.random((4, 5))
    jumps = [np.diff(volume, axis=a, append=np.take(volume, [-1], a)) for a in range(3)]
    isotropic = prox.image_variation(weight).value(volume)
    assert_allclose(isotropic, np.sum(weight * np.linalg.norm(jumps, axis=0)))
    anisotropic = prox.image_variation(2.0, isotropic=False, axes=(0, -1)).value(volume)
    assert_allclose(anisotropic, 2 * np.sum(np.abs(jumps[::2])))
    assert prox.trend_filter(1.0, 3).value(np.arange(9.0) ** 3) == 0
    assert_allclose(prox.trend_filter(2.0, 0, axis=1).value(volume), 2 * np.sum(abs(jumps[1])))


@slow
def test_a_step_beside_a_pole_does_not_throw_x_away(dtype):
    """`slogdet` is finite on the edge of the cone, with a huge slope. φ starts at 30."""
    S = np.corrcoef(load_breast_cancer().data.T).astype(dtype)
    penalties = [prox.l1(0.1 * (1 - np.eye(30))), prox.psd_cone()]

    def f(P):
        return jnp.sum(S * P) - jnp.linalg.slogdet(P)[1]

    solution = jc.minimize(f, np.eye(30, dtype=dtype), penalties, max_steps=150)
    exact = graphical_lasso(np.float64(S), 0.1, tol=1e-8, enet_tol=1e-10, max_iter=1000)[1]
    assert solution.converged
    assert_allclose(solution.value, f(exact) + penalties[0].value(exact), rtol=2e-5)
    assert_allclose(solution.x, exact, atol=0.03)
