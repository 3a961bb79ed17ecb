"""Conjugate gradients for a Newton step, whose matrix may be singular or indefinite."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, tree
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import PyTree, matmul
from jaxcomp.linalg.jacobians import Product

_FLAT = 64  # roundings, below which a curvature may be none


@dataclasses.dataclass(frozen=True)
class System:
    """A symmetric K whose diagonal is near 1, and how to treat it.

    Attributes:
        times: u → K·u, and the `move` and `turn` of u, which are linear in it.
        matrix: K, if it is small. It only preconditions: forming it rounds away the curvature
            along nearly dependent columns, which products keep.
        weights: the preconditioner otherwise, a diagonal.
        sizes: what each entry of the residual should be small against.
        share: of those sizes, that is small.
        noise: a slope that is only rounding. Along a direction without curvature it is ignored.
        forcing: the share of the residual that may remain.
        enough: a residual that may remain in any case.
        kick: the least distance to go along a direction of negative curvature.
    """

    times: Callable[[PyTree], tuple[PyTree, PyTree, PyTree]]
    matrix: Array | None
    weights: PyTree
    sizes: PyTree
    share: Array
    noise: Array
    forcing: Array
    enough: Array
    kick: Array


class Run(Struct):
    """The state of the iteration.

    Attributes:
        gain: the fall in the quadratic so far.
        flat_slope: the steepest slope along a direction whose curvature is within rounding of none.
        solved: whether the residual is small, or what is left of it is rounding.
        unbounded: whether the last direction had no positive curvature.
    """

    move: PyTree
    turn: PyTree
    residual: PyTree
    direction: PyTree
    energy: Array  # the residual's product with its preconditioned self
    gain: Array
    flat_slope: Array
    solved: Array
    unbounded: Array
    products: Array


def solve(system: System, rhs: PyTree, limit: Array) -> Run:
    """Minimise ½⟨K·u, u⟩ − ⟨rhs, u⟩ with at most `limit` products."""
    eps, length = tree.epsilon(rhs), tree.norm(rhs)
    noise = system.noise + eps**0.5 * length
    precondition, escape, indefinite, flat_slope, blur = _preconditioner(system, rhs, noise)

    def worst(residual: PyTree) -> Array:
        floor = eps * tree.max_abs(system.sizes) + jnp.finfo(length.dtype).tiny ** 0.5
        return tree.max_abs(jax.tree.map(lambda r, s: abs(r) / (s + floor), residual, system.sizes))

    # A block of variables with a far larger loss must not hide the others' residual.
    allowed = jnp.maximum(worst(rhs) / 10, system.share)
    z = precondition(rhs)
    energy = tree.inner(rhs, z)

    def advance(run: Run) -> Run:
        norm = tree.norm(run.direction)
        p = tree.scale(1 / norm, run.direction)
        image, move, turn = system.times(p)
        curvature, slope = tree.inner(p, image), tree.inner(run.residual, p)
        flat = (abs(curvature) < _FLAT * eps) & ~indefinite
        ignored = flat & (abs(slope) <= noise)
        unbounded = ((curvature <= eps**2) | indefinite) & ~ignored
        alpha = slope / jnp.maximum(abs(curvature), eps**2)
        alpha = jnp.where(curvature < -(eps ** (1 / 3)), jnp.maximum(alpha, system.kick), alpha)
        alpha = jnp.where(ignored, 0, jnp.where(indefinite, norm, alpha))
        residual = tree.add_scaled(run.residual, -alpha, image)
        z = precondition(residual)
        new = tree.inner(residual, z)
        small = new <= jnp.maximum(system.forcing**2 * energy, blur)
        if system.matrix is None:
            small |= tree.norm(residual) <= system.enough
        small &= worst(residual) <= allowed
        return Run(
            move=tree.add_scaled(run.move, alpha, move),
            turn=tree.add_scaled(run.turn, alpha, turn),
            residual=residual,
            direction=tree.add_scaled(z, new / run.energy, run.direction),
            energy=new,
            gain=run.gain + alpha * (slope - alpha * curvature / 2),
            flat_slope=jnp.maximum(run.flat_slope, jnp.where(flat & ~ignored, slope, 0)),
            solved=~unbounded & (ignored | small | ~(new > (16 * eps) ** 2 * energy)),
            unbounded=unbounded,
            products=run.products + 1,
        )

    zeros, no = tree.zeros_like(rhs), jnp.asarray(False)
    direction = tree.add(z, escape)
    nothing = ~(tree.norm(direction) > 0)
    first = Run(
        zeros, zeros, rhs, direction, energy, 0 * energy, flat_slope, nothing, no, jnp.int32(0)
    )
    return control.while_loop(
        lambda run: ~run.solved & ~run.unbounded & (run.products < limit), advance, first
    )


def _preconditioner(
    system: System, rhs: PyTree, noise: Array
) -> tuple[Product, PyTree, Array, Array, Array]:
    """The preconditioner; if K is known, a way off a saddle, `indefinite`, `flat_slope`, `blur`.

    Ignored slopes stay in the residual. `blur` is the energy that their rounding keeps giving it.
    """
    if system.matrix is None:
        zero, zeros, no = jnp.zeros_like(noise), tree.zeros_like(rhs), jnp.asarray(False)
        return lambda r: tree.multiply(r, system.weights), zeros, no, zero, zero
    flat, restore = tree.ravel(rhs)
    values, vectors = jnp.linalg.eigh(system.matrix)
    eps = tree.epsilon(flat)
    floor = 4 * eps * jnp.maximum(jnp.max(abs(values)), 1)

    def along(r: PyTree) -> Array:
        return matmul(tree.ravel(r)[0], vectors)

    slopes = along(rhs)
    is_flat = abs(values) < jnp.maximum(4 * floor, _FLAT * eps)
    ignored = is_flat & (abs(slopes) <= noise)
    flat_slope = jnp.max(jnp.where(is_flat & ~ignored, abs(slopes), 0))
    inverse = jnp.where(ignored, 0, 1 / jnp.maximum(abs(values), floor))

    def precondition(r: PyTree) -> PyTree:
        return restore(matmul(vectors, inverse * along(r)))

    # A kick would spoil a step that has a slope to follow.
    saddle = (values[0] < -(eps ** (1 / 3))) & (
        jnp.linalg.norm(inverse * slopes) < system.kick / 16
    )
    escape = jnp.where(saddle, jnp.where(slopes[0] < 0, -system.kick, system.kick), 0)
    indefinite = (values[0] < 0) & ~is_flat[0]
    blur = (4 * eps * jnp.max(jnp.where(ignored, abs(slopes), 0))) ** 2 * jnp.sum(inverse)
    return precondition, restore(escape * vectors[:, 0]), indefinite, flat_slope, blur
