"""Separable penalties on the modulus of each entry, besides the L1 norm and the ridge."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import inputs, tree
from jaxcomp.core.inputs import Requirement, as_arrays, spread
from jaxcomp.core.penalty import Penalty
from jaxcomp.core.tree import PyTree
from jaxcomp.prox import common
from jaxcomp.prox.common import phase, ratio, times
from jaxcomp.prox.separable import Separable, modulus


class Huber(Separable):
    """Σ weightᵢ·h(|xᵢ|), with h(r) = r²/2 up to delta and delta·(r − delta/2) beyond."""

    weight: PyTree
    delta: PyTree

    def requirements(self) -> Iterable[Requirement]:
        yield inputs.finite_non_negative("weight", self.weight)
        yield inputs.positive("delta", self.delta)

    def _parameters(self, x: PyTree) -> tuple[PyTree, PyTree]:
        return spread("weight", self.weight, x), spread("delta", self.delta, x)

    def value(self, x: PyTree) -> Array:
        def term(leaf: Array, weight: Array, delta: Array) -> Array:
            size = modulus(leaf)
            near = jnp.where(size <= delta, leaf, 0)
            quadratic = jnp.real(jnp.conj(near) * near) / 2
            return weight * jnp.where(size <= delta, quadratic, delta * (size - delta / 2))

        x = common.variable(x)
        return tree.total(jax.tree.map(term, x, *self._parameters(x)))

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        def shrink(leaf: Array, step: Array, weight: Array, delta: Array) -> Array:
            near = ratio(leaf, 1 + step * weight)
            inside = jnp.abs(near) <= delta
            pull = jnp.where(inside, 0, step) * weight * delta
            return jnp.where(inside, near, leaf - times(pull, phase(leaf)))

        v = common.variable(v)
        return jax.tree.map(shrink, v, spread("step", step, v), *self._parameters(v))


class LInfBall(Separable):
    """The indicator of |xᵢ| ≤ radiusᵢ."""

    radius: PyTree

    def requirements(self) -> Iterable[Requirement]:
        return [inputs.non_negative("radius", self.radius)]

    def value(self, x: PyTree) -> Array:
        def inside(leaf: Array, radius: Array) -> Array:
            return jnp.abs(leaf) <= radius * (1 + 8 * tree.epsilon(x))

        x = common.variable(x)
        return common.indicator(jax.tree.map(inside, x, spread("radius", self.radius, x)), x)

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        def clip(leaf: Array, radius: Array) -> Array:
            outside = (jnp.abs(leaf) > radius) | (radius == 0)
            return jnp.where(outside, times(jnp.where(outside, radius, 0), phase(leaf)), leaf)

        v = common.variable(v)
        return jax.tree.map(clip, v, spread("radius", self.radius, v))


def huber(weight: PyTree = 1.0, delta: PyTree = 1.0) -> Penalty:
    """Σ weightᵢ·h(|xᵢ|), with h(r) = r²/2 up to delta and delta·(r − delta/2) beyond.

    >>> huber(1.0, 1.0).prox(jnp.array([1.0, -5.0]), 1.0).tolist()
    [0.5, -4.0]
    """
    return Huber(as_arrays(weight), as_arrays(delta))


def linf_ball(radius: PyTree = 1.0) -> Penalty:
    """The constraint |xᵢ| ≤ radiusᵢ. A complex entry keeps its phase.

    >>> linf_ball(1.0).prox(jnp.array([-3.0, 0.5]), 1.0).tolist()
    [-1.0, 0.5]
    """
    return LInfBall(as_arrays(radius))
