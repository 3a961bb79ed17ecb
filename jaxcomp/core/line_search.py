"""Choosing L: the first estimate, the test of (3.1), and how far L may fall."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcomp.core import control, tree
from jaxcomp.core.problem import Point, Problem
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import PyTree


def smallest_lipschitz(x: PyTree) -> float:
    """A bound below which L never falls, so that 1/L times a gradient stays finite."""
    return float(jnp.finfo(tree.real_dtype(x)).tiny) ** 0.75


def estimate_lipschitz(problem: Problem, point: Point) -> Array:
    """A first L: f's curvature next to `point`.

    If there is none to be seen, L is such that the first step is about as long as x.
    """
    metric = problem.metric
    size, slope = metric.norm(point.x), metric.dual_norm(point.grad)
    # The origin has no size to be relative to, so there the probe goes downhill.
    downhill = tree.scale(-1 / jnp.where(slope > 0, slope, 1), metric.solve(point.grad))
    change = _gradient_change(problem, point, tree.where(size > 0, _inward(point.x), downhill))
    seen = change > tree.epsilon(point.x) ** 0.5 * slope
    L = jnp.where(seen, change, slope) / jnp.where(size > 0, size, 1)
    return lax.stop_gradient(jnp.maximum(L, smallest_lipschitz(point.x)))


def _inward(x: PyTree) -> PyTree:
    """An irregular direction about as long as x. Moving towards zero stays inside most domains."""
    return tree.scale(-2.0, tree.multiply(tree.scatter_pattern(x), x))


def probe_distances(x: PyTree) -> tuple[float, ...]:
    """The relative distances at which curvature is measured, each for one gradient.

    The first rises above the rounding of x. In float32, hardware may round products more coarsely
    than that, and a jump would pass for curvature; the second is long enough to show it for one.
    """
    short = tree.epsilon(x) ** 0.5
    return (short, 32 * short) if tree.real_dtype(x).itemsize == 4 else (short,)


def _gradient_change(problem: Problem, point: Point, direction: PyTree) -> Array:
    """About ‖∇²f(x)·direction‖*; 0 if f fails there."""
    least = jnp.full_like(point.f, jnp.inf)
    for index, distance in enumerate(probe_distances(point.x)):
        nearby = problem.evaluate(tree.add_scaled(point.x, distance, direction))
        change = problem.metric.dual_norm(tree.sub(nearby.grad, point.grad)) / distance
        # The first probe stands unless the second disagrees by more than a factor of two.
        least = jnp.where(
            jnp.isfinite(change + nearby.f), jnp.minimum(least, 2**index * change), least
        )
    return lax.stop_gradient(jnp.where(jnp.isfinite(least), least, 0))


def value_noise(problem: Problem, x: PyTree, L: Array, first: Array, second: Array) -> Array:
    """The rounding error to expect in a difference of two values taken near `x`.

    A value may itself be a difference of terms as large as L‖x‖².
    """
    return 16 * tree.epsilon(x) * (abs(first) + abs(second) + L * problem.metric.squared_norm(x))


class Trial(Struct):
    """One pass of the gradient iteration (3.1).

    Attributes:
        T: T_L(y) and f there. Its gradient is meaningful only if `has_gradient`.
        accepted: whether φ(T) ≤ m_L(y; T).
        curvature: the smallest L whose model would have covered f at T; not finite if f failed.
        has_gradient: whether ∇f(T) was computed.
    """

    T: Point
    accepted: Array
    curvature: Array
    has_gradient: Array


def relaxation_trial(problem: Problem, y: Point, L: Array, *, need_gradient: bool = True) -> Trial:
    """Compute T_L(y) and test the full relaxation φ(T) ≤ m_L(y; T) of (3.1).

    Ψ(T) is on both sides, so the test is on the Bregman distance f(T) − f(y) − ⟨∇f(y), T − y⟩.
    Near a solution that difference is rounding noise. When the noise could decide the test, the
    trapezoid rule ½⟨∇f(T) − ∇f(y), T − y⟩ stands in: it is exact for a quadratic, and short steps
    see a quadratic. ∇f(T) is computed only for that, or if `need_gradient` and T may be accepted.
    """
    T = problem.descend(y.x, y.grad, 1 / L)
    f, gradient = problem.linearize(T)
    h = tree.sub(T, y.x)
    half_square = problem.metric.squared_norm(h) / 2
    bregman = f - y.f - tree.inner(y.grad, h)
    noise = value_noise(problem, y.x, L, f, y.f)
    finite = jnp.isfinite(bregman) & jnp.isfinite(half_square)
    # f may also be too coarse to change at all.
    unclear = finite & ((abs(bregman - L * half_square) <= noise) | (f == y.f))
    has_gradient = unclear | (need_gradient & finite & (bregman <= L * half_square))
    grad = control.when(has_gradient, gradient, y.grad)
    trapezoid = tree.inner(tree.sub(grad, y.grad), h) / 2
    bregman = jnp.where(unclear, trapezoid, bregman)
    accepted = finite & jnp.isfinite(trapezoid) & (bregman <= L * half_square)
    curvature = lax.stop_gradient(bregman / jnp.where(half_square == 0, 1, half_square))
    return Trial(Point(T, f, grad), accepted, curvature, has_gradient)


def lower_lipschitz(problem: Problem, y: Point, residual: Array, M: Array, target: Array) -> Array:
    """The L to try after a step from `y` was accepted at `M`: `target`, within safe bounds.

    Once steps are mere rounding of y − ∇f/M, every L passes the test, and L would fall to zero.
    """
    slope = problem.metric.dual_norm(y.grad, unit=M)
    idle = (residual <= 4 * tree.epsilon(y.x) * slope) & (M * problem.metric.norm(y.x) <= slope)
    return jnp.where(idle, M, jnp.maximum(target, smallest_lipschitz(y.x)))
