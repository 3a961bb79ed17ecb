"""A quadratic programme, in its own units."""

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, tree
from jaxcomp.core.struct import Struct, static
from jaxcomp.linalg.matrices import Matrix
from jaxcomp.polyhedral.rows import Rows, finite, hinges

_ROUNDS = 32  # of equilibration. Each at least halves a unit that is far too large.
_BALANCED = 1.4  # the factor by which a last round may still change a unit


class Model(Struct):
    """f's expansion at `centre`, plus the rows z = K·u + offset with y in [lower, upper].

    Attributes:
        f, g, H: the value, gradient and Hessian at `centre`.
        X, Z: a unit for each unknown and each row. Their multipliers have the reciprocals.
        curvature: the largest of H's diagonal, in those units.
    """

    centre: Array
    f: Array
    g: Array
    H: Matrix
    K: Matrix
    offset: Array
    lower: Array
    upper: Array
    X: Array
    Z: Array
    curvature: Array
    has_kinks: bool = static()

    @staticmethod
    def of(centre: Array, f: Array, g: Array, H: Matrix, K: Matrix, origin: Rows) -> "Model":
        """From the rows at zero."""
        is_used, sizes = origin.lower < origin.upper, K.map(abs)
        slopes = abs(g) + H.map(abs).times(abs(centre)) + sizes.transposed(finite(origin.upper))
        diagonal = abs(H.diagonal())
        X = _equilibrate(sizes, abs(origin.z), is_used, tree.stack([jnp.sqrt(diagonal), slopes]))
        Z = positive_or(sizes.times(X), positive_or(abs(origin.z), 1))
        curvature = jnp.max(diagonal * X * X)
        bounds = origin.lower, origin.upper
        return Model(centre, f, g, H, K, origin.z, *bounds, X, Z, curvature, origin.has_kinks)

    def is_finite(self) -> Array:
        """Whether it holds no NaN, and no infinity but in the intervals."""
        sums = tree.total(
            (self.g * self.X, self.H.times(self.X) * self.X, self.rows(self.X) / self.Z)
        )
        return jnp.isfinite(self.f + sums)

    def rows(self, u: Array) -> Array:
        """z at u."""
        return self.K.times(u) + self.offset

    def evaluate(self, u: Array) -> tuple[Array, Array]:
        """The expansion's value and gradient."""
        g = self.g + self.H.times(u - self.centre)
        return self.f + tree.inner(self.g + g, u - self.centre) / 2, g

    def penalty(self, z: Array) -> Array:
        """The rows' part of φ, with constraints counted as met."""
        return hinges(z, self.lower, self.upper) if self.has_kinks else jnp.zeros((), z.dtype)

    def violation(self, z: Array) -> Array:
        """How far each constraint is from being met."""
        return jnp.where(jnp.isinf(jnp.where(z > 0, self.upper, self.lower)), abs(z), 0)

    def length(self, u: Array) -> Array:
        """The size of a point or a step."""
        return tree.max_abs(u / self.X)

    def size(self, u: Array, expected: Array) -> Array:
        """A point's length. One that should be zero has only rounding, which is no measure."""
        return jnp.maximum(self.length(u), tree.epsilon(u) ** 0.5 * jnp.minimum(expected, 1))

    def force(self, g: Array, y: Array) -> Array:
        """The size of a gradient and of multipliers. A length times a force is in φ's units."""
        return tree.max_abs((g * self.X, y * self.Z))


class Damping(Struct):
    """The term ½·weight·‖u − anchor‖², in a model's units, to make it convex and bounded."""

    weight: Array
    anchor: Array

    def diagonal(self, model: Model) -> Array:
        """Its Hessian."""
        return self.weight / model.X**2

    def gradient(self, model: Model, u: Array) -> Array:
        """Its gradient."""
        return self.diagonal(model) * (u - self.anchor)


def rounding(like: Array) -> float:
    """By how much a sum of products may be wrong, relative to the size of its terms."""
    return 16 * tree.epsilon(like)


def positive_or(values: Array, otherwise: Array | float) -> Array:
    """Each value if it is positive."""
    return jnp.where(values > 0, values, otherwise)


def _equilibrate(K: Matrix, offset: Array, is_used: Array, objective: Array) -> Array:
    """Units in which each column's non-zero entries are on average as large as their rows' others.

    This is Sinkhorn's iteration on [K offset], with the rows of `objective` below K. The matrix
    that it tends to is the same in whatever units it starts.
    """
    dtype, pattern = offset.dtype, K.map(jnp.sign)
    in_row = pattern.times(jnp.ones_like(objective[0])) + jnp.sign(offset)
    in_row = jnp.where(is_used & (in_row > 1), in_row, 0)  # A lone entry compares with nothing.
    in_objective = jnp.sum(jnp.sign(objective), axis=1)
    in_column = pattern.transposed(jnp.sign(in_row)) + jnp.sum(jnp.sign(objective), axis=0)
    in_offset = jnp.sum(jnp.sign(offset * in_row))

    def balance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        X, rounds, _ = carry
        weights = in_row / positive_or(K.times(X) + offset, 1)
        others = in_objective / positive_or(jnp.sum(objective * X[None], axis=1), 1)
        load = K.transposed(weights) + jnp.sum(others[:, None] * objective, axis=0)
        # The offset's unit stays 1, so its change goes into all the others.
        common = jnp.where(in_offset > 0, tree.inner(weights, offset) / in_offset, 1)
        change = jnp.where(in_column > 0, in_column / (load * X), 1)
        worst = jnp.max(jnp.maximum(change * common, 1 / (change * common)))
        return X * change * common, rounds + 1, worst

    def is_uneven(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[1] < _ROUNDS) & (carry[2] > _BALANCED)

    first = jnp.ones_like(objective[0]), jnp.int32(0), jnp.asarray(jnp.inf, dtype)
    return control.while_loop(is_uneven, balance, control.vary_like(first, K, offset, objective))[0]
