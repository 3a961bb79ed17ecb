"""The paper's operator B and its pair of norms (1.3)."""

import functools
import operator
from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import inputs, tree
from jaxcomp.core.inputs import Checked, Requirement
from jaxcomp.core.penalty import Penalty
from jaxcomp.core.tree import PyTree, Scalar


class Metric(Checked):
    """A diagonal B, or the identity if `diagonal` is `None`."""

    diagonal: PyTree = None

    def requirements(self) -> Iterable[Requirement]:
        return [inputs.positive("metric", self.diagonal)]

    def entries(self, x: PyTree) -> PyTree:
        """The diagonal, shaped like `x`."""
        diagonal = inputs.spread("metric", 1.0 if self.diagonal is None else self.diagonal, x)
        return jax.tree.map(lambda d, leaf: d * jnp.ones_like(leaf, d.dtype), diagonal, x)

    def apply(self, h: PyTree) -> PyTree:
        """Bh."""
        return h if self.diagonal is None else tree.multiply(h, self.entries(h))

    def solve(self, s: PyTree) -> PyTree:
        """B⁻¹s."""
        return s if self.diagonal is None else jax.tree.map(operator.truediv, s, self.entries(s))

    def squared_norm(self, h: PyTree) -> Array:
        """⟨Bh, h⟩."""
        return tree.inner(self.apply(h), h)

    def norm(self, h: PyTree) -> Array:
        """‖h‖, the length of a step."""
        return jnp.sqrt(self.squared_norm(h))

    def dual_norm(self, s: PyTree, unit: Scalar | None = None) -> Array:
        """‖s‖*, the length of a gradient.

        Squares are taken in multiples of `unit`, so that a very large or very small φ cannot
        overflow them or flush them to zero. The default, the largest entry, costs another pass.
        """
        if unit is None:
            unit = jnp.maximum(tree.max_abs(s), jnp.finfo(tree.real_dtype(s)).tiny)
        s = tree.scale(1 / unit, s)
        return unit * jnp.sqrt(tree.inner(self.solve(s), s))

    def step(self, length: Scalar, x: PyTree) -> PyTree:
        """The `step` with which `Penalty.prox` minimises length·Ψ + ½‖· − v‖² in this metric."""
        length = jnp.asarray(length, tree.real_dtype(x))
        if self.diagonal is None:
            return length
        return jax.tree.map(lambda d: length / d, self.entries(x))

    def convexity(self, euclidean: Scalar, x: PyTree) -> Scalar:
        """A convexity parameter in this norm, given one in the Euclidean norm."""
        if self.diagonal is None:
            return euclidean
        peaks = [jnp.max(d, initial=0) for d in jax.tree.leaves(self.entries(x))]
        return euclidean / functools.reduce(jnp.maximum, peaks)


class Measured(Metric):
    """A metric that a solve found, with one number for each part of x whose prox takes no metric.

    Attributes:
        inverse: the reciprocal of `diagonal`, since a product is much quicker than a quotient.
    """

    inverse: PyTree = None

    @staticmethod
    def of(penalty: Penalty, diagonal: PyTree) -> "Measured":
        """The nearest to `diagonal` that `penalty` allows."""
        diagonal = penalty.coarsen(diagonal)
        return Measured(diagonal, jax.tree.map(jnp.reciprocal, diagonal))

    def requirements(self) -> Iterable[Requirement]:
        return ()

    def solve(self, s: PyTree) -> PyTree:
        return tree.multiply(s, inputs.spread("metric", self.inverse, s))

    def step(self, length: Scalar, x: PyTree) -> PyTree:
        return tree.scale(length, self.inverse)
