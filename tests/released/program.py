"""A user's program, written against the first release through its public names only.

It must run unchanged on every later release: if it fails, mend the library. The stored pickles
name the functions and classes defined here, as a user's would.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse
import scipy.special
from jax.experimental import sparse
from sklearn.model_selection import GroupKFold

import jaxcomp as jc
from jaxcomp import losses, prox
from jaxcomp.sklearn import ElasticNet, Lasso, LassoCV, SparseLogisticRegression

# A has orthogonal columns of lengths D, so every least-squares problem here has a closed form.
# They also have mean zero, so b's mean is the intercept.
D = np.array([1.0, 2.0, 1.5])
A = np.array([[1, 1, 1], [-1, 1, -1], [1, -1, -1], [-1, -1, 1]]) / 2 * D
b = A @ np.array([3.0, -1.0, 0.2]) + 0.25
ZERO = np.zeros(3)
V, STEP = np.array([3.0, -4.0]), 0.5


def exact(lam=1.0, l2=0.0, b=b):
    pull = b @ A
    return np.sign(pull) * np.maximum(abs(pull) - lam, 0) / (D**2 + l2)


def optimum(lam=1.0, b=b):
    x = exact(lam, b=b)
    return np.sum((A @ x - b) ** 2) / 2 + np.sum(lam * abs(x))


def close(actual, expected, atol=1e-6):
    assert np.shape(actual) == np.shape(expected), (actual, expected)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol, equal_nan=False)


def raises(kind, function, *args):
    try:
        function(*args)
    except kind:
        return True
    return False


def f(x, A, b):
    return jnp.sum((A @ x - b) ** 2) / 2


def f_with_aux(x, A, b):
    return f(x, A, b), {"fitted": A @ x}


def matvec(x, A):
    return A @ x


def half_square(x):
    return jnp.sum(x**2) / 2


def clip(x, lower, upper):
    return jnp.clip(x, lower, upper)


def reverse(x):
    return x[::-1]


def hinge_value(x, weight):
    return weight * jnp.sum(jnp.where(x > 0, x, 0))


def hinge_prox(v, step, weight):
    return jnp.where(v > step * weight, v - step * weight, jnp.where(v < 0, v, 0))


class Hinge(prox.Penalty):
    weight: float

    def value(self, x):
        return hinge_value(x, self.weight)

    def prox(self, v, step):
        return hinge_prox(v, step, self.weight)


class CountingState(jc.State):
    trials: jax.Array


class FixedStep(jc.Method):
    L: float

    def init(self, problem, x0):
        s = jc.PrimalGradient(L0=self.L).init(problem, x0)
        shared = s.x, s.value, s.residual, s.rounding, s.oracle, s.L, s.accepted, s.counts
        return CountingState(*shared, trials=jnp.int32(0))

    def step(self, problem, state):
        old, L = state.oracle, state.L
        new = problem.evaluate(problem.descend(old.x, old.grad, 1 / L))
        move = jax.tree.map(jnp.subtract, new.x, old.x)
        return state.replace(
            x=new.x,
            value=new.f + problem.psi(new.x),
            residual=L * problem.metric.norm(move),
            rounding=jnp.finfo(L.dtype).eps * L * problem.metric.norm(new.x),
            oracle=new,
            counts=state.counts.plus(f=1, grad=1, prox=1),
            trials=state.trials + 1,
        )

    def info(self, state):
        return {"trials": state.trials}


def penalties():
    """By name: a penalty made by position and by keyword, v, its prox at v with STEP, and Ψ(v)."""
    cases, inf, ones, matrix, l1 = {}, np.inf, np.ones(2), np.diag(V), prox.l1(2.0)

    def case(name, image, value=inf, v=V, only=None, **arguments):
        make, only = getattr(prox, name.split("-")[0]), only or {}
        made = make(*arguments.values(), **only), make(**arguments, **only)
        cases[name] = made, v, image, value

    case("none", V, 0)
    case("l1", [2, -3], 14, weight=2.0)
    case("l1-weighted", [2, -2], 22, weight=jnp.array([2.0, 4.0]))
    case("l1-complex", [2.4 + 3.2j], 10, v=np.array([3 + 4j]), weight=2.0)
    case("non_negative_l1", [2, 0], weight=2.0)
    case("squared_l2", V / 2, 25, weight=2.0)
    case("elastic_net", [0.5, -0.75], 89, l1=2.0, l2=6.0)
    case("huber", [1.5, -2.25], 18.375, weight=2.0, delta=1.75)
    case("log_barrier", [4, 8**0.5 - 2], weight=8.0, lower=0.0, upper=inf)
    case("l2", 0.8 * V, 10, weight=2.0)
    case("linf", [2.5, -2.5], 16, weight=4.0)
    case("group_lasso", [2, -2], 22, weight=[2.0, 4.0], groups=[0, 1])
    case("group_lasso-axis", 0.8 * V, 10, weight=2.0, only={"axis": 0})
    shrunk = np.array([2, -3]) * (1 - 2 / 13**0.5)
    case("sparse_group_lasso", shrunk, 34, l1=2.0, weight=4.0, groups=[0, 0])
    case("sparse_group_lasso-axis", shrunk, 34, l1=2.0, weight=4.0, only={"axis": 0})
    case("sorted_l1", [2, -2.5], 18, weight=[3.0, 2.0])
    case("total_variation", [2, -3], 14, weight=2.0)
    case("fused_lasso", [1.5, -2.5], 21, l1=1.0, weight=2.0)
    case("nuclear", np.diag([2, -3]), 14, v=matrix, weight=2.0)
    case("box", [2, -1], lower=-1.0, upper=2.0)
    case("non_negative", [3, 0])
    case("linf_ball", [3, -3.5], radius=3.5)
    case("l2_ball", V / 2, radius=2.5)
    case("l1_ball", [1, -2], radius=3.0)
    case("simplex", [8, 1], radius=9.0)
    case("hyperplane", [4, -3], normal=ones, offset=1.0)
    case("half_space", [2, -5], normal=ones, offset=-3.0)
    case("box_section", [3, -2], lower=-2.0, upper=5.0, normal=ones, offset=1.0)
    case("affine_set", [4, -3], A=np.ones((1, 2)), b=np.ones(1))
    case("second_order_cone", [3.5, -3.5])
    case("monotone", [-0.5, -0.5])
    case("monotone-decreasing", V, 0, only={"decreasing": True})
    case("psd_cone", np.diag([3, 0]), v=matrix)
    case("spectral_ball", np.diag([3, -3.5]), v=matrix, radius=3.5)

    uneven, turn = prox.l1(np.array([2.0, 4.0])), np.array([[0.0, 1.0], [-1.0, 0.0]])
    case("scale", [1.5, -2.5], 21, penalty=l1, factor=1.5)
    case("translate", [2.5, -3], 11, penalty=l1, center=np.array([2.5, 1.0]))
    case("add_linear", [1, -4], 12, penalty=l1, slope=2 * ones)
    case("add_quadratic", [1.5, -1], 43, penalty=l1, weight=2.0, center=1.0)
    case("constrained", [2, -1], penalty=l1, box=prox.box(-1.0, 5.0))
    case("per_leaf", ([2, -3], V), 14, v=(V, V), penalties=(l1, None))
    case("along_axis", [[2], [-3]], 14, v=V[:, None], penalty=prox.l2(2.0), axis=1)
    case("orthogonal", [1, -3], 20, penalty=uneven, transform=turn)
    case("orthogonal-function", [1, -3], 20, penalty=uneven, transform=reverse)
    case("conjugate", 0.8 * V, 6.25, penalty=prox.squared_l2(2.0))
    case("conjugate-ball", [2, -2], penalty=l1)
    case("conjugate-polar", [2, -2], penalty=prox.total_variation(2.0))

    ridge = prox.squared_l2()
    made = prox.conjugate(ridge, half_square), prox.conjugate(penalty=ridge, value=half_square)
    cases["conjugate-value"] = made, V, V / 1.5, 12.5
    made = (prox.custom(hinge_value, hinge_prox, 2.0, convexity=0.0, separable=True),)
    cases["custom"] = made, V, [2, -4], 6
    cases["from_projection"] = (prox.from_projection(clip, -1.0, 2.0),), V, [2, -1], inf
    cases["subclass"] = (Hinge(2.0), Hinge(weight=2.0)), V, [2, -4], 6
    return cases


@jax.jit
def probe(penalty, v):
    image = penalty.prox(v, STEP)
    return image, penalty.value(v), penalty.value(image), penalty.is_valid()


def check_penalty(penalty, v, image, value):
    assert isinstance(penalty, prox.Penalty)
    found, at_v, at_image, valid = probe(penalty, v)
    close(found, image, 1e-12)
    close(at_v, value, 1e-12)
    assert np.isfinite(at_image) and valid


def methods():
    """One of each, with no option at its default."""
    search = {"L0": 1.5, "gamma_u": 3.0, "gamma_d": 1.25}
    return {
        "Panoc": jc.Panoc(**search, memory=3),
        "Fista": jc.Fista(**search),
        "PrimalGradient": jc.PrimalGradient(**search, floor=True),
        "DualGradient": jc.DualGradient(**search, floor=True),
        "Accelerated": jc.Accelerated(mu=0.0, **search),
        "StronglyConvex": jc.StronglyConvex(mu=0.5, **search),
        "Restarted": jc.Restarted(period=7, **search),
        "Regularized": jc.Regularized(delta=0.25, **search),
        "AdaptiveConvexity": jc.AdaptiveConvexity(**search),
        "subclass": FixedStep(L=4.0),
    }


def use_penalties():
    for made, *expected in penalties().values():
        for penalty in made:
            check_penalty(penalty, *expected)
    close(prox.l1(2.0).prox(v=V, step=np.array([0.5, 1.0])), [2, -2])
    close(prox.l1(2.0).value(x=V), 14)
    close(jax.grad(lambda weight: prox.l1(weight).prox(V, STEP)[0])(2.0), -STEP)
    assert prox.l1().separable and not prox.l2().separable
    assert prox.elastic_net(1.0, 3.0).convexity == 3
    ridge = prox.custom(value=half_square, prox=lambda v, step: v / (1 + step), convexity=1.0)
    assert ridge.convexity == 1 and not ridge.separable
    close(prox.from_projection(projection=jax.nn.relu).prox(V, STEP), [3, 0])
    assert raises(ValueError, prox.l1, -1.0)
    assert raises(ValueError, prox.l2_ball().prox, V, np.array([0.5, 1.0]))


def use_losses():
    w, weights = np.array([0.5, -0.25, 1.0]), np.array([1.0, 2.0, 3.0, 4.0])
    z, y = A @ w + 0.5, np.array([0, 1, 1, 0])
    r = abs(z - y)
    rows = {
        losses.least_squares: r**2 / 2,
        losses.huber: np.where(r <= 1, r**2 / 2, r - 0.5),
        losses.logistic: np.logaddexp(0, z) - y * z,
        losses.poisson: np.exp(z) - y * z,
    }
    for loss, terms in rows.items():
        close(loss((w, 0.5), A, y), terms.mean())
        mean = np.average(terms, weights=weights)
        close(loss((w, 0.5), sparse.BCOO.fromdense(A), y, weights), mean)
        close(loss(params=(w, 0.5), X=A, y=y, sample_weight=weights), mean)
    close(losses.huber((w, 0.5), A, y, None, 100.0), np.mean(r**2) / 2)
    close(losses.huber((w, 0.5), A, y, delta=100.0), np.mean(r**2) / 2)
    terms = scipy.special.logsumexp(A, axis=1) - A[np.arange(4), y]
    close(losses.multinomial(np.eye(3), A, y), terms.mean())
    found = losses.multinomial(params=np.eye(3), X=A, y=np.eye(3)[y], sample_weight=weights)
    close(found, np.average(terms, weights=weights))


def use_minimize():
    sol = jc.minimize(
        f=f_with_aux,
        x0=ZERO,
        penalty=prox.l1(1.0),
        args=(A, b),
        method=None,
        metric=D**2,
        has_aux=True,
        tol=1e-10,
        atol=1e-12,
        max_steps=50,
        history=True,
        progress=True,
        optimal_value=None,
        precision="highest",
        linear_solver=jc.ConjugateGradient(tol=1e-10, max_steps=20),
    )
    assert isinstance(sol, jc.Solution) and "CONVERGED" in repr(sol)
    assert sol.converged and sol.status == jc.Status.CONVERGED and sol.residual < 1e-8
    close(sol.x, exact())
    close(sol.value, optimum())
    close(sol.aux["fitted"], A @ exact())
    history, last = sol.history, sol.num_steps - 1
    assert isinstance(history, jc.History) and isinstance(sol.counts, jc.Counts)
    assert history.value.shape == (50,) and np.isnan(history.value[last + 1])
    close(history.value[last], optimum())
    assert history.residual[last] < 1e-8 < history.lipschitz[last] and sol.info is None
    for name in ("f", "grad", "prox"):
        assert 0 < getattr(history.counts, name)[last] <= getattr(sol.counts, name)

    def solve(lam, linear_solver):
        options = {"method": FixedStep(4.0), "linear_solver": linear_solver}
        return jc.minimize(f, ZERO, prox.l1(lam), args=(A, b), **options).x

    def directly(matvec, b):
        return jnp.linalg.pinv(jax.jacfwd(matvec)(b)) @ b

    for solver in (jc.ConjugateGradient(1e-10, 20), directly):
        close(jax.jacrev(solve)(1.0, solver), -np.sign(exact()) / D**2)

    def hinged(weight, **options):
        return jc.minimize(f, ZERO, Hinge(weight), args=(A, b), method=FixedStep(4.0), **options)

    close(hinged(1.0).x, [2, -1, 0])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert hinged(1.0, max_steps=1).status == jc.Status.MAX_STEPS
    assert jc.ConvergenceWarning in [warning.category for warning in caught]

    def nearly(lam):
        options = {"method": FixedStep(4.0), "optimal_value": optimum(), "tol": 1e-3}
        return jc.minimize(f, ZERO, prox.l1(lam), args=(A, b), **options)

    batch = jax.vmap(nearly)(jnp.array([1.0, -1.0]))
    assert batch.status.tolist() == [jc.Status.CONVERGED, jc.Status.INVALID_INPUT]
    assert 1e-6 < batch.value[0] - optimum() <= 1e-3 * (b @ b / 2 - optimum())
    names = "CONVERGED MAX_STEPS STALLED LINE_SEARCH_FAILED NON_FINITE INVALID_INPUT"
    for code, name in enumerate(names.split()):
        assert jc.Status(code) is jc.Status[name] and jc.Status(code).advice

    axes = jc.plot.convergence(sol)
    close(axes.lines[0].get_ydata()[last], history.residual[last])
    options = {"x": "grad", "y": "value", "optimal_value": optimum() - 1}
    assert jc.plot.convergence(solutions={"ours": sol}, ax=axes, **options) is axes
    close(axes.lines[-1].get_ydata()[last], 1)
    close(axes.lines[-1].get_xdata()[last], history.counts.grad[last])


def use_methods():
    reports = {
        "Restarted": {"restarts"},
        "Regularized": {"delta", "stages"},
        "AdaptiveConvexity": {"mu", "stages", "unsuccessful"},
        "subclass": {"trials"},
    }
    for name, method in (methods() | {"by mu": jc.Restarted(mu=1.0)}).items():
        sol = jc.minimize(f, ZERO, prox.l1(1.0), args=(A, b), method=method, tol=1e-4)
        assert isinstance(method, jc.Method) and sol.converged, name
        close(sol.x, exact(), 2e-3)
        assert reports.get(name, set()) <= set(sol.info or ())
    for kind in (jc.Panoc, jc.Fista, jc.PrimalGradient, jc.DualGradient):
        method = kind(1.5, 3.0, 1.25)
        assert (method.L0, method.gamma_u, method.gamma_d) == (1.5, 3.0, 1.25)
    assert jc.Panoc(None, 2.0, 2.0, 3).memory == 3 and jc.Restarted(7).period == 7
    assert jc.PrimalGradient(None, 2.0, 2.0, True).floor
    assert jc.DualGradient(None, 2.0, 2.0, True).floor
    assert jc.Accelerated(0.5).mu == jc.StronglyConvex(0.5).mu == jc.Regularized(0.5).delta == 0.5


def use_steps():
    problem, T = jc.Problem(f, prox.l1(1.0), args=(A, b)), exact() * D**2 / 5
    ista = jc.PrimalGradient(L0=5.0, gamma_d=1.0)
    first = jax.jit(ista.init)(problem=problem, x0=ZERO)
    state = jax.jit(ista.step)(problem=problem, state=first)
    assert isinstance(state, jc.State) and state.accepted and state.L == 5
    assert state.counts.prox == first.counts.prox + 1 and 0 < state.rounding < 1e-12
    subgradient = (D**2 - 5) * T
    close(state.x, T)
    close(state.value, f(T, A, b) + abs(T).sum())
    close(state.residual, np.linalg.norm(subgradient))
    close(state.oracle.f, f(state.oracle.x, A, b))
    close(state.oracle.grad, (A @ state.oracle.x - b) @ A)
    last, _ = jax.lax.scan(lambda state, _: (ista.step(problem, state), None), first, length=100)
    close(last.x, exact())

    for at in (jc.gradient_mapping(problem, ZERO, 5), jc.gradient_mapping(problem, y=ZERO, L=5)):
        assert isinstance(at, jc.GradientMapping)
        close([at.T, at.g, at.subgradient], [T, -5 * T, subgradient])
        close(at.S, np.linalg.norm(D**2 * T) / np.linalg.norm(T))

    options = {"args": (A, b), "metric": D**2, "has_aux": True, "precision": None}
    scaled, ones = jc.Problem(f=f_with_aux, penalty=prox.l1(1.0), **options), jnp.ones(3)
    close(scaled.smooth(ZERO), b @ b / 2)
    close(scaled.psi(ones), 3)
    close(scaled.prox(ones, 0.5), 1 - 0.5 / D**2)
    close(scaled.descend(ZERO, scaled.evaluate(ZERO).grad, 1.0), exact())
    close(scaled.metric.norm(ones), np.linalg.norm(D))
    close(scaled.metric.dual_norm(ones), np.linalg.norm(1 / D))


def use_lasso():
    sol = jc.lasso(A, b, 1.0)
    assert isinstance(sol, jc.LassoSolution) and isinstance(sol, jc.Solution) and sol.converged
    assert sol.averaged_dual is None and sol.infeasibility is None and sol.history is None
    close(sol.x, exact())
    close(sol.dual, b - A @ exact())
    close([sol.value, sol.gap], [optimum(), 0])
    close(jax.grad(lambda lam: jc.lasso(A, b, lam).x[1])(1.0), 1 / D[1] ** 2)

    options = {"l2": 0.5, "positive": True, "x0": np.ones(3), "tol": 1e-12, "max_steps": 200}
    options |= {"history": True, "batching": "wide", "linear_solver": jc.ConjugateGradient()}
    batch = jax.vmap(lambda b: jc.lasso(A=A, b=b, lam=D, **options))(np.stack([b, -b]))
    close(batch.x, np.maximum([exact(D, 0.5), exact(D, 0.5, -b)], 0))
    assert batch.history.value.shape == (2, 200)

    operator = jc.LinearOperator(matvec=matvec, size=3, args=(A,))
    forms = scipy.sparse.csc_array(A), sparse.BCOO.fromdense(A), sparse.BCSR.fromdense(A)
    for form in (*forms, operator, jc.LinearOperator(matvec, 3, (A,)), lambda x: A @ x):
        close(jc.lasso(form, b, 1.0, x0=ZERO, tol=1e-12).x, exact(), 1e-5)

    sol = jc.lasso(A, b, 1.0, method=jc.Accelerated(), stop="infeasibility", tol=1e-4)
    close(sol.averaged_dual, b - A @ exact(), 1e-2)
    assert sol.converged and 0 <= sol.infeasibility < 1e-3
    options = {"optimal_value": optimum(), "column_scaling": True, "progress": True}
    close(jc.lasso(A, b, 1.0, method=jc.PrimalGradient(), **options).value, optimum())

    path = jc.lasso_path(A, b, num=3, ratio=0.25)
    assert isinstance(path, jc.LassoPath) and path.converged.all()
    close(path.lams, [4, 2, 1])
    close(path.x, [exact(4), exact(2), exact(1)])
    axes = jc.plot.path(path)
    assert jc.plot.path(solution=path, names=["u", "v", "w"], ax=axes) is axes
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["u", "v"]

    options = {"l2": 0.5, "positive": True, "x0": ZERO, "tol": 1e-12, "max_steps": 200}
    options |= {"history": True, "batching": "sequential", "linear_solver": None}
    lams = np.array([2.0, 0.25])
    for path in (jc.lasso_path(A, b, lams, **options), jc.lasso_path(A, b, lams=lams, **options)):
        close(path.x, np.maximum([exact(2, 0.5), exact(0.25, 0.5)], 0))


def check_generated(problem):
    """The conditions for x to be optimal at lam = 1."""
    assert isinstance(problem, jc.problems.SparseLeastSquares)
    A, b, x = map(np.asarray, (problem.A, problem.b, problem.x))
    pull = (b - A @ x) @ A
    assert A.shape == (4, 6) and np.count_nonzero(x) == 2 and np.all(abs(pull) <= 1 + 1e-9)
    close(pull[x != 0], np.sign(x[x != 0]))
    close(problem.value, f(x, A, b) + abs(x).sum())


def use_problems():
    key = jax.random.key(0)
    small = jc.problems.sparse_least_squares(key, n=6, m=4, support=2)
    large = jc.problems.sparse_least_squares(key=key, n=6, m=4, support=2, rho=2.0)
    check_generated(small)
    check_generated(large)
    close(large.x, 2 * small.x)


def use_optax():
    def train(optimizer):
        def step(_, carry):
            x, state = carry
            updates, state = optimizer.update(jax.grad(f)(x, A, b), state, x)
            return optax.apply_updates(x, updates), state

        return jax.lax.fori_loop(0, 1000, step, (ZERO, optimizer.init(ZERO)))[0]

    l1, adam = prox.l1(1.0), {"b1": 0.8, "b2": 0.99, "eps": 1e-7, "eps_root": 1e-9}
    for optimizer in (
        optax.chain(optax.sgd(0.1), jc.optax.proximal(0.1, l1)),
        optax.chain(optax.sgd(0.1), jc.optax.proximal(learning_rate=0.1, penalty=l1)),
        jc.optax.proximal_sgd(optax.constant_schedule(0.1), lambda count: l1, 0.5, True),
        jc.optax.proximal_sgd(learning_rate=0.1, penalty=l1, momentum=0.5, nesterov=False),
        jc.optax.proximal_adam(0.05, l1, *adam.values()),
        jc.optax.proximal_adam(learning_rate=0.05, penalty=l1, **adam, nesterov=True),
    ):
        close(train(optimizer), exact())

    options = {"method": jc.Fista(), "metric": D**2, "tol": 1e-10, "atol": 1e-12}
    for optimizer in (jc.optax.line_search(l1), jc.optax.line_search(penalty=l1, **options)):
        x = jnp.zeros(3)
        state = optimizer.init(x)
        assert isinstance(state, jc.optax.LineSearchState) and state.status == jc.Status.MAX_STEPS
        for _ in range(100):
            value, grad = jax.value_and_grad(f)(x, A, b)
            given = {"value": value, "grad": grad, "value_fn": f, "A": A, "b": b}
            updates, state = optimizer.update(grad, state, x, **given)
            x = optax.apply_updates(x, updates)
        assert state.done and state.status == jc.Status.CONVERGED
        close(x, exact())
        close(state.objective, optimum())
        if np.isfinite(state.value):
            close(state.value, f(x, A, b))
            close(state.grad, (A @ x - b) @ A)


def use_sklearn():
    weights, twos = np.array([1.0, 2.0, 0.0]), np.full(4, 2.0)
    shared = {"penalty_weights": weights, "fit_intercept": True, "max_iter": 500, "tol": 1e-12}
    options = shared | {"warm_start": True, "positive": False}
    for model, coef in (
        (Lasso(0.25), exact()),
        (Lasso(alpha=0.25, **options), exact(weights)),
        (ElasticNet(0.5), exact(1, 1)),
        (ElasticNet(alpha=1.0, l1_ratio=0.25, **options), exact(weights, 3)),
    ):
        assert model.fit(A, b, twos) is model and model.n_iter_ > 0 and model.n_features_in_ == 3
        close(model.fit(X=A, y=b, sample_weight=twos).coef_, coef)
        close([model.intercept_, model.dual_gap_], [0.25, 0])
        close(model.predict(X=A), A @ coef + 0.25)
    close(Lasso(0.25, positive=True).fit(scipy.sparse.csr_array(A), b).coef_, [2, 0, 0])

    model = LassoCV(eps=0.25, alphas=3, cv=GroupKFold(2), positive=False, **shared)
    model.fit(np.tile(A, (2, 1)), np.tile(b, 2), sample_weight=np.ones(8), groups=[0] * 4 + [1] * 4)
    close(model.alphas_, [0.75, 0.375, 0.1875])
    close(model.alpha_, 0.1875)
    close(model.coef_, exact(0.75 * weights))
    errors = [np.mean((A @ exact(4 * alpha * weights) + 0.25 - b) ** 2) for alpha in model.alphas_]
    close(model.mse_path_, np.transpose([errors, errors]))

    # By symmetry the intercept is 0, and 2C·(1 − σ(w)) = 1 gives σ(w) = 3/4.
    X, y = np.array([[-1.0], [1.0]]), np.array(["no", "yes"])
    options = shared | {"penalty_weights": [1.0], "class_weight": "balanced", "warm_start": True}
    for model in (
        SparseLogisticRegression(2.0).fit(X, y),
        SparseLogisticRegression(C=1.0, l1_ratio=1.0, **options).fit(X, y, sample_weight=[2, 2]),
    ):
        assert model.classes_.tolist() == model.predict(X).tolist() == ["no", "yes"]
        assert model.score(X, y) == 1 and model.n_iter_.shape == (1,)
        close(model.coef_, [[np.log(3)]])
        close(model.intercept_, [0])
        close(model.decision_function(X), [-np.log(3), np.log(3)])
        close(model.predict_proba(X), [[0.75, 0.25], [0.25, 0.75]])
        close(model.predict_log_proba(X), np.log([[0.75, 0.25], [0.25, 0.75]]))
    assert jc.sklearn.Lasso is Lasso


def main():
    jax.config.update("jax_enable_x64", True)
    use_penalties()
    use_losses()
    use_minimize()
    use_methods()
    use_steps()
    use_lasso()
    use_problems()
    use_optax()
    use_sklearn()
    print("All is as released.")


if __name__ == "__main__":
    main()
