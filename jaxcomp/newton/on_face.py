"""The minimum of the model on one smooth piece of Ψ. The number of variables picks the solver.

Both minimise ½⟨K·u, u⟩ − ⟨rhs, u⟩ for the K of a `Face`, whose diagonal is near 1. Where K curves
downwards they follow it. Where it is flat they ignore a slope that is only rounding.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, tree
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import PyTree, matmul
from jaxcomp.linalg import cg
from jaxcomp.linalg.jacobians import Product
from jaxcomp.newton import verdict
from jaxcomp.newton.face import Face
from jaxcomp.newton.hessian import Hessian, as_matrix

FORCING = 1e-3  # the share of a residual that may always remain
_FLAT = 64  # roundings, below which a curvature may be none
_REFINEMENTS = 8  # products that correct a factorisation


@dataclasses.dataclass(frozen=True)
class Task:
    """The system, and the sizes that its numbers are judged by.

    Attributes:
        radius: the distance from x within which no better point may hide.
        allowed: the gain that `tol` allows.
        least: the lowest curvature to reckon with.
        noise: a slope that is only rounding.
        concave: the least downward curvature that makes a saddle.
        kick: how far to go along it.
    """

    H: Hessian
    face: Face
    rhs: PyTree
    radius: Array
    allowed: Array
    least: Array
    noise: Array
    concave: Array
    kick: Array

    def times(self, u: PyTree, hessian: Product | None = None) -> PyTree:
        """K·u. A prox's rounding leaves a slope across the piece, which must meet curvature."""
        return self.face.times(hessian or self.H.times, u, tree.epsilon(u) ** (1 / 3))

    def enough(self, gain: Array) -> Array:
        """A residual that can hide no more than `gain`, or than is allowed."""
        return verdict.harmless_slope(jnp.maximum(gain, self.allowed), self.radius, self.least)


class Found(Struct):
    """A move along the face.

    Attributes:
        gain: the fall in the quadratic.
        residual: the norm of the slope that is left.
        flat_slope: the steepest slope along a direction whose curvature is within rounding of none.
            Only eigenvectors show one.
        is_flat: whether some direction has next to no curvature.
        solved: whether `u` is the minimum.
        unbounded: whether there is none, and `u` only leads downhill.
    """

    u: PyTree
    gain: Array
    residual: Array
    flat_slope: Array
    is_flat: Array
    solved: Array
    unbounded: Array
    products: Array

    @staticmethod
    def nothing(task: Task) -> "Found":
        """No move."""
        zero, no = jnp.zeros_like(task.radius), jnp.asarray(False)
        return Found(tree.zeros_like(task.rhs), zero, zero, zero, no, no, no, jnp.int32(0))


def solve(task: Task, limits: tuple[Array, Array], probing: Array) -> Found:
    """Within the first of `limits` on products, or the second while the move gains nothing."""
    if (matrix := task.H.matrix) is None:
        return _by_products(task, limits, probing)
    return control.when(limits[1] > 0, lambda: _by_eigenvectors(task, matrix), Found.nothing(task))


def _by_eigenvectors(task: Task, matrix: Array) -> Found:
    """With |K| for K, from the Hessian's `matrix`. This is Newton's step wherever K is definite.

    Forming K rounds away the curvature along nearly dependent columns, which products keep. So its
    eigenvectors only precondition conjugate gradients, which otherwise end after one step.
    """
    rhs, restore = tree.ravel(task.rhs)

    def formed(u: PyTree) -> PyTree:
        return task.times(u, lambda v: restore(matmul(matrix, tree.ravel(v)[0])))

    values, vectors = jnp.linalg.eigh(as_matrix(formed, task.H.x, rhs.size))
    eps, slopes = tree.epsilon(rhs), matmul(rhs, vectors)
    floor = 4 * eps * jnp.maximum(values[-1], 1)
    is_flat = abs(values) < jnp.maximum(4 * floor, _FLAT * eps)
    ignored = is_flat & (abs(slopes) <= task.noise)
    inverse = jnp.where(ignored, 0, 1 / jnp.maximum(abs(values), floor))
    flips = jnp.where(is_flat, 0, abs(values) - values)

    # A kick would spoil a step that has a slope to follow.
    at_saddle = (values[0] < -task.concave) & (tree.max_abs(inverse * slopes) < task.kick / 64)
    push = jnp.where(at_saddle, jnp.copysign(task.kick * values[0], slopes[0]), 0)
    slopes = jnp.where(ignored, 0, slopes) + jnp.where(jnp.arange(rhs.size) == 0, push, 0)

    def times(c: Array) -> Array:
        image = tree.ravel(task.times(restore(matmul(vectors, c))))[0]
        return matmul(image, vectors) + flips * c

    quadratic = cg.Quadratic(times, lambda curvature, _: curvature > eps**2, lambda r: inverse * r)
    first = quadratic.start(slopes)

    def is_solved(run: cg.Run) -> Array:
        return run.energy <= FORCING**2 * first.energy

    run = quadratic.finish(first, lambda run: is_solved(run) | (run.products >= _REFINEMENTS))
    return Found(
        u=restore(matmul(vectors, tree.where(run.blocked, run.x + run.direction, run.x))),
        gain=run.gain + jnp.where(run.blocked, run.energy, 0),
        residual=jnp.zeros_like(run.gain),
        flat_slope=tree.max_abs(jnp.where(is_flat, slopes, 0)),
        is_flat=jnp.any(abs(values) < eps**0.5),
        solved=is_solved(run),
        unbounded=(flips[0] > 0) | run.blocked,
        products=run.products,
    )


def _by_products(task: Task, limits: tuple[Array, Array], probing: Array) -> Found:
    """By conjugate gradients.

    They see only the directions that the slope excites, and a symmetric start hides some for ever.
    So `probing` runs them from a random slope instead, on K + concave·I. If that has a negative
    eigenvalue, they meet one before the residual is less than its share of the start (Royer,
    O'Neill and Wright), and only then is there a move.
    """
    eps, shift = tree.epsilon(task.rhs), jnp.where(probing, task.concave, 0)

    def is_rounding(curvature: Array, slope: Array) -> Array:
        return (abs(curvature) < _FLAT * eps) & (slope <= task.noise)

    quadratic = cg.Quadratic(
        lambda u: tree.add_scaled(task.times(u), shift, u),
        lambda curvature, slope: (curvature > eps**2) & ~is_rounding(curvature, slope),
    )
    first = quadratic.start(tree.where(probing, task.face.sample, task.rhs))
    share = jnp.where(probing, 0.1 / tree.real_size(task.rhs) ** 0.5, FORCING)

    def is_solved(run: cg.Run) -> Array:
        enough = jnp.where(probing, 0, task.enough(run.gain) ** 2)
        return run.energy <= jnp.maximum(enough, share**2 * first.energy)

    def is_spent(run: cg.Run) -> Array:
        return run.products >= jnp.where(run.gain > task.allowed, *limits)

    run = quadratic.finish(first, lambda run: is_solved(run) | is_spent(run))

    length = tree.norm(run.direction)
    curvature, slope = run.curvature - shift, run.energy / length
    unbounded = run.blocked & ~is_rounding(curvature, slope)
    slope = jnp.where(probing, 0, slope)
    distance = slope / jnp.maximum(abs(curvature), eps**2)
    distance = jnp.where(curvature < -task.concave, jnp.maximum(distance, task.kick), distance)
    last = tree.where(unbounded, tree.scale(distance / length, run.direction), first.x)
    last_gain = jnp.where(unbounded, distance * (slope - distance * curvature / 2), 0)
    return Found(
        u=tree.add(tree.where(probing, first.x, run.x), last),
        gain=jnp.where(probing, 0, run.gain) + last_gain,
        residual=jnp.sqrt(run.energy),
        flat_slope=jnp.zeros_like(slope),
        is_flat=run.blocked & ~unbounded,
        solved=is_solved(run) | run.blocked,
        unbounded=unbounded,
        products=run.products,
    )
