"""A user's program for the names that 0.2.0 added, through its public names only.

It must run unchanged on every later release: if it fails, mend the library. Its problems have
closed forms, most of them by the orthogonal columns of the first program's A.
"""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxcomp as jc
from jaxcomp import losses, prox
from tests.released import program
from tests.released.program import ZERO, A, D, V, b, close, exact

# Two samples, which an intercept and a slope fit separately.
PAIR, LABELS, COUNTS = np.array([[-1.0], [1.0]]), np.array([0.0, 1.0]), np.array([1.0, 5.0])
# With an L1 weight of 1, the first row of G·x ≤ H moves x₀ from 2 to 1, and the second is slack.
G, H = np.array([[2.0, 0.0, 0.0], [0.0, 1.0, 1.0]]), np.array([2.0, 5.0])
BOUNDED, MULTIPLIERS = np.array([1.0, -0.75, 0.0]), np.array([0.5, 0.0])


def poisson_fit(lam):
    """The slope and the intercept for COUNTS, whose means move together by lam each."""
    low, high = np.log([1 + lam, 5 - lam])
    return np.array([(high - low) / 2]), (high + low) / 2


def half_square_error(z, y):
    return (z - y) ** 2 / 2


def shifted(x):
    return G @ x - 1


def penalties():
    """Those with a prox, laid out as in the first program."""
    cases = {}

    def case(make, image, value, v=V, **arguments):
        cases[make.__name__] = (make(*arguments.values()), make(**arguments)), v, image, value

    case(prox.mcp, [2.8, -4], 6 - 9 / 3.5 + 3.5, weight=2.0, gamma=1.75)
    case(prox.scad, [2.875, -4], 2.2 + 2.25, weight=1.0, gamma=3.5)
    case(prox.log_sum, [1 + 2**0.5, -(3 + 17**0.5) / 2], 4 * np.log(20), weight=4.0, scale=1.0)
    case(prox.l0_ball, [0, -4], np.inf, k=1)
    case(prox.by_path, (V, [2, -3]), 14, v=(V, V), penalties={"0": None, "*": prox.l1(2.0)})
    return cases


def compositions():
    """By name: a penalty of K·x, an x, and its value there."""
    l1, x, corner = prox.l1(2.0), np.array([1.0, 4.0, -3.0]), np.array([[0.0, 3.0], [4.0, 4.0]])
    operator = jc.LinearOperator(program.matvec, 3, (jnp.array(G),))
    return {
        "dense": (prox.composed(l1, G), x, 6),
        "sparse": (prox.composed(penalty=l1, K=scipy.sparse.csr_array(G)), x, 6),
        "operator": (prox.composed(l1, operator), x, 6),
        "function": (prox.composed(l1, shifted), x, 2),
        "constraint": (prox.composed(prox.box(-np.inf, H), G), 2 * x, np.inf),
        "scaled": (prox.scale(prox.composed(l1, G), 1.5), x, 9),
        "twice": (prox.composed(prox.composed(l1, G), program.reverse), x, 22),
        "image_variation": (prox.image_variation(2.0), corner, 12),
        "image_variation-l1": (prox.image_variation(weight=2.0, isotropic=False), corner, 16),
        "image_variation-axes": (prox.image_variation(2.0, axes=(0,)), corner, 10),
        "trend_filter": (prox.trend_filter(2.0), x, 20),
        "trend_filter-order": (prox.trend_filter(weight=2.0, order=0, axis=1), corner, 6),
    }


def bounded(lam=1.0):
    """A sum of penalties, under which least squares ends at BOUNDED."""
    return [prox.l1(lam), prox.composed(prox.box(-np.inf, H), G)]


def check_bounded(sol, atol=1e-4):
    assert isinstance(sol, jc.SumSolution) and sol.converged and sol.multipliers[0] is None
    close(sol.x, BOUNDED, atol)
    close(sol.multipliers[1], MULTIPLIERS, atol)
    close(sol.value, np.sum((A @ BOUNDED - b) ** 2) / 2 + 1.75, atol)


def methods():
    return {"ProxNewton": jc.ProxNewton(L0=1.5, gamma_u=3.0, gamma_d=1.25)}


def estimators():
    """By name: an estimator, its X and y, and the `coef_` and `intercept_` that it must find."""
    models, halves = jc.sklearn, np.arange(8).reshape(2, 4).tolist()
    folds, twice = [halves, halves[::-1]], np.tile(A, (2, 1))
    # Two equal targets share a penalty of √2 times each coefficient.
    tasks = models.MultiTaskLasso(0.25 * 2**0.5), A, np.c_[b, -b]
    net = models.ElasticNetCV(l1_ratio=[0.5], alphas=[2.0, 0.5], cv=folds)
    search = models.SparseLogisticRegressionCV(Cs=[0.1, 1.0], cv=folds, scoring="neg_log_loss")
    slope, intercept = poisson_fit(0.5)
    return {
        "ElasticNetCV": (net, twice, np.tile(b, 2), exact(1.0, 1.0), 0.25),
        "GroupLasso": (models.GroupLasso(1, 0.25, weights=np.ones(3)), A, b, exact(), 0.25),
        "MultiTaskLasso": (*tasks, [exact(), -exact()], [0.25, -0.25]),
        "logistic-CV": (search, np.tile(PAIR, (4, 1)), ["no", "yes"] * 4, [[np.log(7)]], [0]),
        "Poisson": (models.SparsePoissonRegression(0.5), PAIR, COUNTS, slope, intercept),
    }


def check_estimator(model, coef, intercept):
    close(model.coef_, coef, 1e-4)
    close(model.intercept_, intercept, 1e-4)


def use_penalties():
    for made, *expected in penalties().values():
        for penalty in made:
            program.check_penalty(penalty, *expected)
    for penalty, x, value in compositions().values():
        close(penalty.value(x), value)


def use_losses():
    w, y = np.array([0.5, -0.25, 1.0]), np.array([1.0, 2.0, 0.5, 3.0])
    z, signs = A @ w + 0.5, np.array([1, -1, -1, 1])
    close(losses.gamma(params=(w, 0.5), X=A, y=y), np.mean(z + y * np.exp(-z)))
    hinges = np.maximum(0, 1 - signs * z) ** 2
    found = losses.squared_hinge(params=(w, 0.5), X=A, y=signs, sample_weight=y)
    close(found, np.average(hinges, weights=y))
    close(losses.pointwise(function=half_square_error)((w, 0.5), A, y), np.mean((z - y) ** 2) / 2)


def use_glm():
    fit = jc.glm(
        loss=losses.poisson,
        X=PAIR,
        y=COUNTS,
        penalty=prox.l1(0.5),
        intercept=True,
        sample_weight=np.array([2.0, 2.0]),
        offset=1.0,
        x0=np.zeros(1),
        tol=1e-12,
        max_steps=200,
        history=True,
        progress=False,
        batching="sequential",
    )
    slope, intercept = poisson_fit(0.5)
    assert isinstance(fit, jc.GLMSolution) and fit.converged and fit.history.value.shape == (200,)
    close(fit.x, slope, 1e-5)
    close([fit.intercept, fit.gap], [intercept - 1, 0], 1e-5)
    close(fit.dual, [-0.25, 0.25], 1e-5)

    # No residual reaches delta, so this is least squares.
    huber = functools.partial(losses.huber, delta=100.0)
    path = jc.glm_path(huber, A, b, prox.l1(), num=2, ratio=0.25, tol=1e-12)
    assert isinstance(path, jc.GLMPath) and path.converged.all()
    close(path.scales, [1, 0.25])
    close(path.x, [ZERO, exact()], 1e-5)


def use_sums():
    def solve(lam, x0=ZERO, **options):
        return jc.minimize(program.f, x0, bounded(lam), args=(A, b), **options)

    sol = solve(1.0)
    check_bounded(sol)
    check_bounded(solve(1.0, sol.x, multipliers=sol.multipliers))
    close(jax.jacfwd(lambda lam: solve(lam).x)(1.0), [0, 1 / D[1] ** 2, 0], 1e-4)


def use_statuses():
    assert (jc.Status.NO_MINIMUM, jc.Status.INFEASIBLE) == (6, 7)
    apart = [prox.box(2.0, 3.0), prox.composed(prox.box(-np.inf, H), G)]
    with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
        assert jc.minimize(program.f, ZERO, apart, args=(A, b)).status == jc.Status.INFEASIBLE
        assert jc.glm(losses.logistic, PAIR, LABELS).status == jc.Status.NO_MINIMUM


def use_newton():
    sol = jc.minimize(program.f, ZERO, prox.l1(1.0), args=(A, b), method=methods()["ProxNewton"])
    assert sol.converged and sol.counts.hessian > 0
    assert sol.counts.plus(hessian=2).hessian == sol.counts.hessian + 2
    close(sol.x, exact(), 1e-4)


def use_lasso():
    sol = jc.lasso(A, b, 1.0, intercept=True)
    close(np.append(sol.x, sol.intercept), [*exact(), 0.25], 1e-4)
    close(jc.lasso(A + 0j, b + 1j * (A @ D), 1.0, real=True).x, exact(), 1e-4)


def use_sklearn():
    for model, X, y, *expected in estimators().values():
        check_estimator(model.fit(X, y), *expected)


def main():
    jax.config.update("jax_enable_x64", True)
    use_penalties()
    use_losses()
    use_glm()
    use_sums()
    use_statuses()
    use_newton()
    use_lasso()
    use_sklearn()
    print("All is as released.")


if __name__ == "__main__":
    main()
