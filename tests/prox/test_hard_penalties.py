"""Edge cases and large problems, penalty by penalty."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
from numpy.testing import assert_allclose, assert_array_equal
from optax import projections
from sklearn.isotonic import isotonic_regression

from jaxcomp import prox
from tests.prox.catalogue import INF, LABELS, LOWER, NORMAL, POINT, UPPER, Q, quick_jit

ONES = np.ones(6)


def prox_and_value(penalty, v, step=1.0):
    x = penalty.prox(v, step)
    return x, penalty.value(x)


apply, apply_optimised = quick_jit(prox_and_value), jax.jit(prox_and_value)


@quick_jit
def jacobian(penalty, v):
    return jax.jacrev(penalty.prox)(v, 1.0)


def name(value):
    return getattr(value, "__name__", type(value).__name__)


MATRIX = POINT.reshape(3, 2)
BALLS = [
    (prox.l1_ball, POINT),
    (prox.l2_ball, POINT),
    (prox.linf_ball, POINT),
    (prox.spectral_ball, MATRIX),
]
NORMS = [
    (prox.l1, POINT),
    (prox.l2, POINT),
    (prox.linf, POINT),
    (prox.nuclear, MATRIX),
    (lambda weight: prox.group_lasso(weight, LABELS), POINT),
]


@pytest.mark.parametrize(("make", "v"), BALLS, ids=name)
def test_balls_of_any_radius(make, v):
    identity = np.eye(v.size).reshape(v.shape * 2)
    for radius, point in [(10.0, v), (INF, v), (1.0, 0 * v)]:
        assert_array_equal(apply(make(radius), point)[0], point)
        assert_array_equal(jacobian(make(radius), point), identity)
    for point in (v, 0 * v, np.ones_like(v)):
        x, value = apply(make(0.0), point)
        assert not np.any(x) and value == 0
        assert_array_equal(jacobian(make(0.0), point), 0)


@pytest.mark.parametrize(("make", "v"), NORMS, ids=name)
def test_norms_with_zero_and_infinite_weight(make, v):
    identity = np.eye(v.size).reshape(v.shape * 2)
    for point in (v, 0 * v, np.ones_like(v)):
        assert_array_equal(apply(make(0.0), point)[0], point)
        assert_allclose(jacobian(make(0.0), point), identity, atol=1e-14)
        x, value = apply(make(INF), point)
        assert not np.any(x) and value == 0
        assert_array_equal(jacobian(make(INF), point), 0)


def test_chains_with_zero_and_infinite_weight():
    assert_array_equal(jacobian(prox.total_variation(0.0), ONES), np.eye(6))
    assert_allclose(jacobian(prox.sorted_l1(0 * ONES), 0 * ONES), np.eye(6))
    x, value = apply(prox.total_variation(INF), POINT)
    assert_allclose(x, POINT.mean(), rtol=1e-14)
    assert value == 0
    assert_allclose(jacobian(prox.total_variation(INF), POINT), 1 / 6)


def test_sorted_l1_with_equal_weights_is_l1_even_at_ties():
    v = np.array([2.0, -2.0, 2.0, 0.0, 0.1, 3.0])
    assert_allclose(apply(prox.sorted_l1(ONES), v)[0], [1, -1, 1, 0, 0, 2])
    assert_allclose(jacobian(prox.sorted_l1(ONES), v), np.diag([1, 1, 1, 0, 0, 1]))


def test_simplex_keeps_a_small_radius_beside_large_entries():
    v = np.float32([1e8, 1e8 + 8, 0.0])
    assert_array_equal(apply(prox.simplex(5.0), v)[0], [0, 5, 0])
    assert_array_equal(apply(prox.simplex(10.0), v)[0], [1, 9, 0])
    assert_array_equal(apply(prox.simplex(0.0), v)[0], 0)
    assert_array_equal(apply(prox.simplex(1.0), np.float32([1e30, 1e30, -1e30]))[0], [0.5, 0.5, 0])


@pytest.mark.parametrize(
    "penalty",
    [
        prox.simplex(1.0),
        prox.l1_ball(1.0),
        prox.linf(0.5),
        prox.total_variation(0.5),
        prox.monotone(),
        prox.box_section(-1.0, 1.0, NORMAL, 0.5),
    ],
    ids=name,
)
@pytest.mark.slow
def test_float32_under_a_badly_scaled_metric(penalty, rng):
    v = rng.normal(size=(200, 6)).astype(np.float32)
    step = (10 ** rng.uniform(-6, 6, size=v.shape)).astype(np.float32)
    batched = quick_jit(jax.vmap(prox_and_value, (None, 0, 0)))
    x, value = batched(penalty, v, step)
    assert np.all(np.isfinite(value))
    assert_allclose(x, batched(penalty, v.astype(float), step.astype(float))[0], atol=2e-5)


def signals(rng, n):
    """Noise, and the shapes on which splitting and taut-string methods take quadratic time."""
    t = np.arange(n) / n
    noise = rng.normal(size=n)
    return [
        noise,
        1e3 + noise,
        np.cumsum(noise) / 30,
        t,
        -t,
        (-1.0) ** np.arange(n) * t,
        np.round(noise),
    ]


@pytest.mark.parametrize("weight", [0.01, 3.0, 1e4])
def test_total_variation_of_long_signals(rng, weight):
    for v in signals(rng, 20_000):
        v = v.astype(np.float32)
        x = np.asarray(apply_optimised(prox.total_variation(weight), v.astype(float))[0])
        # The running sum of x − v is the dual variable: within ±weight, and on it at each jump.
        dual, jumps = np.cumsum(x - v), np.diff(x)
        assert abs(dual[-1]) < 1e-7 and np.all(abs(dual) <= weight + 1e-7)
        jumped = abs(jumps) > 1e-10
        assert_allclose(dual[:-1][jumped], weight * np.sign(jumps[jumped]), atol=1e-7)
        assert_allclose(
            apply_optimised(prox.total_variation(weight), v)[0], x, atol=2e-5 * abs(v).max()
        )


def test_isotonic_regression_of_long_signals(rng, dtype):
    for v in signals(rng, 20_000):
        v, step = v.astype(dtype), rng.uniform(0.5, 2, len(v))
        x, value = apply_optimised(prox.monotone(decreasing=True), v, step)
        expected = isotonic_regression(v.astype(float), sample_weight=1 / step, increasing=False)
        assert value == 0 and np.all(np.diff(x) <= 0)
        assert_allclose(x, expected, atol=200 * np.finfo(dtype).eps * abs(v).max())


@pytest.mark.slow
def test_long_float32_projections_are_feasible_and_accurate(rng):
    n = 200_000
    normal = rng.uniform(0.5, 1, n).astype(np.float32)
    for penalty in [
        prox.simplex(1.0),
        prox.l1_ball(100.0),
        prox.l2_ball(1.0),
        prox.hyperplane(normal, 3.0),
        prox.box_section(0.0, 1.0, normal, 1000.0),
    ]:
        for v in [*signals(rng, n)[:4], np.full(n, 0.1), np.append(0.5, np.full(n - 1, 0.5 / n))]:
            v = v.astype(np.float32)
            x, value = apply_optimised(penalty, v)
            assert value == 0
            assert_allclose(
                x, apply_optimised(penalty, v.astype(float))[0], atol=1e-6 * abs(v).max()
            )


@pytest.mark.parametrize("penalty", [prox.psd_cone(), prox.spectral_ball(0.5)], ids=name)
def test_large_float32_matrices_project_to_feasible_ones(penalty, rng):
    v = rng.normal(size=(150, 150)).astype(np.float32)
    for size in (1e-20, 1.0, 1e20):
        assert apply(penalty, size * v)[1] == 0


def test_nuclear_derivative_at_low_rank_in_float32(rng):
    v = 100 * rng.normal(size=(8, 2)) @ rng.normal(size=(2, 5))
    expected = jacobian(prox.nuclear(1.0), v)
    assert_allclose(jacobian(prox.nuclear(1.0), v.astype(np.float32)), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("penalty", "v"),
    [(prox.nuclear(0.5), MATRIX), (prox.psd_cone(), Q), (prox.l1_ball(1.0), POINT)],
    ids=name,
)
def test_complex_derivatives(penalty, v, rng):
    def draw():
        return rng.normal(size=v.shape) + 1j * rng.normal(size=v.shape)

    def output(v):
        x = penalty.prox(v, 1.0)
        return jnp.sum(weights * x).real + penalty.value(x)

    weights, v, direction = draw(), draw(), draw()
    both = quick_jit(lambda v: jax.jvp(jax.value_and_grad(output), (v,), (direction,)))
    (_, gradient), (_, curvature) = both(v)
    ahead, behind = both(v + 1e-6 * direction)[0], both(v - 1e-6 * direction)[0]
    assert_allclose(np.sum(gradient * direction).real, (ahead[0] - behind[0]) / 2e-6, atol=1e-7)
    assert_allclose(curvature, (ahead[1] - behind[1]) / 2e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("penalty", "v"),
    [(prox.nuclear(0.5), MATRIX), (prox.simplex(), POINT), (prox.total_variation(), POINT)],
    ids=name,
)
def test_linearised_prox_repeats_no_search_or_decomposition(penalty, v):
    def trace(v):
        linear = jax.linearize(lambda v: penalty.prox(v, 1.0), v)[1]
        programs.append(str(jax.make_jaxpr(linear)(v)))

    programs = []
    jax.eval_shape(trace, v)
    assert not any(f"{primitive}[" in programs[0] for primitive in ("svd", "while", "scan"))


@pytest.mark.parametrize(("lower", "upper"), [(0.0, INF), (0.0, 1.0), (-INF, -3.0), (1e6, 1e6 + 1)])
def test_barrier_stays_strictly_inside(lower, upper, dtype):
    sizes = 10.0 ** np.arange(-30, 31, 5)
    v, step = (each.ravel().astype(dtype) for each in np.meshgrid([*sizes, 0, *-sizes], sizes))
    x, value = apply(prox.log_barrier(1.0, lower, upper), v, step)
    assert np.all((lower < x) & (x < upper)) and np.isfinite(value)
    slope = barrier_slope(prox.log_barrier(1.0, lower, upper), v, step)
    assert np.all((slope >= 0) & (slope <= 1))


@quick_jit
def barrier_slope(penalty, v, step):
    return jax.grad(lambda v: penalty.prox(v, step).sum())(v)


def test_barrier_solves_its_equation(rng):
    v, step = rng.normal(size=2000) * 10 ** rng.uniform(-2, 3, 2000), 10 ** rng.uniform(-4, 4, 2000)
    x = np.asarray(apply(prox.log_barrier(1.0, 0.0, 1.0), v, step)[0])
    residual = x - v - step / x + step / (1 - x)
    assert np.all(abs(residual) <= 1e-15 * (1 + step / x**2 + step / (1 - x) ** 2))


@pytest.mark.parametrize(
    "make",
    [
        lambda layout: prox.simplex(),
        lambda layout: prox.linf(),
        lambda layout: prox.l2_ball(),
        lambda layout: prox.sorted_l1(np.linspace(1, 0, 6)),
        lambda layout: prox.group_lasso(0.5, layout(LABELS)),
        lambda layout: prox.box_section(layout(LOWER), layout(UPPER), layout(NORMAL), 0.4),
        lambda layout: prox.affine_set(Q[:2], [1.0, 2.0]),
        lambda layout: prox.translate(prox.l1_ball(), layout(NORMAL)),
    ],
)
@pytest.mark.slow
def test_a_pytree_counts_as_one_vector(make):
    def layout(v):
        return {"a": v[0], "b": v[1:5].reshape(2, 2), "c": None, "d": v[:0], "e": v[5:]}

    both = quick_jit(lambda *problems: [prox_and_value(*problem) for problem in problems])
    (x, value), (expected, expected_value) = both(
        (make(layout), layout(POINT)), (make(lambda v: v), POINT)
    )
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-14), x, layout(expected))
    assert_allclose(value, expected_value)


def test_per_leaf_takes_a_prefix_and_a_metric():
    penalty = prox.per_leaf({"layers": prox.squared_l2(1.0), "bias": None, "absent": prox.l1()})
    v = {"layers": [ONES, 2 * ONES], "bias": 3.0, "absent": None}
    x, value = apply(penalty, v, {"layers": [ONES, 3 * ONES], "bias": 1.0, "absent": None})
    assert_array_equal(x["layers"], 0.5)
    assert x["bias"] == 3 and x["absent"] is None and value == 1.5


def test_convexity_and_separability_follow_the_rules():
    ridge = prox.squared_l2(2.0)
    assert prox.scale(prox.translate(prox.add_linear(ridge, 1.0), 1.0), 3.0).convexity == 6
    assert prox.add_quadratic(prox.constrained(ridge, prox.non_negative()), [1, 5]).convexity == 3
    assert prox.per_leaf((ridge, prox.along_axis(prox.squared_l2(3.0)))).convexity == 2
    assert prox.per_leaf((ridge, None)).convexity == prox.conjugate(ridge).convexity == 0
    assert prox.per_leaf((prox.scale(ridge, 2.0), None)).separable
    assert not prox.per_leaf((ridge, prox.l2())).separable
    assert not prox.orthogonal(ridge, Q).separable


def test_large_and_traced_group_labels():
    expected = apply(prox.group_lasso(0.5, LABELS), POINT)[0]
    assert_array_equal(apply(prox.group_lasso(0.5, LABELS * 10**9), POINT)[0], expected)
    traced = quick_jit(lambda labels: prox.group_lasso(0.5, labels).prox(POINT, 1.0))
    assert_allclose(traced(LABELS), expected)


def test_affine_set_with_dependent_and_badly_scaled_rows():
    A = np.stack([1e6 * Q[0], 1e-6 * Q[1], Q[0], 0 * Q[0]]).astype(np.float32)
    x, value = apply(prox.affine_set(A, np.float32([1e6, 2e-6, 1, 0])), POINT.astype(np.float32))
    assert_allclose(x, POINT - Q[:2].T @ (Q[:2] @ POINT - [1, 2]), atol=2e-6)
    assert value == 0


def test_orthogonal_function():
    def cosine(x):
        return jax.scipy.fft.dct(x, norm="ortho")

    spectrum = scipy.fft.dct(POINT, norm="ortho")
    expected = scipy.fft.idct(spectrum - np.clip(spectrum, -0.5, 0.5), norm="ortho")
    assert_allclose(apply(prox.orthogonal(prox.l1(0.5), cosine), POINT)[0], expected)
    assert np.isnan(apply(prox.orthogonal(prox.l1(0.5), jax.scipy.fft.dct), POINT)[0]).all()
    v = POINT + 1j * NORMAL
    fourier = prox.orthogonal(prox.l1([0.0, *[INF] * 5]), lambda x: jnp.fft.fft(x, norm="ortho"))
    assert_allclose(apply(fourier, v)[0], v.mean())


@pytest.mark.parametrize(
    ("penalty", "v"),
    [
        (prox.none(), POINT),
        (prox.l1(0.5), POINT),
        (prox.l2_ball(0.5), POINT),
        (prox.linf(0.5), POINT),
        (prox.nuclear(0.5), MATRIX),
        (prox.squared_l2(np.arange(6.0)), POINT),
        (prox.simplex(2.0), POINT),
        (prox.total_variation(0.3), POINT),
        (prox.monotone(), POINT),
        (prox.psd_cone(), Q),
        (prox.along_axis(prox.l2(0.5)), MATRIX),
        (prox.conjugate(prox.non_negative()), POINT),
    ],
    ids=name,
)
def test_conjugates_meet_moreau_and_fenchel(penalty, v):
    both = quick_jit(lambda p, q: (prox_and_value(p, v, 0.5), prox_and_value(q, v / 0.5, 2.0)))
    (x, value), (y, conjugate_value) = both(penalty, prox.conjugate(penalty))
    assert_allclose(x + 0.5 * y, v, atol=1e-14)
    assert_allclose(value + conjugate_value, np.sum(x * y), atol=1e-13)


def test_conjugate_with_a_given_value():
    penalty = prox.conjugate(prox.huber(), lambda y: jnp.sum(y**2) / 2 + prox.linf_ball().value(y))
    x, value = apply(penalty, np.array([1.0, -5.0]))
    assert_allclose(x, [0.5, -1.0])
    assert_allclose(value, 0.625)


@pytest.mark.parametrize(
    ("projection", "params", "constraints"),
    [
        (projections.projection_l1_ball, (1.5,), lambda x: [cp.norm1(x) <= 1.5]),
        (projections.projection_halfspace, (NORMAL, -2.0), lambda x: [NORMAL @ x <= -2]),
    ],
    ids=name,
)
def test_optax_projections(projection, params, constraints):
    expected = cp.Variable(6)
    cp.Problem(cp.Minimize(cp.sum_squares(expected - POINT)), constraints(expected)).solve(
        cp.SCS, eps=1e-10
    )
    x, value = apply(prox.from_projection(projection, *params), POINT)
    assert_allclose(x, expected.value, atol=1e-8)
    assert value == 0
