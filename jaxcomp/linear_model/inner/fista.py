"""FISTA for least squares, in the metric B = diag(AᴴA), with restart and a step that regrows.

f is quadratic, so the residual and the correlations at an extrapolated point are extrapolated too.
A trial then costs one forward and one adjoint product, and the gap comes free. The products are of
steps, not of points: the curvature test ‖Ah‖² ≤ L‖h‖² then has no cancellation in it, and
their rounding is relative to the distance moved, so they may be taken in float32.
"""

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, tree
from jaxcomp.core.struct import Struct
from jaxcomp.linear_model.inner.work import Work
from jaxcomp.linear_model.model.base import Iterate, Quadratic
from jaxcomp.methods.fista import next_momentum
from jaxcomp.operators.base import abs_squared
from jaxcomp.staging.reductions import sums

_REGROWTH = 0.92  # L's factor after an accepted step


class Momentum(Struct):
    """The last step, as its change in x, r and c, and FISTA's parameter t."""

    step: Iterate
    t: Array

    @staticmethod
    def none(point: Iterate) -> "Momentum":
        """At rest."""
        return Momentum(tree.zeros_like(point), jnp.ones((), tree.real_dtype(point)))


class FistaState(Struct):
    """The state of the method. Rounding builds up in `point.r` and `point.c` as it runs."""

    point: Iterate
    momentum: Momentum
    L: Array
    work: Work


def along(model: Quadratic, point: Iterate, trend: Array) -> Iterate:
    """A start: the best point on a line within the support, with zeros where a sign has changed."""
    d, penalty = jnp.where(point.x != 0, trend, 0), model.penalty
    image = model.A.forward(d)
    curvature = tree.inner(image, image) + tree.inner(d, tree.scale(penalty.l2, d))
    x = tree.add_scaled(point.x, tree.inner(point.c - penalty.slope(point.x), d) / curvature, d)
    x = jnp.where(jnp.real(jnp.conj(x) * point.x) > 0, x, 0)
    x = penalty.clipped(x)
    dr = model.A.forward(point.x - x)
    moved = Iterate(x, point.r + dr, point.c + model.A.adjoint(dr))
    return tree.where((curvature > 0) & (model.value(moved) < model.value(point)), moved, point)


def descend(model: Quadratic, start: FistaState, goal: Array, noise: Array) -> FistaState:
    """Iterate to a first-order gap of `goal`, until steps are rounding, or to the step limit."""
    metric = jnp.where(model.norms > 0, model.norms**2, 1)
    # Rejections alone cannot go on for long, but NaN must not hang the loop.
    last_trial = start.work.counts.prox + 2 * jnp.minimum(start.work.limit, 2**28) + 64

    def trial(carry: tuple[FistaState, Array]) -> tuple[FistaState, Array]:
        point, last, L, work = carry[0].point, carry[0].momentum, carry[0].L, carry[0].work
        t = next_momentum(last.t, 1.0)
        beta = (last.t - 1) / t
        y = tree.add_scaled(point, beta, last.step)
        length = 1 / (L * metric)
        x = model.penalty.prox(y.x + length * y.c, length)
        dr = model.A.forward(point.x - x)
        step = Iterate(x - point.x, dr, model.A.adjoint(dr))

        h = step.x - beta * last.step.x  # x − y
        hh, along = sums(metric * abs_squared(h), metric * jnp.real(jnp.conj(h) * step.x))
        moved = Iterate(x, point.r + step.r, point.c + step.c)
        AhAh, steps, rr = sums(*map(abs_squared, (dr - beta * last.step.r, dr, moved.r)))
        accepted = AhAh <= L * hh + max(tree.epsilon(x), 1e-12) * steps
        momentum = Momentum(step, jnp.where(along < 0, 1, t))
        point, momentum = tree.where(accepted, (moved, momentum), (point, last))
        curvature = jnp.where(hh > 0, AhAh / hh, L)
        L = jnp.where(accepted, jnp.maximum(L * _REGROWTH, 0.5), 1.2 * curvature)

        certificate = model.certify_given(x, moved.c, rr, noise)
        work = work.spent(prox=1).stepped(accepted, certificate.value, L)
        idle = 16 * jnp.maximum(L * hh, steps) <= noise**2
        done = accepted & ((certificate.first_order_gap <= goal) | idle)
        more = ~done & jnp.isfinite(L) & (work.counts.prox < last_trial)
        return FistaState(point, momentum, L, work), more

    def unfinished(carry: tuple[FistaState, Array]) -> Array:
        return carry[1] & (carry[0].work.steps < carry[0].work.limit)

    return control.while_loop(unfinished, trial, (start, jnp.asarray(True)))[0]
