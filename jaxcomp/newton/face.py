"""The linear system of a smooth piece of φ, behind both Newton steps and derivatives.

With steps t, H the Hessian of f and J the Jacobian of the prox, a move J·u along the piece changes
the optimality conditions by

    K·u = (J − J² + t·JHJ)·u.

In coordinates divided by √t, J is symmetric with eigenvalues in [0, 1], and K is symmetric, and
semidefinite at a minimum. For L1 or a box, J selects the free coordinates, and K is the Hessian
restricted to them: the condition number is not squared.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomp.core import tree
from jaxcomp.core.tree import PyTree
from jaxcomp.linalg.jacobians import Product


@dataclasses.dataclass(frozen=True)
class Face:
    """K, in coordinates that bring its diagonal near 1.

    Attributes:
        jacobian: products with J.
        steps: t, for each coordinate.
        units: the change in each coordinate that counts as 1.
        sample: an irregular move along the piece, with entries of about 1 in those units.
    """

    jacobian: Product
    steps: PyTree
    units: PyTree
    sample: PyTree

    @staticmethod
    def of(jacobian: Product, steps: PyTree, diagonal: PyTree, x: PyTree) -> "Face":
        """With H's `diagonal`. Where the prox takes no metric, only the units even it out."""
        root = jax.tree.map(jnp.sqrt, steps)
        probe = jax.tree.map(
            lambda noise, leaf: jnp.zeros_like(leaf) + noise - 0.5, tree.scatter_pattern(x), x
        )
        free = tree.divide(jacobian(tree.multiply(probe, root)), root)
        # The curvature of Ψ itself, in units of 1/t.
        bend = lax.stop_gradient(tree.inner(free, tree.sub(probe, free)) / tree.inner(free, free))
        bend = jnp.where(bend > 16 * tree.epsilon(x), jnp.minimum(bend, 1), 0)
        units = jax.tree.map(lambda t, d: lax.rsqrt(d + bend / t), steps, diagonal)
        return Face(jacobian, steps, units, free)

    def norm(self, x: PyTree) -> Array:
        """‖x‖ in these units."""
        return tree.norm(tree.divide(x, self.units))

    def move(self, u: PyTree) -> PyTree:
        """The move in x that `u` stands for."""
        return self.jacobian(tree.multiply(u, self.units))

    def in_units(self, h: PyTree) -> PyTree:
        """The right-hand side for J·h, where h is t times a gradient."""
        return tree.multiply(tree.divide(h, self.steps), self.units)

    def times(self, hessian: Product, u: PyTree, stiffness: float = 0) -> PyTree:
        """K·u, plus `stiffness` times (I − J)·u, which keeps K regular across the piece."""
        move = self.move(u)
        held = tree.sub(tree.multiply(u, self.units), move)
        image = self.jacobian(tree.add(held, tree.multiply(hessian(move), self.steps)))
        return self.in_units(tree.add_scaled(image, stiffness, held) if stiffness else image)


def forward_point(x: PyTree, move: PyTree) -> PyTree:
    """x + move, but a move that rounds away still leaves x: a bound must show as active."""

    def leaf(x: Array, move: Array) -> Array:
        v = x + move
        if jnp.iscomplexobj(v):
            return v
        now, x, move = lax.stop_gradient((v, x, move))
        return v + jnp.where((now == x) & (move != 0), jnp.nextafter(x, move * jnp.inf) - x, 0)

    return jax.tree.map(leaf, x, move)
