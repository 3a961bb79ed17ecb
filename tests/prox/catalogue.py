"""Every penalty, beside the same function written for cvxpy."""

import dataclasses
from collections.abc import Callable

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from optax import projections

from jaxcomp import prox

INF = np.inf
_rng = np.random.default_rng(1)


def quick_jit(function):
    """`jit` without the optimiser, which takes most of a small test's time."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    name: str
    make: Callable  # (*params) -> Penalty
    params: tuple
    model: Callable  # (x, *params) -> [cost or constraint, ...]
    metric: bool = False
    complex: bool = False
    shape: tuple = (6,)
    # Inputs with ties or zeros at which the prox, with step 1, is nevertheless smooth.
    delicate: tuple = ()


def _with_singular_values(values, rows, columns):
    left, right = (np.linalg.qr(_rng.normal(size=(n, len(values))))[0] for n in (rows, columns))
    return left * values @ right.T


def _matrices(rows, columns):
    spectra = [2, 2, 0], [3, 0, 0], [2, 2, 2], [3, 0.2, 0.2], [0, 0, 0]
    exact = np.eye(rows, columns) * np.pad([2.0, 2.0], (0, columns - 2))
    return (exact, *(_with_singular_values(np.array(s), rows, columns) for s in spectra))


def _group_norms(x, weight):
    return sum(w * cp.norm(x[np.flatnonzero(label == LABELS)]) for label, w in enumerate(weight))


def _between(x, lower, upper):
    low, high = np.isfinite(lower), np.isfinite(upper)
    return [x[low] >= lower[low], x[high] <= upper[high]]


def _barrier(x, weight, lower, upper):
    low, high = np.isfinite(lower), np.isfinite(upper)
    return [-weight * (cp.sum(cp.log(x[low] - lower[low])) + cp.sum(cp.log(upper[high] - x[high])))]


def _slope(x, weight):
    drops = -np.diff(weight, append=0)
    return [sum(drop * cp.sum_largest(cp.abs(x), k + 1) for k, drop in enumerate(drops))]


def _ridge(weight):
    return prox.custom(
        lambda x, w: jnp.sum(w * x**2) / 2, lambda v, t, w: v / (1 + t * w), weight, separable=True
    )


WEIGHTS = np.array([0.5, 0.0, 2.0, 0.1, 1.0, 0.7])
LINKS = np.array([0.3, 0.0, 1.1, 0.7, 0.45])
LOWER = np.array([-1.0, -INF, 0.2, -0.5, -INF, -2.0])
UPPER = np.array([0.5, 0.3, INF, 0.4, INF, -1.0])
NORMAL = np.array([1.0, -2.0, 0.5, 0.0, 1.5, 0.3])
LABELS = np.array([0, 2, 0, 1, 0, 2])
GROUP_WEIGHTS = np.array([1.2, 0.0, 0.6])
POINT = _rng.normal(size=6)
A = _rng.normal(size=(2, 6))
Q = np.linalg.qr(_rng.normal(size=(6, 6)))[0]
R = np.linalg.qr(_rng.normal(size=(3, 3)))[0]
ZERO = np.zeros(6)
TIES = np.array([2.0, 2.0, -2.0, 0.0, 0.0, 2.0])
ZERO_GROUP = np.array([0.0, 2.0, 0.0, 0.0, 0.0, 1.0])
BOTH = {"metric": True, "complex": True}

# fmt: off
CASES = [
    Case("none", prox.none, (), lambda x: [], **BOTH),
    Case("l1", prox.l1, (np.append(WEIGHTS[:5], INF),),
         lambda x, w: [w[:5] @ cp.abs(x[:5]), x[5] == 0], **BOTH, delicate=(ZERO,)),
    Case("squared_l2", prox.squared_l2, (WEIGHTS,), lambda x, w: [w @ x**2 / 2], **BOTH),
    Case("elastic_net", prox.elastic_net, (WEIGHTS, 0.4),
         lambda x, a, b: [a @ cp.abs(x), b * cp.sum_squares(x) / 2], **BOTH),
    Case("non_negative_l1", prox.non_negative_l1, (WEIGHTS,), lambda x, w: [w @ x, x >= 0], True),
    Case("huber", prox.huber, (WEIGHTS, 0.6),
         lambda x, w, d: [w @ cp.huber(x, d) / 2], **BOTH, delicate=(ZERO,)),
    Case("l2", prox.l2, (1.3,), lambda x, w: [w * cp.norm(x)], **BOTH, delicate=(ZERO,)),
    Case("linf", prox.linf, (1.3,),
         lambda x, w: [w * cp.norm_inf(x)], **BOTH, delicate=(ZERO, TIES)),
    Case("group_lasso-labels", lambda w: prox.group_lasso(w, LABELS), (GROUP_WEIGHTS,),
         lambda x, w: [_group_norms(x, w)], **BOTH, delicate=(ZERO, ZERO_GROUP)),
    Case("group_lasso-axis", lambda w: prox.group_lasso(w, axis=1), (GROUP_WEIGHTS,),
         lambda x, w: [w @ cp.norm(x, axis=1)], **BOTH, shape=(3, 2),
         delicate=(np.array([[0.0, 0.0], [0.0, 0.0], [2.0, 0.0]]),)),
    Case("sparse_group_lasso", lambda a, w: prox.sparse_group_lasso(a, w, LABELS),
         (0.3, GROUP_WEIGHTS), lambda x, a, w: [a * cp.norm1(x), _group_norms(x, w)],
         **BOTH, delicate=(ZERO_GROUP,)),
    Case("sorted_l1", prox.sorted_l1, (np.array([1.5, 1.1, 0.8, 0.4, 0.3, 0.0]),), _slope,
         complex=True, delicate=(ZERO, TIES)),
    Case("total_variation", prox.total_variation, (LINKS,),
         lambda x, w: [w @ cp.abs(cp.diff(x))], True, delicate=(ZERO, TIES)),
    Case("fused_lasso", prox.fused_lasso, (0.2, 0.7),
         lambda x, a, w: [a * cp.norm1(x), w * cp.norm1(cp.diff(x))], delicate=(ZERO,)),
    Case("nuclear", prox.nuclear, (0.8,), lambda x, w: [w * cp.normNuc(x)],
         complex=True, shape=(4, 3), delicate=_matrices(4, 3)),
    Case("log_barrier-orthant", prox.log_barrier, (WEIGHTS + 0.1,),
         lambda x, w: [-w @ cp.log(x)], True, delicate=(ZERO,)),
    Case("log_barrier-box", prox.log_barrier, (0.3, LOWER, UPPER), _barrier, True,
         delicate=(np.array([-0.25, 0.3, 0.2, -0.5, 0.0, -1.5]),)),

    Case("box", prox.box, (LOWER, UPPER), _between, True),
    Case("non_negative", prox.non_negative, (), lambda x: [x >= 0], True),
    Case("linf_ball", prox.linf_ball, (WEIGHTS,),
         lambda x, r: [cp.abs(x) <= r], **BOTH, delicate=(ZERO,)),
    Case("l1_ball", prox.l1_ball, (1.7,),
         lambda x, r: [cp.norm1(x) <= r], **BOTH, delicate=(ZERO, TIES)),
    Case("l2_ball", prox.l2_ball, (1.7,),
         lambda x, r: [cp.norm(x) <= r], complex=True, delicate=(ZERO,)),
    Case("simplex", prox.simplex, (1.7,),
         lambda x, r: [x >= 0, cp.sum(x) == r], True, delicate=(ZERO, TIES)),
    Case("hyperplane", prox.hyperplane, (NORMAL, 0.4), lambda x, a, b: [a @ x == b], True),
    Case("half_space", prox.half_space, (NORMAL, 0.4), lambda x, a, b: [a @ x <= b], True),
    Case("box_section", prox.box_section, (LOWER, np.minimum(UPPER, 2), NORMAL, 0.4),
         lambda x, low, high, a, b: [*_between(x, low, high), a @ x == b], True),
    Case("affine_set", prox.affine_set, (A, np.array([1.0, -0.5])),
         lambda x, A, b: [A @ x == b], **BOTH),
    Case("second_order_cone", prox.second_order_cone, (), lambda x: [cp.norm(x[1:]) <= x[0]],
         delicate=(np.eye(6)[0], -np.eye(6)[0])),
    Case("monotone", prox.monotone, (), lambda x: [cp.diff(x) >= 0], True),
    Case("psd_cone", prox.psd_cone, (), lambda x: [x == x.T, x >> 0], complex=True, shape=(3, 3),
         delicate=(np.eye(3), -np.eye(3), R * [2, 2, -1] @ R.T, R * [2, -2, -2] @ R.T)),
    Case("spectral_ball", prox.spectral_ball, (0.8,), lambda x, r: [cp.sigma_max(x) <= r],
         complex=True, shape=(3, 4), delicate=_matrices(3, 4)),

    Case("constrained", lambda w, low, high: prox.constrained(prox.l1(w), prox.box(low, high)),
         (WEIGHTS, LOWER, UPPER),
         lambda x, w, low, high: [w @ cp.abs(x), *_between(x, low, high)], True),
    Case("scale", lambda c: prox.scale(prox.l1(WEIGHTS), c), (1.7,),
         lambda x, c: [c * WEIGHTS @ cp.abs(x)], **BOTH),
    Case("translate", lambda c: prox.translate(prox.box(LOWER, UPPER), c), (POINT,),
         lambda x, c: _between(x - c, LOWER, UPPER), True),
    Case("add_linear", lambda c: prox.add_linear(prox.l1(0.5), c), (POINT,),
         lambda x, c: [0.5 * cp.norm1(x), c @ x], **BOTH),
    Case("add_quadratic", lambda w, c: prox.add_quadratic(prox.l1(0.5), w, c), (WEIGHTS, POINT),
         lambda x, w, c: [0.5 * cp.norm1(x), w @ (x - c) ** 2 / 2], **BOTH),
    Case("along_axis", lambda r: prox.along_axis(prox.simplex(r), 0), (1.7,),
         lambda x, r: [x >= 0, cp.sum(x, axis=0) == r], True, shape=(3, 2)),
    Case("orthogonal", lambda low: prox.orthogonal(prox.box(low, INF), Q), (POINT,),
         lambda x, low: [Q @ x >= low]),
    Case("conjugate-box", lambda high: prox.conjugate(prox.box(-INF, high)), (POINT,),
         lambda x, high: [high @ x, x >= 0], True),
    Case("conjugate-norm", lambda w: prox.conjugate(prox.group_lasso(w, axis=1)), (GROUP_WEIGHTS,),
         lambda x, w: [cp.norm(x, axis=1) <= w], complex=True, shape=(3, 2)),
    Case("from_projection", lambda r: prox.from_projection(projections.projection_simplex, r),
         (1.7,), lambda x, r: [x >= 0, cp.sum(x) == r]),
    Case("custom", _ridge, (WEIGHTS,), lambda x, w: [w @ x**2 / 2], True),
]
# fmt: on


class _Halves(prox.Penalty):
    """A penalty on a pair, applied to the halves of a vector."""

    pair: prox.Penalty

    def value(self, x):
        return self.pair.value((x[:3], x[3:]))

    def prox(self, v, step):
        step = (step[:3], step[3:]) if jnp.ndim(step) else step
        return jnp.concatenate(self.pair.prox((v[:3], v[3:]), step))


CASES.extend(
    Case(name, make, (0.6,), lambda x, w: [w * cp.norm1(x[:3])], **BOTH)
    for name, make in {
        "per_leaf": lambda w: _Halves(prox.per_leaf((prox.l1(w), None))),
        "by_path": lambda w: _Halves(prox.by_path({"0": prox.l1(w)})),
    }.items()
)


def conic_solve(case, smooth):
    """The minimiser of smooth(x) + Ψ(x) and the penalty's value there, from a conic solver."""
    x = cp.Variable(case.shape)
    terms = case.model(x, *case.params)
    constraints = [term for term in terms if isinstance(term, cp.Constraint)]
    cost = sum((term for term in terms if not isinstance(term, cp.Constraint)), cp.Constant(0))
    cp.Problem(cp.Minimize(cost + smooth(x)), constraints).solve(cp.SCS, eps=1e-10)
    return x.value, cost.value


def conic_prox(case, v, step):
    """The prox and the penalty's value there."""
    weights = np.broadcast_to(step, v.shape) ** -0.5
    return conic_solve(case, lambda x: cp.sum_squares(cp.multiply(x - v, weights)) / 2)
