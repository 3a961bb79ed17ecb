"""Conjugate gradients, for a symmetric matrix that may be singular or indefinite."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, tree
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import PyTree
from jaxcomp.linalg.jacobians import Product


class Run(Struct):
    """The minimisation of ½⟨K·x, x⟩ − ⟨b, x⟩, which has fallen by `gain`.

    Attributes:
        residual: b − K·x.
        energy: its product with its preconditioned self, and also with `direction`.
        direction: of the next step; if `blocked`, that of the step which was refused.
        curvature: ⟨K·p, p⟩ / ⟨p, p⟩ for the last direction p that was tried.
        blocked: whether that was too little to step by.
        products: with K.
    """

    x: PyTree
    residual: PyTree
    energy: Array
    direction: PyTree
    gain: Array
    curvature: Array
    blocked: Array
    products: Array


@dataclasses.dataclass(frozen=True)
class Quadratic:
    """K, and how to treat it.

    Attributes:
        times: products with K.
        is_curved: whether to step along a direction, given its curvature and the slope along it.
        precondition: about K⁻¹, and positive semidefinite.
        square: the squared length by which that curvature and slope are measured.
        least: a curvature that K is known to have, and that only rounding can hide.
    """

    times: Product
    is_curved: Callable[[Array, Array], Array]
    precondition: Product = lambda residual: residual
    square: Callable[[PyTree], Array] = lambda direction: tree.inner(direction, direction)
    least: Array | None = None

    def start(self, b: PyTree) -> Run:
        """The run at x = 0."""
        z = self.precondition(b)
        energy = tree.inner(b, z)
        zero = jnp.zeros_like(energy)
        return Run(tree.zeros_like(b), b, energy, z, zero, zero, jnp.asarray(False), jnp.int32(0))

    def step(self, run: Run) -> Run:
        """The run after one more product."""
        p = run.direction
        image, square = self.times(p), self.square(p)
        bend = tree.inner(p, image)
        curvature = bend / square
        moves = self.is_curved(curvature, run.energy / jnp.sqrt(square))
        if self.least is not None:
            bend = jnp.maximum(abs(bend), self.least * square)
        alpha = jnp.where(moves, run.energy / bend, 0)
        residual = tree.add_scaled(run.residual, -alpha, image)
        z = self.precondition(residual)
        energy = tree.inner(residual, z)
        return Run(
            x=tree.add_scaled(run.x, alpha, p),
            residual=residual,
            energy=energy,
            direction=tree.where(moves, tree.add_scaled(z, energy / run.energy, p), p),
            gain=run.gain + alpha * run.energy / 2,
            curvature=curvature,
            blocked=~moves,
            products=run.products + 1,
        )

    def finish(self, run: Run, is_enough: Callable[[Run], Array]) -> Run:
        """Step until `is_enough`, no residual is left, or the run is blocked."""
        return control.while_loop(
            lambda now: ~now.blocked & (now.energy > 0) & ~is_enough(now), self.step, run
        )
