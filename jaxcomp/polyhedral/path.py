"""Mehrotra's predictor and corrector, along the central path of a quadratic programme.

Each finite end of a row's interval has a pair: the gap between y and that end, and a slack. The row
is z = slack(upper) − slack(lower), and on the path every gap times its slack is μ. Newton's step is

    (H + KᵀWK + ρ)·du = −∇f − Kᵀ(y + W·q),    dy = W·(K·du + q),

with 1/W = δ + Σ slack/gap and q = z + Σ ±target/gap. ρ and δ fall with μ. They stand in for the
pairs that free unknowns and equalities lack, so dependent rows and flat directions do no harm.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomp.core import tree
from jaxcomp.core.struct import Struct
from jaxcomp.polyhedral.model import Damping, Model, positive_or, rounding
from jaxcomp.polyhedral.rows import finite

_TO_BOUNDARY = 0.995  # the share of the longest step that is taken

_GENEROUS = 100  # Multipliers that start too large cost a step or two, and too small ones dozens.
_PROXIMAL = 1e-3  # ρ and δ, as a share of what a pair of typical size would contribute


class Path(Struct):
    """An iterate. The arrays of pairs have a row for the lower ends, and one for any upper ends.

    Attributes:
        is_held: whether the last step took more from a pair's slack than from its gap.
        length: the largest size of u so far, or that expected at the start.
        force: the size of y and ∇f. It falls at most tenfold in a step.
        mu: the mean of gap·slack.
        doubt: near 0 if the last predictor took one part of each pair and left the other.
    """

    u: Array
    y: Array
    gap: Array
    slack: Array
    is_held: Array
    length: Array
    force: Array
    mu: Array
    doubt: Array

    @property
    def gap_total(self) -> Array:
        """A bound on the duality gap, once the residuals are zero."""
        return self.mu * self.slack.size

    @property
    def distance(self) -> Array:
        """μ, relative to the size of φ's terms."""
        return self.mu / (self.length * self.force)


def _ends(model: Model) -> tuple[Array, Array, Array]:
    """The ends of the intervals, which of them have a pair, and the signs of their gaps in y."""
    sides = 2 if model.has_kinks else 1
    ends = tree.stack([model.lower, model.upper][:sides])
    exists = jnp.isfinite(ends) & (model.lower < model.upper)[None]
    return ends, exists, jnp.asarray(np.array([[1], [-1]][:sides]), ends.dtype)


def _mean(products: Array, exists: Array) -> Array:
    return jnp.sum(products) / jnp.maximum(jnp.sum(exists, dtype=products.dtype), 1)


def start(model: Model) -> Path:
    """A point at the model's centre where each gap times its slack is the same."""
    (ends, exists, sign), z = _ends(model), model.rows(model.centre)
    curvature = model.curvature
    slope = model.force(model.g, 0 * z)
    # X is the distance to a typical row, if rows have offsets to go by.
    room = jnp.where(jnp.any(exists & (model.offset != 0)[None]), 1, jnp.inf)
    overshoot = jnp.where(jnp.where(z > 0, model.upper, model.lower) != 0, z, 0)
    length = jnp.fmax(finite(jnp.fmin(slope / curvature, room)), tree.max_abs(overshoot / model.Z))
    length = positive_or(length, 1)
    force = slope + curvature * length
    # A weight far above f's pull acts as a constraint, and its multiplier stays far below it.
    weight = model.force(0 * model.g, finite(model.upper))
    force = positive_or(force + jnp.minimum(weight, 1e3 * positive_or(force, weight)), 1)

    force *= _GENEROUS
    mu = length * force
    margin = jnp.minimum(
        mu / jnp.maximum(abs(z), length * model.Z), (model.upper - model.lower) / 2
    )
    y = jnp.clip(0, model.lower + margin, model.upper - margin)
    gap = jnp.where(exists, jnp.maximum(sign * (y[None] - ends), margin[None]), 1)
    slack = jnp.where(exists, mu / gap, 0)
    return Path(
        model.centre, y, gap, slack, exists, length, force, _mean(gap * slack, exists), 0 * mu + 1
    )


def step(model: Model, damping: Damping, path: Path) -> tuple[Path, Array]:
    """The next iterate, and whether the step's matrix was positive definite."""
    (_, exists, sign), K, gap, slack = _ends(model), model.K, path.gap, path.slack
    g = model.evaluate(path.u)[1] + damping.gradient(model, path.u)
    z, ratio = model.rows(path.u), slack / gap

    stiffness = model.curvature + damping.weight + path.force / path.length
    # A floor on δ keeps H above the rounding of KᵀWK. Equalities have W ∝ 1/δ, so need more.
    least = jnp.where(jnp.any(exists, 0), rounding(z), tree.epsilon(z) ** 0.6) / stiffness
    delta = _PROXIMAL * path.mu / path.force / path.force + least
    W = jnp.where(model.lower < model.upper, 1 / (jnp.sum(ratio, 0) + delta * model.Z**2), 0)
    rho = damping.weight + _PROXIMAL * path.mu / path.length / path.length
    solve, is_definite = model.H.inverse(K, W, rho / model.X**2)

    def newton(wanted: Array) -> tuple[Array, Array, Array, Array, Array]:
        """The step that aims for these slacks at the present gaps, and its longest length."""
        q = z + jnp.sum(sign * wanted, 0)
        du = -solve(g + K.transposed(path.y + W * q))
        dy = W * (K.times(du) + q)
        d_gap = jnp.where(exists, sign * dy[None], 0)
        d_slack = wanted - slack - ratio * d_gap
        shrinkage = jnp.where(exists, jnp.maximum(-d_gap / gap, -d_slack / slack), 0)
        return du, dy, d_gap, d_slack, 1 / jnp.max(shrinkage, initial=_TO_BOUNDARY)

    _, _, d_gap, d_slack, longest = newton(jnp.zeros_like(slack))
    alpha = jnp.minimum(longest, 1)
    doubt = tree.max_abs(jnp.where(exists, d_gap / gap * d_slack / slack, 0))
    centring = (_mean((gap + alpha * d_gap) * (slack + alpha * d_slack), exists) / path.mu) ** 3
    # After a short predictor, its second-order term says little about the step that can be taken.
    target = jnp.minimum(centring, 1) * path.mu - jnp.minimum(2 * alpha, 1) ** 2 * d_gap * d_slack
    du, dy, d_gap, d_slack, longest = newton(jnp.where(exists, target / gap, 0))

    alpha, is_held = _TO_BOUNDARY * longest, d_slack <= ratio * d_gap
    u, y = path.u + alpha * du, path.y + alpha * dy
    gap, slack = gap + alpha * d_gap, slack + alpha * d_slack
    length = jnp.maximum(path.length, model.length(u))
    force = jnp.maximum(path.force / 10, model.force(g, y))
    return Path(
        u, y, gap, slack, is_held, length, force, _mean(gap * slack, exists), doubt
    ), is_definite


def guess(model: Model, path: Path) -> tuple[Array, Array]:
    """The rows that seem to end at z = 0, and y with each other row at an end of its interval."""
    ends, exists, _ = _ends(model)
    is_free = exists & ~path.is_held
    is_active = (model.lower < model.upper) & ~jnp.any(is_free, 0)
    return is_active, jnp.where(is_active, path.y, jnp.where(is_free[-1], ends[-1], ends[0]))
