"""The Euclidean ball and the second-order cone."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import inputs, tree
from jaxcomp.core.inputs import Requirement
from jaxcomp.core.penalty import Penalty
from jaxcomp.core.tree import PyTree, Scalar
from jaxcomp.prox import common
from jaxcomp.prox.common import number, ratio, times


class L2Ball(Penalty):
    """The indicator of ‖x‖ ≤ radius."""

    radius: Scalar

    def requirements(self) -> Iterable[Requirement]:
        return [inputs.non_negative("radius", self.radius)]

    def value(self, x: PyTree) -> Array:
        x = common.variable(x)
        return common.indicator(common.norm(x) <= number(self.radius, x) * (1 + common.slack(x)), x)

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        v = common.variable(v)
        common.scalar_step("l2_ball", step, v)
        norm, radius = common.norm(v), number(self.radius, v)
        inside = (norm <= radius) & (radius > 0)
        norm, radius = jnp.where(inside | (norm == 0), 1, norm), jnp.where(inside, 1, radius)
        return jax.tree.map(lambda leaf: times(radius, ratio(leaf, norm)), v)


class SecondOrderCone(Penalty):
    """The indicator of ‖x[1:]‖ ≤ x[0]."""

    def _split(self, x: PyTree) -> tuple[Array, PyTree]:
        if isinstance(x, tuple) and len(x) == 2 and inputs.is_numeric(x[0]) and x[0].ndim == 0:
            return x[0], x[1]
        if not inputs.is_numeric(x) or x.ndim != 1 or x.size == 0:
            raise ValueError("x must be a vector or a (scalar, rest) pair under second_order_cone")
        return x[0], x[1:]

    def value(self, x: PyTree) -> Array:
        x = common.real_variable("second_order_cone", x)
        height, rest = self._split(x)
        return common.indicator(common.norm(rest) <= height * (1 + common.slack(x)), x)

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        v = common.real_variable("second_order_cone", v)
        common.scalar_step("second_order_cone", step, v)
        height, rest = self._split(v)
        norm = common.norm(rest)
        inside, opposite = norm <= height, norm <= -height
        height = jnp.where(inside, height, jnp.where(opposite, 0, height / 2 + norm / 2))
        factor = jnp.where(inside, 1, ratio(height, jnp.where(norm == 0, 1, norm)))
        rest = tree.scale(factor, rest)
        return (height, rest) if isinstance(v, tuple) else jnp.concatenate([height[None], rest])


def l2_ball(radius: Scalar = 1.0) -> Penalty:
    """The constraint ‖x‖ ≤ radius.

    >>> l2_ball(2.0).prox(jnp.array([0.0, -4.0]), 1.0).tolist()
    [0.0, -2.0]
    """
    inputs.require_scalars(radius=radius)
    return L2Ball(radius)


def second_order_cone() -> Penalty:
    """The constraint ‖x[1:]‖ ≤ x[0] on a vector, or ‖u‖ ≤ t on a pair x = (t, u).

    >>> second_order_cone().prox(jnp.array([0.0, 4.0]), 1.0).tolist()
    [2.0, 2.0]
    """
    return SecondOrderCone()
