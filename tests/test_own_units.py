"""`minimize` on problems in their own units: the answer is right, or the status says why not."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from scipy import optimize, special
from sklearn import covariance, datasets, linear_model

import jaxcomp as jc
from benchmarks import raw_problems
from benchmarks.classic_problems import CLASSICS
from benchmarks.rescaled_problems import Rescaled
from jaxcomp.sklearn import SparseLogisticRegression
from tests.common import by_precision, status_of

pytestmark = pytest.mark.filterwarnings("ignore::jaxcomp.ConvergenceWarning")
CONVERGED, NO_MINIMUM = jc.Status.CONVERGED, jc.Status.NO_MINIMUM
TIMES = np.linspace(80, 760, 14)
SIDES = np.array([[-2.0, -1.0, -0.3, 0.4, 1.0, 2.5], [0, 0, 0, 1, 1, 1]])


def log_loss(z, y):
    return jnp.mean(jnp.logaddexp(0, (1 - 2 * y) * z))


def scores(x):
    return x[0] * SIDES[0].astype(x.dtype) + x[1]


def growth(x):
    t = TIMES.astype(x.dtype)
    return jnp.sum((x[0] * -jnp.expm1(-x[1] * t) - 240 * -jnp.expm1(-5.5e-4 * t)) ** 2)


def tied(x):
    """Separable but for two rows at zero, so the infimum is above zero."""
    t, y = np.c_[SIDES, [[0, 0, 0], [0, 1, 1]]].astype(x.dtype)
    return log_loss(x[0] * t + x[1], y)


# Functions of two variables, which share one compiled program.
PAIRS = {
    "ratios": lambda x: (x[0] / 1e4 - 1) ** 2 + (x[1] / 1e-4 - 1) ** 2,
    "growth": growth,
    "product": lambda x: (x[0] - 1e6) ** 2 + (x[1] - 2e-6) ** 2 + (x[0] * x[1] - 2) ** 2,
    "rosenbrock": lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2,
    "saddle": lambda x: (x[0] * x[1] - 1) ** 2 + (x[0] - x[1]) ** 2 / 10,
    "quartic": lambda x: (x[0] - 1) ** 4 + x[1] ** 4,
    "hinges": lambda x: jnp.sum(jax.nn.relu(1 - x) ** 2),
    "huber": lambda x: jnp.sum(jnp.sqrt(1 + (x - 1e5) ** 2)),
    "abs": lambda x: (x[0] - 0.3) ** 2 + (x[0] + x[1] - 2) ** 2 + 3 * abs(x[0]),
    "relu": lambda x: jnp.sum((x - 2) ** 2) + 9 * jax.nn.relu(x[0] + x[1] - 1),
    "slope": lambda x: x[0] ** 2 - x[1],
    "valley": lambda x: (x[0] - x[1]) ** 2 - (x[0] + x[1]) / 100,
    "concave": lambda x: x[0] ** 2 - x[1] ** 2,
    "logarithm": lambda x: (x[0] - 1) ** 2 - jnp.log(x[1]),
    "decay": lambda x: (x[0] - 1) ** 2 + jnp.exp(-x[1]) + 1,
    "separable": lambda x: log_loss(scores(x), SIDES[1].astype(x.dtype)),
    "cancelling": lambda x: jnp.mean(jax.nn.softplus(scores(x)) - scores(x) * (SIDES[1] > 0)),
    "tied": tied,
}


def pair(x, index):
    return jax.lax.switch(index, list(PAIRS.values()), x)


def solve_pair(name, x0, dtype, lower=-np.inf, upper=np.inf, **options):
    box = jc.prox.box(*(np.broadcast_to(bound, 2).astype(dtype) for bound in (lower, upper)))
    return jc.minimize(pair, np.array(x0, dtype), box, args=(list(PAIRS).index(name),), **options)


@pytest.mark.parametrize(
    ("name", "x0", "box", "answer"),
    [
        ("ratios", [2e4, 2e-4], (), [1e4, 1e-4]),
        ("growth", [500, 1e-4], (), [240, 5.5e-4]),
        ("growth", [500, 1e-4], (0, [1000, 1]), [240, 5.5e-4]),
        ("product", [1, 1], (), [1e6, 2e-6]),
        ("rosenbrock", [100, 100], (), [1, 1]),
        ("saddle", [0, 0], (), [1, 1]),
        ("hinges", [-3, 1], (), None),
        ("huber", [0, 3], (), [1e5, 1e5]),
        ("slope", [1, 1], (0.5, 1e9), [0.5, 1e9]),
    ],
)
def test_two_variables(name, x0, box, answer, dtype):
    solution = solve_pair(name, x0, dtype, *box)
    assert status_of(solution) == CONVERGED
    if answer is None:
        assert solution.value <= by_precision(dtype, 1e-12, 1e-28)
    else:
        np.testing.assert_allclose(abs(solution.x), answer, rtol=by_precision(dtype, 1e-4, 1e-8))


def test_a_minimum_without_curvature(dtype):
    solution = solve_pair("quartic", [3, 2], dtype)
    assert status_of(solution) == CONVERGED
    np.testing.assert_allclose(solution.x, [1, 0], atol=by_precision(dtype, 1e-2, 1e-3))


@pytest.mark.parametrize("name", ["abs", "relu"])
def test_a_kink_in_f_is_named(name, dtype):
    with pytest.warns(jc.ConvergenceWarning, match="smooth"):
        solution = solve_pair(name, [1.3, 0.7], dtype)
    assert status_of(solution) == jc.Status.LINE_SEARCH_FAILED


@pytest.mark.slow
def test_a_kink_in_f_gives_no_plausible_derivative():
    def first(target):
        return jc.minimize(lambda x: jnp.sum((x - target) ** 2 + abs(x)), np.float32([1, 1])).x[0]

    assert np.isnan(jax.grad(first)(np.float32([0.3, 2]))).all()


WITHOUT_MINIMUM = [
    "slope",
    "valley",
    "concave",
    "logarithm",
    "decay",
    "separable",
    "cancelling",
    "tied",
]


@pytest.mark.parametrize("name", WITHOUT_MINIMUM)
def test_no_minimum_is_named(name, dtype):
    with pytest.warns(jc.ConvergenceWarning, match="no minimum.*unbounded"):
        assert status_of(solve_pair(name, [1, 2], dtype)) == NO_MINIMUM


def test_rounding_does_not_hide_that_there_is_no_minimum(rng):
    """In float32 this loss is mere noise soon after its gains have faded."""
    for x0 in rng.uniform(-1, 1, (24, 2)):
        assert status_of(solve_pair("cancelling", x0, np.float32)) == NO_MINIMUM, x0


@pytest.mark.slow
@pytest.mark.parametrize("method", [jc.Fista(), jc.ProxNewton()], ids=["Fista", "ProxNewton"])
def test_named_methods_claim_nothing_false(method, dtype):
    for name in [*WITHOUT_MINIMUM, "abs", "relu"]:
        assert not solve_pair(name, [1, 2], dtype, method=method).converged, name
    assert status_of(solve_pair("slope", [1, 2], dtype, method=method)) == NO_MINIMUM
    # Without a bound on the rate, Fista can leap to where the exponential is exactly flat.
    starts = [("ratios", [2e4, 2e-4], ()), ("growth", [500, 1e-4], (0, [1e3, 1e-2]))]
    for name, x0, box in [*starts, ("product", [1, 1], ())]:
        solution = solve_pair(name, x0, dtype, *box, method=method)
        assert solution.converged == (solution.value < 1e-5), name
        assert solution.converged or isinstance(method, jc.Fista), name


@pytest.mark.parametrize(
    "problem",
    [
        pytest.param(each, id=each.name, marks=[] if each.name == "meyer" else pytest.mark.slow)
        for each in CLASSICS
    ],
)
def test_classic_problems_in_any_units_and_in_a_box(problem, dtype, rng):
    free = -np.inf, np.inf
    box = problem.box_around(np.asarray(problem.solve(dtype).x, float))
    scattered = 1e4 ** rng.uniform(-1, 1, (2, problem.x0.size))
    for units, bounds in [(1, free), (1, box), (scattered[0], free), (scattered[1], box)]:
        solution = problem.solve(dtype, units, bounds)
        if problem.name == "meyer" and dtype == np.float32 and not solution.converged:
            # Rounding hides the curvature along its valley, and leaves φ three good digits.
            assert (
                status_of(solution) == jc.Status.STALLED
                and solution.value < 1.02 * problem.minima[0]
            )
        else:
            assert solution.converged and problem.is_solved(solution.x, units, bounds)


@pytest.mark.slow
def test_a_rise_in_a_narrow_valley_does_not_end_the_solve(rng):
    """In float32 about one solve of Meyer's function in fifty climbs far above its best φ."""
    (meyer,) = (each for each in CLASSICS if each.name == "meyer")

    @jax.jit
    def solve(units):
        x0 = np.float32(meyer.x0) * units
        return jc.minimize(lambda x: meyer.f(x / units), x0, jc.prox.box(-np.inf, np.inf))

    for units in np.float32(1e4 ** rng.uniform(-1, 1, (500, 3))):
        assert solve(units).value < 1.02 * meyer.minima[0], units


@pytest.mark.parametrize("n", [5, 40], ids=["dense", "products"])
def test_random_units_origins_and_a_larger_block_change_nothing(n, dtype):
    for seed in range(20):
        for spread, boost in [(1, 1), (1e4, 1), (1e4, by_precision(dtype, 1e6, 1e8))]:
            problem = Rescaled.draw(seed, n, spread, boost)
            solution = problem.solve(dtype)
            assert status_of(solution) == CONVERGED
            assert problem.missed(solution.x) < by_precision(dtype, 8e-6, 2e-8), seed


def test_a_small_block_is_resolved_under_the_rounding_of_a_large_one():
    """Without `verdict.strictness`, about one seed in twenty ends above this limit."""
    for seed in range(20, 120):
        problem = Rescaled.draw(seed, 40, 1e4, 1e6)
        solution = problem.solve(np.float32)
        assert status_of(solution) == CONVERGED and problem.missed(solution.x) < 8e-6, seed


@pytest.mark.slow
def test_named_methods_claim_nothing_false_in_random_units(dtype):
    claims = 0
    for seed in range(40):
        problem = Rescaled.draw(seed, 5, spread=10 ** (seed % 5), boost=10 ** (seed % 7))
        solution = problem.solve(dtype, method=jc.Fista(), max_steps=3000)
        claims += int(solution.converged)
        assert not solution.converged or problem.missed(solution.x) < by_precision(
            dtype, 8e-6, 2e-8
        )
    assert 5 <= claims < 40


@pytest.mark.parametrize("n", [2, 40])
def test_a_start_on_a_saddle_leaves_it(n):
    """From zero, only the offset has a slope, and none has if the table is centred."""

    def factorised(params, M):
        u, v, offset = params
        return jnp.sum((jnp.outer(u, v) + offset - M) ** 2)

    M = np.outer(np.resize([1, -1], n), np.resize([2, -2], n)).astype(np.float32)
    for offset in (0, 3):
        x0 = 0 * M[0], 0 * M[0], np.float32(0)
        solution = jc.minimize(factorised, x0, args=(M + offset,))
        assert status_of(solution) == CONVERGED and solution.value < 1e-8 * n**2


# Tables of up to 2000 rows and 30 columns, padded to share one compiled program.
LOSSES = ["least_squares", "logistic", "poisson"]
TABLES = {table.name: table for table in raw_problems.tables()}


def linear_model_loss(params, X, y, weights, index):
    losses = [getattr(jc.losses, name) for name in LOSSES]
    return jax.lax.switch(index, losses, params, X, y, weights)


def fit(table, dtype, **options):
    m, n = table.X.shape
    padded = np.pad(table.X, ((0, 2000 - m), (0, 30 - n))), np.pad(table.y, (0, 2000 - m))
    args = *(a.astype(dtype) for a in (*padded, np.arange(2000) < m)), LOSSES.index(table.loss)
    penalty = jc.prox.per_leaf((jc.prox.l1(table.lam), None))
    x0 = np.zeros(30, dtype), np.zeros((), dtype)
    solution = jc.minimize(linear_model_loss, x0, penalty, args=args, **options)
    return solution, solution.x[0][:n], solution.x[1]


@pytest.mark.parametrize("name", TABLES)
def test_raw_tables(name, dtype):
    solution, w, c = fit(TABLES[name], dtype)
    assert status_of(solution) == CONVERGED
    assert TABLES[name].missed(w, c) < by_precision(dtype, 1e-5, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("name", TABLES)
def test_raw_tables_take_few_newton_steps(name, dtype):
    solution, w, c = fit(TABLES[name], dtype, method=jc.ProxNewton())
    assert status_of(solution) == CONVERGED and solution.num_steps <= 16
    assert TABLES[name].missed(w, c) < by_precision(dtype, 1e-5, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["diabetes", "houses"])
def test_derivatives_on_raw_tables(name, dtype):
    table = TABLES[name]

    def coefficients(lam):
        penalty = jc.prox.per_leaf((jc.prox.l1(lam), None))
        x0 = np.zeros(table.X.shape[1], dtype), np.zeros((), dtype)
        args = table.X.astype(dtype), table.y.astype(dtype)
        return jc.minimize(jc.losses.least_squares, x0, penalty, args=args).x[0]

    w, slope = jax.jit(lambda lam: jax.jvp(coefficients, (lam,), (dtype(1),)))(dtype(table.lam))
    kept = np.asarray(w != 0)
    Z = (table.X - table.X.mean(axis=0))[:, kept]
    expected = -np.linalg.solve(Z.T @ Z / len(Z), np.sign(w[kept]))
    error = np.linalg.norm(Z @ (slope[kept] - expected)) / np.linalg.norm(Z @ expected)
    assert not slope[~kept].any() and error < by_precision(dtype, 1e-2, 1e-7)


def test_counts_by_year_age_and_income(dtype):
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(300, 3))
    y = rng.poisson(np.exp(Z @ [0.4, 0.4, -0.3])).astype(float)
    spreads, means = np.array([8, 12, 15000]), np.array([2005, 45, 50000])
    solution, w, c = fit(raw_problems.Table("", "poisson", Z * spreads + means, y, 0.0), dtype)
    standard = linear_model.PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12).fit(Z, y)
    expected = standard.intercept_ - standard.coef_ @ (means / spreads)
    assert status_of(solution) == CONVERGED and round(expected, 2) == -84.06
    assert abs(c - expected) < by_precision(dtype, 5e-3, 1e-6)
    np.testing.assert_allclose(w * spreads, standard.coef_, rtol=by_precision(dtype, 1e-3, 1e-8))


@pytest.mark.slow
def test_a_block_with_a_far_larger_loss_changes_nothing(dtype):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 40))
    Y = rng.poisson(np.exp(X[:, :3] / 2 + [-3, 0, 7]))
    x0, penalty = (np.zeros((40, 3), dtype), np.zeros(3, dtype)), (jc.prox.l1(0.01), None)
    args = X.astype(dtype), Y.astype(dtype)
    solution = jc.minimize(jc.losses.poisson, x0, jc.prox.per_leaf(penalty), args=args)
    assert status_of(solution) == CONVERGED
    W, c = (np.asarray(leaf, float) for leaf in solution.x)
    assert abs(c[0] + 2.9025) < 2e-4
    # The first response meets its own optimality conditions.
    pull = (Y[:, 0] - np.exp(X @ W[:, 0] + c[0])) @ X / 300
    excess = np.where(W[:, 0] != 0, pull - 0.01 * np.sign(W[:, 0]), np.maximum(abs(pull) - 0.01, 0))
    # That bounds how far it is from its own minimum, which is about 0.2.
    H = X.T * np.exp(X @ W[:, 0] + c[0]) @ X / 300
    assert excess @ np.linalg.solve(H, excess) < by_precision(dtype, 1e-7, 1e-10)


@pytest.mark.slow
def test_a_weak_penalty_on_separable_classes(dtype):
    X, y = (a[:100] for a in datasets.load_iris(return_X_y=True))
    with warnings.catch_warnings(action="error"):
        model = SparseLogisticRegression(C=1e6).fit(X.astype(dtype), y)
    z = X @ model.coef_[0].astype(float) + model.intercept_[0]
    objective = 1e6 * np.logaddexp(0, (1 - 2 * y) * z).sum() + abs(model.coef_).sum()
    assert abs(objective - 27.753) < 1e-3
    with pytest.warns(UserWarning, match="no minimum"):
        SparseLogisticRegression(C=np.inf).fit(X.astype(dtype), y)


@pytest.mark.slow
def test_graphical_lasso_on_a_raw_covariance(dtype):
    S, alpha = np.cov(datasets.load_wine().data.T, bias=True), 0.1

    def f(P, S):
        return jnp.sum(S * P) - 2 * jnp.sum(jnp.log(jnp.diagonal(jnp.linalg.cholesky(P))))

    def objective(P):
        return np.sum(S * P) - np.linalg.slogdet(P)[1] + np.sum(weights * abs(P))

    weights = alpha * (1 - np.eye(13))
    solution = jc.minimize(f, np.eye(13, dtype=dtype), jc.prox.l1(weights), args=(S.astype(dtype),))
    expected = covariance.graphical_lasso(S, alpha, tol=1e-9, enet_tol=1e-12, max_iter=2000)[1]
    assert status_of(solution) == CONVERGED
    assert objective(np.asarray(solution.x, float)) - objective(expected) < by_precision(
        dtype, 1e-4, 1e-9
    )


@pytest.mark.parametrize(
    "term", [lambda x: x * jnp.log(x), lambda x: jax.scipy.special.xlogy(x, x)]
)
@pytest.mark.parametrize("method", [jc.Fista(), pytest.param(None, marks=pytest.mark.slow)])
def test_entropy_on_the_simplex(method, term):
    def f(x, cost):
        return jnp.sum(term(x) + cost * x)

    for seed in range(6):
        cost = np.float32(seed / 2 * np.random.default_rng(seed).normal(size=8))
        start = np.random.default_rng(seed).dirichlet(np.ones(8)).astype(np.float32)
        solution = jc.minimize(f, start, jc.prox.simplex(), args=(cost,), method=method)
        assert status_of(solution) == CONVERGED
        np.testing.assert_allclose(solution.x, special.softmax(-cost), atol=1e-4)


@jax.custom_vjp
def cube(x):
    return x**3


@jax.custom_vjp
def cube_in_numpy(x):
    return jax.pure_callback(lambda x: np.asarray(x) ** 3, x, x)


cube.defvjp(lambda x: (cube(x), x), lambda x, g: (3 * x**2 * g,))
cube_in_numpy.defvjp(
    lambda x: (cube_in_numpy(x), x),
    lambda x, g: (g * jax.pure_callback(lambda x: 3 * np.asarray(x) ** 2, x, x),),
)


def cube_by_ode(x):
    return odeint(lambda y, t, x: 3 * t**2 * x**3, 0 * x, jnp.array([0.0, 1.0]), x)[1]


@pytest.mark.parametrize(
    "power",
    [cube, *(pytest.param(each, marks=pytest.mark.slow) for each in (cube_in_numpy, cube_by_ode))],
)
def test_a_function_without_forward_mode_solves_and_differentiates(power):
    def total(target, lam):
        f = lambda x: jnp.sum((power(x) - target) ** 2) / 2  # noqa: E731
        solution = jc.minimize(f, np.ones(2), jc.prox.l1(lam), method=jc.ProxNewton())
        return solution.x.sum(), solution

    target, lam = np.array([8.0, 2.0]), 0.5
    (by_target, by_lam), solution = jax.jit(jax.grad(total, (0, 1), has_aux=True))(target, lam)
    x = np.array(
        [optimize.brentq(lambda x, t=t: 3 * x**2 * (x**3 - t) + lam, 1, 3) for t in target]
    )
    curvature = 15 * x**4 - 6 * x * target
    assert status_of(solution) == CONVERGED
    np.testing.assert_allclose(solution.x, x, rtol=1e-7)
    np.testing.assert_allclose(by_target, 3 * x**2 / curvature, rtol=1e-6)
    np.testing.assert_allclose(by_lam, -np.sum(1 / curvature), rtol=1e-6)
