"""The exact minimum of a quadratic programme with its active rows as equalities.

    H·du + Kᵀdy = −r,    K·du = −z on the active rows.

That system is singular if rows are redundant or the minimum is not unique. So its matrix is made
definite, by a small ρ and δ as on the path, and steps with that matrix are repeated until what they
leave of r and z is rounding. If there is no solution, the steps tend to the proof of that.
"""

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, tree
from jaxcomp.core.struct import Struct
from jaxcomp.polyhedral.model import Model

_MOST_STEPS = 24


class Face(Struct):
    """A point and multipliers. A row that is not active has y at an end of its interval."""

    u: Array
    y: Array
    is_active: Array


class Weights(Struct):
    """How the matrix is made definite, in the model's units.

    Attributes:
        rows, unknowns: 1/δ and ρ.
        damping: a multiple of the identity that counts as part of H.
    """

    rows: Array
    unknowns: Array
    damping: Array


class Solved(Struct):
    """The outcome of `solve`.

    Attributes:
        du, dy: the sum of the steps.
        r, z: what they leave of the residuals.
        last_du, last_dy: the last step.
        change: by how much that changed the residuals, relative to their scales.
        r_left, z_left: their own size on those scales.
        goes_on: whether another step is worth taking.
    """

    du: Array
    dy: Array
    r: Array
    z: Array
    last_du: Array
    last_dy: Array
    change: Array
    r_left: Array
    z_left: Array
    steps: Array
    goes_on: Array

    left = property(lambda self: jnp.maximum(self.r_left, self.z_left))

    @property
    def is_drifting(self) -> Array:
        """Whether the steps have settled without a solution."""
        return self.left > 1000 * self.change


def solve(
    model: Model,
    is_active: Array,
    weights: Weights,
    r: Array,
    z: Array,
    length: Array,
    force: Array,
) -> tuple[Solved, Array]:
    """The solution, and whether H is semidefinite on the face.

    Residuals are negligible below one rounding of `length` and of `force`.
    """
    K, X, Z, eps = model.K, model.X, model.Z, tree.epsilon(r)
    W = jnp.where(is_active, weights.rows / Z**2, 0)
    inverse, is_definite = model.H.inverse(K, W, (weights.damping + weights.unknowns) / X**2)

    def sizes(r: Array, z: Array) -> tuple[Array, Array]:
        return tree.max_abs(r * X) / force, tree.max_abs(jnp.where(is_active, z, 0) / Z) / length

    def refine(now: Solved) -> Solved:
        du = -inverse(now.r + K.transposed(W * now.z))
        dz = K.times(du)
        dy = W * (now.z + dz)
        dr = model.H.times(du) + weights.damping / X**2 * du + K.transposed(dy)
        r, z, change = now.r + dr, now.z + dz, jnp.maximum(*sizes(dr, dz))
        # The second step undoes the rounding that W magnifies in the first, so it may be as large.
        is_shrinking = (change < 0.7 * now.change) | (now.steps < 2)
        left = sizes(r, z)
        goes_on = (
            (jnp.minimum(jnp.maximum(*left), change) > eps)
            & is_shrinking
            & (now.steps < _MOST_STEPS)
        )
        return Solved(now.du + du, now.dy + dy, r, z, du, dy, change, *left, now.steps + 1, goes_on)

    first = Solved(0 * r, 0 * z, r, z, 0 * r, 0 * z, *[0 * length] * 3, jnp.int32(0), is_definite)
    return control.while_loop(lambda now: now.goes_on, refine, first), is_definite
