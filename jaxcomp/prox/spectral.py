"""Penalties on the singular values or eigenvalues of each leaf, a matrix or a stack of them.

Values come from a decomposition, but derivatives never go through one: singular vectors are not
differentiable where singular values repeat, although these proxes are. Instead the basis is frozen
and the prox is written with matrix square roots and inverses, which are diagonal in that basis.
Their derivatives of every order are products and divided differences.
"""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomp.core import inputs, tree
from jaxcomp.core.inputs import Requirement
from jaxcomp.core.penalty import Penalty
from jaxcomp.core.tree import PyTree, Scalar, matmul
from jaxcomp.prox import common, decompositions
from jaxcomp.prox.common import number, polish, times
from jaxcomp.prox.separable import weighted


def _adjoint(matrix: Array) -> Array:
    return jnp.conj(matrix.mT)


def _hermitian_part(matrix: Array) -> Array:
    return matrix / 2 + _adjoint(matrix) / 2


def _diagonal(entries: Array, like: Array) -> Array:
    return jnp.diag(entries).astype(like.dtype)


@jax.custom_jvp
def _square_root(square: Array, roots: Array) -> Array:
    """The positive square root of a matrix whose value is diag(roots)²."""
    return _diagonal(roots, square)


@_square_root.defjvp
def _square_root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    root, roots = _square_root(*primals), primals[1]
    sums = roots[:, None] + roots[None, :]
    reciprocals = jnp.where(sums > 0, 1 / sums, 0)

    def divide(_: Any, right: Array) -> Array:
        return times(reciprocals, right)

    def sylvester(change: Array) -> Array:
        return matmul(root, change) + matmul(change, root)

    return root, lax.custom_linear_solve(sylvester, tangents[0], divide, divide)


@jax.custom_jvp
def _inverse(matrix: Array) -> Array:
    """The inverse of a matrix whose value is diagonal."""
    return jnp.diag(1 / jnp.diag(matrix))


@_inverse.defjvp
def _inverse_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    inverse = _inverse(*primals)
    return inverse, -matmul(matmul(inverse, tangents[0]), inverse)


def _positive_part(matrix: Array, eigenvalues: Array) -> Array:
    """(M + |M|) / 2 for a Hermitian M whose value is diag(eigenvalues)."""
    matrix = polish(_diagonal(eigenvalues, matrix), matrix)
    return (matrix + _square_root(matmul(matrix, matrix), jnp.abs(eigenvalues))) / 2


def _floored_modulus(columns: Array, values: Array, floor: Array) -> Array:
    """max(√(CᴴC), floor) for a matrix C of orthogonal columns whose norms are `values`."""
    frozen = lax.stop_gradient(floor)
    shift = _diagonal(floor**2 * jnp.ones_like(values), columns)
    gram = matmul(_adjoint(columns), columns)
    excess = _positive_part(gram - shift, (values - frozen) * (values + frozen))
    return _square_root(excess + shift, jnp.maximum(values, frozen))


def _columns(matrix: Array, left: Array, values: Array, right: Array, scale: Array) -> Array:
    """X·V / scale, whose columns are exactly as small as the singular values say."""
    return polish(
        times(values[None, :] / scale, left), times(1 / scale, matmul(matrix, _adjoint(right)))
    )


@jax.jit
def _split(matrix: Array, level: Array) -> tuple[Array, Array]:
    """The matrices with singular values min(σ, level) and max(σ − level, 0)."""
    if matrix.shape[0] < matrix.shape[1]:
        below, above = _split(matrix.T, level)
        return below.T, above.T
    left, values, right = decompositions.svd(matrix)
    below = matmul(times(jnp.minimum(values, level)[None, :], left), right)
    above = matmul(times(jnp.maximum(values - level, 0)[None, :], left), right)

    within = (jnp.max(values) <= level) & (level > 0)
    scale = common.unit(values)
    relative = jnp.where(within, 1, level) / jnp.where(within, 1, scale)
    # Far below rounding, the floor only keeps the inverse finite.
    least = tree.epsilon(matrix) / 16
    columns = _columns(matrix, left, values, right, scale)
    modulus = _floored_modulus(
        columns, values / scale, jnp.where(relative < least, least, relative)
    )
    formula = times(jnp.where(within, 0, level), matmul(columns, matmul(_inverse(modulus), right)))
    return (
        jnp.where(within, matrix, polish(below, formula)),
        jnp.where(within, 0, polish(jnp.where(level == 0, matrix, above), matrix - formula)),
    )


@jax.custom_jvp
def _nuclear_norm(matrix: Array) -> Array:
    return jnp.sum(decompositions.singular_values(matrix))


@_nuclear_norm.defjvp
def _nuclear_norm_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    def nonzero_part(matrix: Array) -> Array:
        """The sum of the singular values that are not rounding errors, plus a constant."""
        matrix = matrix.T if matrix.shape[0] < matrix.shape[1] else matrix
        left, values, right = decompositions.svd(matrix)
        scale = common.unit(values)
        kept = values > common.slack(matrix) * scale
        floor = jnp.min(jnp.where(kept, values / scale, 1)) / 2
        values = jnp.where(kept, values, 0 * values)
        columns = _columns(matrix, left, values, right, scale)
        return scale * jnp.trace(_floored_modulus(columns, values / scale, floor)).real

    return _nuclear_norm(*primals), jax.jvp(nonzero_part, primals, tangents)[1]


@jax.jit
def _onto_psd_cone(matrix: Array) -> Array:
    matrix = _hermitian_part(matrix)
    values, basis = decompositions.eigh(matrix)
    exact = matmul(times(jnp.maximum(values, 0)[None, :], basis), _adjoint(basis))
    exact = jnp.where(jnp.min(values) >= 0, matrix, _hermitian_part(exact))
    scale = common.unit(values)
    rotated = times(1 / scale, matmul(matmul(_adjoint(basis), matrix), basis))
    part = times(scale, _positive_part(rotated, values / scale))
    return polish(exact, matmul(matmul(basis, part), _adjoint(basis)))


def _is_psd(matrix: Array) -> Array:
    values = decompositions.eigenvalues(_hermitian_part(matrix))
    allowed = common.slack(matrix) * tree.max_abs(values)
    return (jnp.min(values) >= -allowed) & (tree.max_abs(matrix - _adjoint(matrix)) <= allowed)


def _each_matrix(
    owner: str, function: Callable[[Array], Array], x: PyTree, square: bool = False
) -> PyTree:
    """`function` of each matrix in `x`; an empty leaf is passed over."""

    def apply(leaf: Array) -> Array:
        if leaf.ndim < 2 or (square and leaf.shape[-1] != leaf.shape[-2]):
            kind = "square matrices" if square else "matrices"
            raise ValueError(f"x must hold {kind} under prox.{owner}, got shape {leaf.shape}")
        mapped = function
        for _ in range(leaf.ndim - 2):
            mapped = jax.vmap(mapped)
        return mapped(leaf) if leaf.size else leaf

    return jax.tree.map(apply, x)


class Nuclear(Penalty):
    """weight·Σ σᵢ(x)."""

    weight: Scalar

    def requirements(self) -> Iterable[Requirement]:
        return [inputs.non_negative("weight", self.weight)]

    def value(self, x: PyTree) -> Array:
        x = common.variable(x)
        norms = _each_matrix("nuclear", _nuclear_norm, x)
        return weighted(number(self.weight, x), tree.total(jax.tree.map(jnp.real, norms)))

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        v = common.variable(v)
        step, weight = common.scalar_step("nuclear", step, v), number(self.weight, v)
        barred = jnp.isinf(weight)
        level = jnp.where(barred, jnp.inf, step * jnp.where(barred, 0, weight))
        return _each_matrix("nuclear", lambda matrix: _split(matrix, level)[1], v)


class SpectralBall(Penalty):
    """The indicator of σ₁(x) ≤ radius."""

    radius: Scalar

    def requirements(self) -> Iterable[Requirement]:
        return [inputs.non_negative("radius", self.radius)]

    def value(self, x: PyTree) -> Array:
        x = common.variable(x)

        def inside(matrix: Array) -> Array:
            return decompositions.singular_values(matrix) <= number(self.radius, x) * (
                1 + common.slack(matrix)
            )

        return common.indicator(_each_matrix("spectral_ball", inside, x), x)

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        v = common.variable(v)
        common.scalar_step("spectral_ball", step, v)
        radius = number(self.radius, v)
        return _each_matrix("spectral_ball", lambda matrix: _split(matrix, radius)[0], v)


class PsdCone(Penalty):
    """The indicator of the Hermitian matrices with no negative eigenvalue."""

    def value(self, x: PyTree) -> Array:
        x = common.variable(x)
        return common.indicator(_each_matrix("psd_cone", _is_psd, x, square=True), x)

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        v = common.variable(v)
        common.scalar_step("psd_cone", step, v)
        return _each_matrix("psd_cone", _onto_psd_cone, v, square=True)

    @staticmethod
    def _onto_span(x: PyTree) -> PyTree:
        return _each_matrix("psd_cone", _hermitian_part, x, square=True)


def nuclear(weight: Scalar = 1.0) -> Penalty:
    """weight·Σ σᵢ(x), the sum of a matrix's singular values, which favours low rank.

    >>> abs(nuclear(2.0).prox(jnp.array([[3.0, 0.0], [0.0, 1.0]]), 1.0)).round(3).tolist()
    [[1.0, 0.0], [0.0, 0.0]]
    """
    inputs.require_scalars(weight=weight)
    return Nuclear(weight)


def spectral_ball(radius: Scalar = 1.0) -> Penalty:
    """The constraint that no singular value of a matrix exceeds `radius`.

    >>> abs(spectral_ball(2.0).prox(jnp.array([[3.0, 0.0], [0.0, 1.0]]), 1.0)).round(3).tolist()
    [[2.0, 0.0], [0.0, 1.0]]
    """
    inputs.require_scalars(radius=radius)
    return SpectralBall(radius)


def psd_cone() -> Penalty:
    """The constraint that a matrix is symmetric, or Hermitian, and positive semidefinite.

    >>> psd_cone().prox(jnp.array([[0.0, 2.0], [2.0, 0.0]]), 1.0).round(3).tolist()
    [[1.0, 1.0], [1.0, 1.0]]
    """
    return PsdCone()
