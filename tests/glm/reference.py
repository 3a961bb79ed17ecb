"""Data for each loss, and the same problems in NumPy and for a conic solver."""

import functools

import cvxpy as cp
import numpy as np
from scipy import special

import jaxcomp as jc

M, N = 60, 12
LABELS = np.arange(N) // 3
LOWER = np.array([0, -np.inf, -8, -8, -np.inf, 1, -64, 2, -8, 0, -1, -np.inf]) / 64
UPPER = np.array([np.inf, 0, 8, 8, np.inf, 64, -1, 2, np.inf, 8, 1, 8]) / 64


def _signs(y):
    return np.where(y > 0, 1, -1)


def _huber(r):
    return np.where(abs(r) < 1, r**2 / 2, abs(r) - 0.5)


# The terms in NumPy and in cvxpy, and targets drawn around the scores.
LOSSES = {
    "least_squares": (
        lambda z, y: (z - y) ** 2 / 2,
        lambda z, y: cp.square(z - y) / 2,
        lambda rng, z: 1000 + z + rng.normal(size=z.shape),
    ),
    "huber": (
        lambda z, y: _huber(z - y),
        lambda z, y: cp.huber(z - y) / 2,
        lambda rng, z: 3 * z + 2 * rng.standard_cauchy(z.shape),
    ),
    "logistic": (
        lambda z, y: np.logaddexp(0, z) - y * z,
        lambda z, y: cp.logistic(z) - cp.multiply(y, z),
        lambda rng, z: 1.0 * (z + rng.logistic(size=z.shape) > 0.5),
    ),
    "squared_hinge": (
        lambda z, y: np.maximum(1 - _signs(y) * z, 0) ** 2,
        lambda z, y: cp.square(cp.pos(1 - cp.multiply(_signs(y), z))),
        lambda rng, z: 1.0 * (z + rng.logistic(size=z.shape) > 0.5),
    ),
    "poisson": (
        lambda z, y: np.exp(z) - y * z,
        lambda z, y: cp.exp(z) - cp.multiply(y, z),
        lambda rng, z: 1.0 * rng.poisson(np.exp(z + rng.uniform(-1, 3))),
    ),
    "gamma": (
        lambda z, y: z + y * np.exp(-z),
        lambda z, y: z + cp.multiply(y, cp.exp(-z)),
        lambda rng, z: rng.gamma(2, 50 * np.exp(z)),
    ),
    "negative_binomial": (
        lambda z, y: np.logaddexp(0, z) + y * np.logaddexp(0, -z),
        lambda z, y: cp.logistic(z) + cp.multiply(y, cp.logistic(-z)),
        lambda rng, z: 1.0 * rng.poisson(rng.exponential(np.exp(z + rng.uniform(-1, 4)))),
    ),
    "tweedie": (
        lambda z, y: 2 * np.exp(z / 2) + 2 * y * np.exp(-z / 2),
        lambda z, y: 2 * cp.exp(z / 2) + 2 * cp.multiply(y, cp.exp(-z / 2)),
        lambda rng, z: rng.gamma(rng.poisson(np.exp(z / 2)), 5 * np.exp(z / 2)),
    ),
    "multinomial": (
        lambda z, y: special.logsumexp(z, axis=1) - np.sum(y * z, axis=1),
        lambda z, y: cp.log_sum_exp(z, axis=1) - cp.sum(cp.multiply(y, z), axis=1),
        lambda rng, z: np.eye(z.shape[1])[np.argmax(z + rng.gumbel(size=z.shape), axis=1)],
    ),
}


def _groups(x):
    return sum(cp.norm(x[np.flatnonzero(label == LABELS)], 2) for label in range(N // 3))


def _within(x):
    low, high = np.flatnonzero(-np.inf < LOWER), np.flatnonzero(np.inf > UPPER)
    return [x[low] >= LOWER[low], x[high] <= UPPER[high]]


# From a weight, the penalty, and its value and constraints in cvxpy.
PENALTIES = {
    "l1": (jc.prox.l1, lambda x, w: (cp.sum(cp.multiply(w, cp.abs(x))), [])),
    "elastic_net": (
        lambda w: jc.prox.elastic_net(w, w / 2),
        lambda x, w: (w * cp.sum(cp.abs(x)) + w / 4 * cp.sum_squares(x), []),
    ),
    "non_negative": (jc.prox.non_negative_l1, lambda x, w: (w * cp.sum(x), [x >= 0])),
    "groups": (lambda w: jc.prox.group_lasso(w, LABELS), lambda x, w: (w * _groups(x), [])),
    "sparse_groups": (
        lambda w: jc.prox.sparse_group_lasso(w / 2, w, LABELS),
        lambda x, w: (w / 2 * cp.norm1(x) + w * _groups(x), []),
    ),
    "rows": (
        lambda w: jc.prox.group_lasso(w, axis=1),
        lambda x, w: (w * cp.sum(cp.norm(x, axis=1)), []),
    ),
    "ridge_weights": (
        lambda w: jc.prox.elastic_net(w * (LABELS > 0), w * (np.arange(N) % 3)),
        lambda x, w: (w * ((LABELS > 0) @ cp.abs(x) + np.arange(N) % 3 @ cp.square(x) / 2), []),
    ),
    "box": (lambda w: jc.prox.box(LOWER, UPPER), lambda x, w: (0, _within(x))),
    "boxed_net": (
        lambda w: jc.prox.constrained(
            jc.prox.elastic_net(w, w * LABELS), jc.prox.box(LOWER, UPPER)
        ),
        lambda x, w: (w * cp.norm1(x) + w / 2 * LABELS @ cp.square(x), _within(x)),
    ),
    "ball": (lambda w: jc.prox.l1_ball(0.01 / w), lambda x, w: (0, [cp.norm1(x) <= 0.01 / w])),
}


@functools.cache
def sample(loss, seed=0, outputs=(), raw=False, m=M, n=N):
    """X, y, weights and an offset that float32 holds. `raw` columns are uncentred and collinear."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(m, n))
    x = rng.normal(size=(n, *outputs))
    x[rng.permutation(n) >= 4] = 0
    y = LOSSES[loss][2](rng, X @ x / 2)
    if raw:
        X = (X + 5 * rng.normal(size=(m, 1)) + 300 * rng.normal(size=n)) * 10 ** rng.uniform(
            -2, 2, n
        )
    weights, offset = rng.integers(0, 4, m), rng.normal(size=y.shape) / 2
    return tuple(np.float32(part).astype(float) for part in (X, y, weights, offset))


def mean_loss(loss, z, y, weights):
    terms = LOSSES[loss][0](z, y)
    return weights @ terms.reshape(len(z), -1).sum(axis=1) / weights.sum()


def conic(loss, penalty, weight, X, y, weights, offset, intercept=True):
    """x and φ there. The solver sees standardised columns, and φ is recomputed in NumPy."""
    means, spreads = intercept * X.mean(axis=0), X.std(axis=0)
    u, c = cp.Variable((X.shape[1], *y.shape[1:])), cp.Variable((1, *y.shape[1:]))
    x = np.diag(1 / spreads) @ u
    z = (X - means) / spreads @ u + offset + intercept * np.ones((len(X), 1)) @ c
    cost, constraints = PENALTIES[penalty][1](x, weight)
    total = cp.sum(weights @ LOSSES[loss][1](z, y)) / weights.sum() + cost
    options = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
    problem = cp.Problem(cp.Minimize(total), constraints)
    try:
        problem.solve(cp.CLARABEL, **options)
    except cp.SolverError:
        problem.solve(cp.SCS, eps=1e-10)
    return x.value, mean_loss(loss, z.value, y, weights) + getattr(cost, "value", 0)


def objective(loss, penalty, fit, X, y, weights, offset):
    """φ at a solution, in float64."""
    x = np.asarray(fit.x, float)
    z = X @ x + np.asarray(fit.intercept, float) + offset
    return mean_loss(loss, z, y, weights) + float(penalty.value(x))
