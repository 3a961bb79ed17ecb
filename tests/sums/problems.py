"""Sums of penalties, each written for jaxcomp and for cvxpy. `hardness` is 0, 1 or 2."""

import functools
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import jaxcomp as jc
from jaxcomp import prox
from tests.common import least_squares


class Case(NamedTuple):
    f: Any
    args: tuple
    penalty: Any  # a function of `parameters`
    parameters: tuple
    x: cp.Variable
    objective: Any
    constraints: tuple = ()
    start: float = 0.0


def distance(x, b):
    return jnp.sum(abs(x - b) ** 2) / 2


def design(rng, m, n, hardness):
    """Independent columns; then correlated; then uncentred too, and of scales 1e±2."""
    A = rng.normal(size=(m, n))
    A = 0.1 * A + rng.normal(size=(m, 1)) if hardness else A
    return (A + 3) * 10 ** rng.uniform(-2, 2, n) if hardness > 1 else A


def fused(rng, hardness, n=40, m=60):
    A, lam, x = design(rng, m, n, hardness), 10 ** rng.uniform(-1, 2), cp.Variable(n)
    b = A @ np.repeat(rng.normal(size=4), n // 4) + rng.normal(size=m)
    return Case(
        least_squares,
        (A, b),
        lambda lam: [prox.box(-1, 1), prox.composed(prox.l1(lam), jnp.diff)],
        (lam,),
        x,
        cp.sum_squares(A @ x - b) / 2 + lam * cp.tv(x),
        (x >= -1, x <= 1),
    )


def graph_fused(rng, hardness, n=600, m=200):
    A, lam, x = design(rng, m, n, min(hardness, 1)), 10 ** rng.uniform(-1, 1), cp.Variable(n)
    b = A @ np.repeat(rng.normal(size=4), n // 4) + rng.normal(size=m)
    heads = rng.integers(n, size=2 * n)
    tails = (heads + rng.integers(1, 30, 2 * n)) % n
    return Case(
        least_squares,
        (A, b),
        lambda lam, i, j: [prox.l1(lam), prox.composed(prox.l1(lam), lambda x: x[i] - x[j])],
        (lam, heads, tails),
        x,
        cp.sum_squares(A @ x - b) / 2 + lam * (cp.norm1(x) + cp.norm1(x[heads] - x[tails])),
    )


def portfolio(rng, hardness, n=40):
    factors, own = rng.normal(size=(n, 3)), 10 ** rng.uniform(-hardness - 1, 0, n)
    risk, returns = factors @ factors.T + np.diag(own), 1 + rng.normal(size=n)
    held, cost, x = rng.dirichlet(np.ones(n)), 10 ** rng.uniform(-1.5, 0), cp.Variable(n)
    return Case(
        lambda x, risk, returns: x @ risk @ x / 2 - returns @ x,
        (risk, returns),
        lambda cost, held: [prox.translate(prox.l1(cost), held), prox.simplex()],
        (cost, held),
        x,
        cp.quad_form(x, risk) / 2 - returns @ x + cost * cp.norm1(x - held),
        (x >= 0, cp.sum(x) == 1),
    )


def linear_programme(rng, hardness, n=30, m=60):
    G, x = rng.normal(size=(m, n)), cp.Variable(n)
    h, c = G @ rng.normal(size=n) + rng.random(m), -G.T @ (rng.random(m) * (rng.random(m) < 0.7))
    rows = 10 ** rng.uniform(-2 * hardness, 2 * hardness, m)
    return Case(
        lambda x, c: c @ x,
        (c,),
        lambda G, h: prox.composed(prox.box(-np.inf, h), G),
        (rows[:, None] * G, rows * h),
        x,
        c @ x,
        (G @ x <= h,),
    )


def basis_pursuit(rng, hardness, n=60, m=25):
    A, x = design(rng, m, n, min(hardness, 1)), cp.Variable(n)
    b = A @ (rng.normal(size=n) * (rng.random(n) < 0.15 * (1 + hardness)))
    return Case(
        lambda x: 0.0,
        (),
        lambda A, b: [prox.l1(), prox.composed(prox.box(b, b), A)],
        (A, b),
        x,
        cp.norm1(x),
        (A @ x == b,),
    )


def overlapping_groups(rng, hardness, n=42, m=60):
    A, lam, x = design(rng, m, n, hardness), 10 ** rng.uniform(0, 1.5), cp.Variable(n)
    b = A[:, :8] @ rng.normal(size=8) + rng.normal(size=m)
    groups = 4 * np.arange(10)[:, None] + np.arange(6)
    return Case(
        least_squares,
        (A, b),
        lambda lam: prox.composed(prox.group_lasso(lam, axis=1), lambda x: x[groups]),
        (lam,),
        x,
        cp.sum_squares(A @ x - b) / 2 + lam * sum(cp.norm(x[group]) for group in groups),
    )


def residual_ball(rng, hardness, n=30, m=20):
    A, x = design(rng, m, n, hardness), cp.Variable(n)
    b = A @ rng.normal(size=n)
    radius = 0.1 * np.linalg.norm(b - b.mean())
    return Case(
        distance,
        (np.zeros(n),),
        lambda A, b, radius: [prox.l1(), prox.composed(prox.l2_ball(radius), lambda x: A @ x - b)],
        (A, b, radius),
        x,
        cp.sum_squares(x) / 2 + cp.norm1(x),
        (cp.norm(A @ x - b) <= radius,),
    )


def trend(rng, hardness, n=1000, order=1):
    b = np.interp(np.linspace(0, 1, n), np.linspace(0, 1, 8), rng.normal(size=8))
    b, lam, x = b + 0.2 * rng.normal(size=n), 3.0**hardness / order**3, cp.Variable(n)
    objective = cp.sum_squares(x - b) / 2 + lam * cp.norm1(cp.diff(x, order + 1))
    return Case(distance, (b,), lambda lam: prox.trend_filter(lam, order), (lam,), x, objective)


def image(rng, hardness, isotropic=True, n=24):
    b = np.kron(rng.random((4, 4)), np.ones((n // 4, n // 4))) + 0.1 * rng.normal(size=(n, n))
    lam, x = 0.03 * 3**hardness, cp.Variable((n, n))
    down = cp.vstack([cp.diff(x, axis=0), np.zeros((1, n))])
    right = cp.hstack([cp.diff(x, axis=1), np.zeros((n, 1))])
    jumps = cp.norm(cp.vstack([cp.vec(down, "C"), cp.vec(right, "C")]), 1 + isotropic, axis=0)
    penalty = functools.partial(prox.image_variation, isotropic=isotropic)
    return Case(distance, (b,), penalty, (lam,), x, cp.sum_squares(x - b) / 2 + lam * cp.sum(jumps))


def logistic(rng, hardness, n=20, m=100):
    A, lam, x = design(rng, m, n, hardness), 10 ** rng.uniform(-1, 0.5), cp.Variable(n)
    scores = A @ rng.normal(size=n)
    signed = A * np.sign(scores - scores.mean() + scores.std() * rng.normal(size=m) / 3)[:, None]
    return Case(
        lambda x, signed: jnp.sum(jax.nn.softplus(-signed @ x)),
        (signed,),
        lambda lam: [prox.l1(lam), prox.composed(prox.l1(lam), jnp.diff)],
        (lam,),
        x,
        cp.sum(cp.logistic(-signed @ x)) + lam * (cp.norm1(x) + cp.tv(x)),
    )


def hard_margin(rng, hardness, m=100):
    """The first column is in raw units, and the intercept has no curvature."""
    Z, x = rng.normal(size=(m, 2)), cp.Variable(3)
    G = np.sign(Z.sum(axis=1))[:, None] * np.c_[(Z + [5, 3]) * [100.0**hardness, 1], np.ones(m)]
    return Case(
        lambda x: jnp.sum(x[:2] ** 2) / 2,
        (),
        lambda G: prox.composed(prox.box(1, np.inf), G),
        (G,),
        x,
        cp.sum_squares(x[:2]) / 2,
        (G @ x >= 1,),
    )


def entropy(rng, hardness, n=30):
    """f is NaN outside the simplex, and its gradient is infinite on the boundary."""
    G, x = rng.normal(size=(5, n)), cp.Variable(n)
    h = G @ rng.dirichlet(np.ones(n) / (1 + 2 * hardness))
    return Case(
        lambda x: jnp.sum(x * jnp.log(x)),
        (),
        lambda G, h: [prox.composed(prox.box(-np.inf, h), G), prox.simplex()],
        (G, h),
        x,
        -cp.sum(cp.entr(x)),
        (cp.sum(x) == 1, G @ x <= h),
        1 / n,
    )


def hankel(rng, hardness, n=15):
    b, lam = np.cos(0.5 * np.arange(n)) + 0.1 * rng.normal(size=n), 0.05 * 3**hardness
    entries, x = np.arange(8)[:, None] + np.arange(8), cp.Variable(n)
    return Case(
        distance,
        (b,),
        lambda lam: prox.composed(prox.nuclear(lam), lambda x: x[entries]),
        (lam,),
        x,
        cp.sum_squares(x - b) / 2 + lam * cp.normNuc(cp.reshape(x[entries.ravel()], (8, 8), "C")),
    )


PROBLEMS = {
    "fused": fused,
    "portfolio": portfolio,
    "linear programme": linear_programme,
    "trend": trend,
    "isotropic": image,
    "anisotropic": functools.partial(image, isotropic=False),
    "wide fused": functools.partial(fused, n=200, m=50),
    "graph fused": graph_fused,
    "basis pursuit": basis_pursuit,
    "overlapping groups": overlapping_groups,
    "residual ball": residual_ball,
    "cubic trend": functools.partial(trend, n=200, order=3),
    "logistic": logistic,
    "hard margin": hard_margin,
    "entropy": entropy,
    "hankel": hankel,
}


@functools.cache
def solved(name, seed):
    """The case, and φ* by Clarabel."""
    case = PROBLEMS[name](np.random.default_rng(seed), seed % 3)
    problem = cp.Problem(cp.Minimize(case.objective), list(case.constraints))
    return case, problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)


def in_precision(values, dtype):
    return jax.tree.map(lambda v: v if np.asarray(v).dtype.kind == "i" else dtype(v), values)


def solver(case, dtype):
    """`minimize` as a function of a case's `args` and `parameters`."""

    def solve(args, parameters):
        x0 = jnp.full(case.x.shape, case.start, dtype)
        return jc.minimize(case.f, x0, case.penalty(*parameters), args=args)

    return solve


B = np.array([0.1, -0.2, 1.3, 0.9, 1.1, 3.0])
D = np.diff(np.eye(6), axis=0)


def denoise(b, lam, K=jnp.diff, **options):
    return jc.minimize(
        distance, jnp.zeros_like(b), prox.composed(prox.l1(lam), K), args=(b,), **options
    )


def by_chain(b, lam):
    return prox.total_variation(lam).prox(b, 1.0)
