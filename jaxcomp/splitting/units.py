"""The problem's own units: a weight for each variable and each row of K, and their sizes."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, tree
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import PyTree
from jaxcomp.linalg.jacobians import Product
from jaxcomp.newton.hessian import Hessian
from jaxcomp.newton.scales import measure_scales
from jaxcomp.splitting.problem import Iterate, Parts, Split, moduli, roots

_PROBES = 8


class Units(Struct):
    """Scales that change with the units of x, of K's rows and of φ just as they should.

    Attributes:
        D: the diagonal of f's Hessian. Where f is flat, a curvature that would turn its slope
            around over the length of x.
        rho: the weights with which each row of K is about as stiff as f.
        terms: the size of the terms that each entry of Kx is a sum of.
        shape: the proportions of that curvature, which even out K's columns.
        flat: its size. It falls slowly, since it may be all the scale that φ has.
        length: ‖x‖, in those proportions. It falls slowly too, for a minimum at the origin.
        reach: the largest ‖x‖ + ‖∇f‖ so far, in these units.
    """

    D: PyTree
    rho: Parts
    terms: Parts
    shape: PyTree
    flat: Array
    length: Array
    reach: Array

    @staticmethod
    def unknown(point: Iterate) -> "Units":
        """Ones, before anything is measured."""
        D, rho = jax.tree.map(lambda leaf: jnp.ones_like(leaf.real), (point.x, point.z))
        return Units(D, rho, tree.zeros_like(rho), D, *[jnp.zeros_like(point.oracle.f)] * 3)

    def measured(self, split: Split, point: Iterate, H: Hessian) -> tuple["Units", Array]:
        """The units at `point`, and the Hessian products that they took."""
        x, none = point.x, tree.zeros_like(point.y)
        pulls = [split.adjoint((*none[:i], y, *none[i + 1 :]), x) for i, y in enumerate(point.y)]
        root = roots(self.shape)
        length = jnp.maximum(tree.norm(tree.multiply(x, root)), self.length / 2)
        force = tree.norm([tree.divide(pull, root) for pull in (H.gradient, *pulls)])
        flat = force / jnp.where(length > 0, length, 1)
        flat = jnp.maximum(flat, self.flat * jnp.fmin(self.length / length, 1) / 4)
        flat = jnp.where(flat > 0, flat, 1)
        guess = tree.scale(flat, self.shape)
        scales = measure_scales(H, guess, work=jnp.int32(1))
        D = scales.diagonal

        def images(u: PyTree) -> tuple[Parts, Parts]:
            return split.linear(tree.divide(u, roots(D))), split.linear(tree.multiply(u, moduli(x)))

        rows, terms = mean_squares(images, x)
        rho = jax.tree.map(jnp.reciprocal, split.pooled(jax.tree.map(_steady, rows)))

        def columns() -> PyTree:
            pairs = zip(split.terms, roots(rho), none, strict=True)
            weights = tuple(weight if term.function else zeros for term, weight, zeros in pairs)
            squares = mean_squares(lambda u: split.adjoint(tree.multiply(u, weights), x), point.z)
            return jax.tree.map(_steady, tree.scale(1 / tree.max_abs(squares), squares))

        is_curved = tree.all_true(jax.tree.map(jnp.not_equal, D, guess))
        shape = control.when(~is_curved, columns, self.shape)
        terms = tree.add(roots(terms), moduli(point.z))
        new = Units(D, rho, terms, shape, flat, length, self.reach)
        reach = jnp.maximum(self.reach, new.primal(x) + new.dual(H.gradient))
        return new.replace(reach=reach), scales.products

    def primal(self, x: PyTree) -> Array:
        """The norm of a point or a step."""
        return tree.norm(tree.multiply(x, roots(self.D)))

    def dual(self, gradient: PyTree) -> Array:
        """The norm of a gradient."""
        return tree.norm(tree.divide(gradient, roots(self.D)))

    def force(self, point: Iterate) -> Array:
        """The size of the terms that ∇f + Kᵀy is a sum of, in that norm."""
        return self.dual(point.oracle.grad) + tree.norm(tree.divide(point.y, roots(self.rho)))


def mean_squares(linear: Product, like: PyTree) -> PyTree:
    """About the squared norm of each row of a linear map, whose input is `like` this."""

    def add(carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        image = moduli(linear(tree.irregular(like, carry[0])))
        return carry[0] + 1, jax.tree.map(lambda old, a: old + a * a / _PROBES, carry[1], image)

    return control.repeat(_PROBES, add, (jnp.int32(0), tree.zeros_like(moduli(linear(like)))))[1]


def _steady(squares: Array) -> Array:
    """Estimates of rows' norms, with their geometric mean for all that may differ by chance."""
    seen = (squares > 0) & (squares < jnp.inf)
    count = jnp.maximum(jnp.sum(seen), 1).astype(squares.dtype)
    typical = jnp.exp(jnp.sum(jnp.log(jnp.where(seen, squares, 1))) / count)
    return jnp.where(seen & ((squares < typical / 100) | (squares > 8 * typical)), squares, typical)
