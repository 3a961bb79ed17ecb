"""The exact minimum of a quadratic programme with its active rows as equalities.

    H·du + Kᵀdy = −r,    K·du = −z on the active rows.

That system is singular if rows are redundant or the minimum is not unique. So its matrix is made
definite, by a small ρ and δ as on the path, and steps with that matrix are repeated until what they
leave of r and z is rounding. If there is no solution, the steps tend to the proof of that.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, tree
from jaxcomp.core.struct import Struct
from jaxcomp.linalg.matrices import Map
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
        stiffness: the model's curvature, or its force over its length.
        delta, rho: δ, relative to that, and ρ.
        damping: a multiple of the identity that counts as part of H.
    """

    stiffness: Array
    delta: Array
    rho: Array
    damping: Array


class Solved(Struct):
    """The outcome of a solve.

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


@dataclasses.dataclass(frozen=True)
class System:
    """The equations of a face, with the inverse of their definite matrix.

    Attributes:
        is_definite: whether H is semidefinite on the face.
    """

    model: Model
    W: Array
    damping: Array
    inverse: Map
    is_definite: Array

    @staticmethod
    def of(model: Model, is_active: Array, weights: Weights) -> "System":
        """Factorise."""
        W = jnp.where(is_active, weights.stiffness / weights.delta / model.Z**2, 0)
        shift = (weights.damping + weights.rho) / model.X**2
        inverse, is_definite = model.H.inverse(model.K, W, shift)
        return System(model, W, weights.damping / model.X**2, inverse, is_definite)

    def solve(self, r: Array, z: Array, length: Array, force: Array, rate: float = 0.7) -> Solved:
        """Residuals are negligible well below one rounding of `length` and of `force`.

        The steps go on while they shrink by `rate`. They are slow where H is less than ρ.
        """
        model, K, W = self.model, self.model.K, self.W

        def sizes(r: Array, z: Array) -> tuple[Array, Array]:
            z = jnp.where(W > 0, z, 0)
            return tree.max_abs(r * model.X) / force, tree.max_abs(z / model.Z) / length

        def refine(now: Solved) -> Solved:
            du = -self.inverse(now.r + K.transposed(W * now.z))
            dz = K.times(du)
            dy = W * (now.z + dz)
            dr = model.H.times(du) + self.damping * du + K.transposed(dy)
            r, z = now.r + dr, now.z + dz
            change, (r_left, z_left) = jnp.maximum(*sizes(dr, dz)), sizes(r, z)
            # The second step undoes the rounding that W magnified, so it may be as large.
            is_shrinking = (change < rate * now.change) | (now.steps < 2)
            is_short = jnp.minimum(jnp.maximum(r_left, z_left), change) > tree.epsilon(r) / 16
            goes_on = is_short & is_shrinking & (now.steps < _MOST_STEPS)
            sums, steps = (now.du + du, now.dy + dy), now.steps + 1
            return Solved(*sums, r, z, du, dy, change, r_left, z_left, steps, goes_on)

        du, dy, zero = 0 * r, 0 * z, 0 * length
        first = Solved(du, dy, r, z, du, dy, zero, zero, zero, jnp.int32(0), self.is_definite)
        return control.while_loop(lambda now: now.goes_on, refine, first)
