"""Penalties that are not convex. They select like L1, and shrink large entries less or not at all.

Their proxes are global minimisers for every step. Beyond a step of −1/`convexity` they jump.
"""

import dataclasses
from collections.abc import Iterable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomp.core import inputs, tree
from jaxcomp.core.inputs import Requirement, as_arrays, spread
from jaxcomp.core.penalty import Penalty, Weighable
from jaxcomp.core.struct import static
from jaxcomp.core.tree import PyTree, Scalar
from jaxcomp.prox import common
from jaxcomp.prox.separable import Separable, modulus


class Concave(Separable):
    """Σ p(|xᵢ|) for a concave, increasing p with two parameters, of which the first is a weight.

    The static methods take moduli r and finite parameters, entry by entry.
    """

    name: ClassVar[str]
    weight: PyTree

    @staticmethod
    def cost(r: Array, weight: Array, shape: Array) -> Array:
        """p(r)."""
        raise NotImplementedError

    @staticmethod
    def shrunk(r: Array, step: Array, weight: Array, shape: Array) -> Array:
        """The prox of r."""
        raise NotImplementedError

    @staticmethod
    def bend(weight: Array, shape: Array) -> Array:
        """The largest −p″."""
        raise NotImplementedError

    def parameters(self, x: PyTree) -> list[PyTree]:
        """The two, ready to broadcast against `x`."""
        return [spread(f.name, getattr(self, f.name), x) for f in dataclasses.fields(self)]

    @classmethod
    def costs(cls, x: Array, weight: Array, shape: Array) -> Array:
        """p(|x|), where an infinite weight pins x to zero."""
        cost = cls.cost(modulus(x), jnp.where(jnp.isinf(weight), 0, weight), shape)
        return jnp.where(jnp.isinf(weight) & (x != 0), jnp.inf, cost)

    @classmethod
    def shrink(cls, v: Array, step: Array, weight: Array, shape: Array) -> Array:
        """The prox, which keeps each sign or phase."""
        r = cls.shrunk(modulus(v), step, jnp.where(jnp.isinf(weight), 0, weight), shape)
        moved = jnp.where((weight == 0) | ~jnp.isfinite(v), v, common.times(r, common.phase(v)))
        return jnp.where(jnp.isinf(weight), 0, moved)

    def value(self, x: PyTree) -> Array:
        x = common.variable(x)
        return tree.total(jax.tree.map(self.costs, x, *self.parameters(x)))

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        v = common.variable(v)
        return jax.tree.map(self.shrink, v, spread("step", step, v), *self.parameters(v))

    @property
    def convexity(self) -> Scalar:
        weights, shapes = (_entries(getattr(self, f.name)) for f in dataclasses.fields(self))
        return -self.bend(jnp.max(weights, where=weights < jnp.inf, initial=0), jnp.min(shapes))

    @property
    def nonconvex(self) -> str:
        return self.name

    @property
    def keeps_signs(self) -> bool:
        return True


def _entries(parameter: PyTree) -> Array:
    return jnp.concatenate([jnp.ravel(leaf * 1.0) for leaf in jax.tree.leaves(parameter)])


class Folded(Concave):
    """One whose slope is `weight` at zero, and falls to nothing at gamma·weight."""

    gamma: PyTree
    least_gamma: ClassVar[float]

    @staticmethod
    def slope(r: Array, weight: Array, gamma: Array) -> Array:
        """p′(r)."""
        raise NotImplementedError

    @classmethod
    def rates(cls, x: Array, weight: Array, gamma: Array) -> Array:
        """The weights of the L1 norm that touches the penalty at `x`."""
        return jnp.where(x == 0, weight, cls.slope(abs(x), weight, gamma))

    def requirements(self) -> Iterable[Requirement]:
        least = self.least_gamma
        yield inputs.non_negative("weight", self.weight)
        yield Requirement(
            "gamma", self.gamma, lambda v: (v > least) & (v < np.inf), f"finite and above {least}"
        )


class MCP(Folded):
    """Zhang's minimax concave penalty."""

    name, least_gamma = "mcp", 0

    @staticmethod
    def cost(r: Array, weight: Array, gamma: Array) -> Array:
        r = jnp.where(r < gamma * weight, r, gamma * weight)
        return r * (weight - r / (2 * gamma))

    @staticmethod
    def slope(r: Array, weight: Array, gamma: Array) -> Array:
        return jnp.maximum(weight - r / gamma, 0)

    @staticmethod
    def shrunk(r: Array, step: Array, weight: Array, gamma: Array) -> Array:
        firm = step < gamma
        rising = (r - step * weight) * (gamma / jnp.where(firm, gamma - step, 1))
        threshold = weight * jnp.where(firm, step, jnp.sqrt(step) * jnp.sqrt(gamma))
        return jnp.where(r <= threshold, 0, jnp.where(firm & (r < gamma * weight), rising, r))

    @staticmethod
    def bend(weight: Array, gamma: Array) -> Array:
        return 1 / gamma


class SCAD(Folded):
    """Fan and Li's smoothly clipped absolute deviation."""

    name, least_gamma = "scad", 1

    @staticmethod
    def cost(r: Array, weight: Array, gamma: Array) -> Array:
        first = jnp.where(r < weight, r, weight)
        return weight * first + MCP.cost(r - first, weight, gamma - 1)

    @staticmethod
    def slope(r: Array, weight: Array, gamma: Array) -> Array:
        return MCP.slope(jnp.maximum(r - weight, 0), weight, gamma - 1)

    @staticmethod
    def shrunk(r: Array, step: Array, weight: Array, gamma: Array) -> Array:
        # The best point up to `weight`, where p is L1, and the best beyond, where it is an MCP.
        soft = r - step * weight
        near = jnp.where(soft <= 0, 0, jnp.where(soft < weight, soft, weight))
        beyond = MCP.shrunk(jnp.where(r > weight, r - weight, 0), step, weight, gamma - 1)
        far = jnp.where(r >= gamma * weight, r, weight + beyond)
        saving = SCAD.cost(far, weight, gamma) - weight * near
        jumps = (far - near) * (r - (far + near) / 2) > step * saving
        return jnp.where((beyond > 0) & (jumps | (soft >= weight)), far, near)

    @staticmethod
    def bend(weight: Array, gamma: Array) -> Array:
        return 1 / (gamma - 1)


class LogSum(Concave):
    """Σ weightᵢ·log(1 + |xᵢ|/scaleᵢ)."""

    scale: PyTree
    name = "log_sum"

    def requirements(self) -> Iterable[Requirement]:
        return [inputs.non_negative("weight", self.weight), inputs.positive("scale", self.scale)]

    @staticmethod
    def cost(r: Array, weight: Array, scale: Array) -> Array:
        return weight * jnp.log1p(common.ratio(r, scale))

    @staticmethod
    def shrunk(r: Array, step: Array, weight: Array, scale: Array) -> Array:
        # The larger root of (x − r)·(x + scale) + step·weight, in a form that does not cancel.
        total, pull = r + scale, step * weight
        share = common.ratio(common.ratio(pull, total), total)
        root = total * jnp.sqrt(jnp.where(4 * share < 1, 1 - 4 * share, 1))
        below = 2 * common.ratio(r * scale - pull, jnp.where(r < scale, scale - r + root, 1))
        x = jnp.where(r < scale, below, (r - scale + root) / 2)
        gains = (r * scale > pull) | (x * (r - x / 2) > step * LogSum.cost(abs(x), weight, scale))
        return jnp.where((4 * share < 1) & (x > 0) & gains, x, 0)

    @staticmethod
    def bend(weight: Array, scale: Array) -> Array:
        return weight / scale / scale


class L0Ball(Weighable):
    """The indicator of the x with at most `k` entries that are not zero."""

    k: int = static()

    def value(self, x: PyTree) -> Array:
        x = common.variable(x)
        return common.indicator(jnp.count_nonzero(common.flatten(x)[0]) <= self.k, x)

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        v = common.variable(v)
        flat, restore = common.flatten(v)
        if self.k >= flat.size:
            return v
        costs = lax.stop_gradient(abs(flat) * lax.rsqrt(common.flat_step(step, v))).ravel()
        kept = jnp.zeros_like(costs, bool).at[lax.top_k(costs, self.k)[1]].set(True)
        return restore(jnp.where(kept.reshape(flat.shape) | jnp.isnan(flat), flat, 0))

    @property
    def convexity(self) -> Scalar:
        return -np.inf

    @property
    def nonconvex(self) -> str:
        return "l0_ball"


def mcp(weight: PyTree = 1.0, gamma: PyTree = 3.0) -> Penalty:
    """Σ p(|xᵢ|), where p(r) = weight·r − r²/(2·gamma) up to gamma·weight, and is constant beyond.

    >>> mcp(1.0, 3.0).prox(jnp.array([0.5, -2.0, 4.0]), 1.0).tolist()
    [0.0, -1.5, 4.0]
    """
    return MCP(as_arrays(weight), as_arrays(gamma))


def scad(weight: PyTree = 1.0, gamma: PyTree = 3.7) -> Penalty:
    """Σ p(|xᵢ|), where p has slope `weight` up to `weight`, falling evenly to 0 at gamma·weight.

    >>> scad(1.0, 3.0).prox(jnp.array([0.5, -1.5, 2.5, 4.0]), 1.0).tolist()
    [0.0, -0.5, 2.0, 4.0]
    """
    return SCAD(as_arrays(weight), as_arrays(gamma))


def log_sum(weight: PyTree = 1.0, scale: PyTree = 1.0) -> Penalty:
    """Σ weightᵢ·log(1 + |xᵢ|/scaleᵢ).

    >>> [round(x, 5) for x in log_sum(2.0, 1.0).prox(jnp.array([1.0, -3.5]), 1.0).tolist()]
    [0.0, -3.0]
    """
    return LogSum(as_arrays(weight), as_arrays(scale))


def l0_ball(k: int) -> Penalty:
    """The constraint that at most `k` entries are not zero. Of equal ones, the first are kept.

    >>> l0_ball(2).prox(jnp.array([1.0, -3.0, 0.5, 2.0]), 1.0).tolist()
    [0.0, -3.0, 0.0, 2.0]
    """
    return L0Ball(inputs.as_count("k", k))
