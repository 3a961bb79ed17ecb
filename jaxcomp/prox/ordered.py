"""Penalties on the order of the entries: of neighbours in a vector, or of the sorted moduli."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomp.core import inputs, tree
from jaxcomp.core.inputs import Requirement, as_arrays, spread
from jaxcomp.core.penalty import Penalty, Weighable
from jaxcomp.core.struct import static
from jaxcomp.core.tree import PyTree, Scalar
from jaxcomp.prox import common
from jaxcomp.prox.chain import denoise
from jaxcomp.prox.common import number
from jaxcomp.prox.separable import L1, modulus, weighted


def vectors(owner: str, x: PyTree) -> PyTree:
    x = common.real_variable(owner, x)
    for leaf in jax.tree.leaves(x):
        if leaf.ndim != 1:
            raise ValueError(
                f"x must hold vectors under prox.{owner}, got shape {leaf.shape}; "
                "prox.along_axis applies it to each row or column"
            )
    return x


def _increasing(v: Array, step: Array) -> Array:
    """The projection onto non-decreasing vectors."""
    return denoise(v, step, number(0, v), number(jnp.inf, v))


class TotalVariation(Weighable):
    """Σ weightᵢ·|xᵢ₊₁ − xᵢ|."""

    weight: PyTree

    def requirements(self) -> Iterable[Requirement]:
        return [inputs.non_negative("weight", self.weight)]

    def weights(self, x: PyTree) -> PyTree:
        try:
            return spread("weight", self.weight, jax.tree.map(lambda leaf: leaf[1:], x))
        except ValueError as error:
            raise ValueError("weight must be a scalar or have one entry fewer than x") from error

    def value(self, x: PyTree) -> Array:
        x = vectors("total_variation", x)
        jumps = jax.tree.map(lambda leaf: modulus(jnp.diff(leaf)), x)
        return tree.total(jax.tree.map(weighted, self.weights(x), jumps))

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        v = vectors("total_variation", v)
        weight = self.weights(v)
        return jax.tree.map(denoise, v, spread("step", step, v), weight, weight)


class FusedLasso(Penalty):
    """l1·Σ |xᵢ| + Σ weightᵢ·|xᵢ₊₁ − xᵢ|."""

    lasso: L1
    variation: TotalVariation

    def value(self, x: PyTree) -> Array:
        x = vectors("fused_lasso", x)
        return self.lasso.value(x) + self.variation.value(x)

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        v = vectors("fused_lasso", v)
        step = common.scalar_step("fused_lasso", step, v)
        return self.lasso.prox(self.variation.prox(v, step), step)


class Monotone(Weighable):
    """The indicator of non-decreasing, or of non-increasing, vectors."""

    sign: int = static()

    def value(self, x: PyTree) -> Array:
        x = vectors("monotone", x)

        def ordered(leaf: Array) -> Array:
            return self.sign * jnp.diff(leaf) >= -4 * tree.epsilon(x) * tree.max_abs(leaf)

        return common.indicator(jax.tree.map(ordered, x), x)

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        def project(leaf: Array, step: Array) -> Array:
            return self.sign * _increasing(self.sign * leaf, step)

        v = vectors("monotone", v)
        return jax.tree.map(project, v, spread("step", step, v))


class SortedL1(Penalty):
    """Σ weightᵢ·|x|₍ᵢ₎, with the moduli in decreasing order."""

    weight: Array

    def requirements(self) -> Iterable[Requirement]:
        yield inputs.finite_non_negative("weight", self.weight)
        ordered = self.weight[..., 1:] <= self.weight[..., :-1]
        yield Requirement("weight", ordered, lambda holds: holds, "non-increasing")

    def _ranked(self, x: Array) -> tuple[Array, Array, Array]:
        """The order of the moduli, the moduli in it, and their weights, from the smallest up."""
        if self.weight.shape != (x.size,):
            raise ValueError(f"weight has shape {self.weight.shape}, but x has {x.size} entries")
        size = modulus(x.ravel())
        # Non-negative floats order like their bits, and XLA compares integers faster.
        bits = lax.bitcast_convert_type(lax.stop_gradient(size), f"int{8 * size.dtype.itemsize}")
        order = jnp.argsort(bits, stable=False)
        return order, size[order], number(self.weight, x)[::-1]

    def value(self, x: PyTree) -> Array:
        _, size, weight = self._ranked(common.flatten(common.variable(x))[0])
        return jnp.sum(weight * size)

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        flat, restore = common.flatten(common.variable(v))
        step = common.scalar_step("sorted_l1", step, flat)
        order, size, weight = self._ranked(flat)
        # An entry this far below zero drags any piece that holds it below zero, so going
        # further changes nothing and only costs the other entries their accuracy.
        floor = -4 * flat.size * common.unit(size)
        lowered = size - step * weight
        fitted = _increasing(jnp.where(lowered < floor, floor, lowered), jnp.ones_like(step))
        # Zeros have no sign to restore, yet the prox passes them on if no weight reaches them.
        unreached = jnp.all(jnp.where(size == 0, weight == 0, fitted > 0))
        fitted = jnp.where(fitted <= 0, 0, fitted)
        size = jnp.zeros_like(size).at[order].set(fitted, unique_indices=True)
        x = common.times(size.reshape(flat.shape), common.phase(flat))
        return restore(jnp.where(unreached & (flat == 0), flat, x))


def total_variation(weight: PyTree = 1.0) -> Penalty:
    """Σ weightᵢ·|xᵢ₊₁ − xᵢ| over a vector, which favours constant pieces.

    `weight` is a scalar or has an entry for each of the n − 1 differences.

    >>> total_variation(1.0).prox(jnp.array([0.0, 0.0, 4.0, 4.0]), 1.0).tolist()
    [0.5, 0.5, 3.5, 3.5]
    """
    return TotalVariation(as_arrays(weight))


def fused_lasso(l1: Scalar = 1.0, weight: PyTree = 1.0) -> Penalty:
    """l1·Σ |xᵢ| + Σ weightᵢ·|xᵢ₊₁ − xᵢ| over a vector. `l1` is a scalar.

    >>> fused_lasso(1.0, 1.0).prox(jnp.array([0.0, 0.0, 4.0, 4.0]), 1.0).tolist()
    [0.0, 0.0, 2.5, 2.5]
    """
    inputs.require_scalars(l1=l1)
    inputs.enforce(inputs.non_negative("l1", l1))
    return FusedLasso(L1(l1), TotalVariation(as_arrays(weight)))


def monotone(*, decreasing: bool = False) -> Penalty:
    """The constraint x₀ ≤ x₁ ≤ … on a vector, or the reverse. Its prox is isotonic regression.

    >>> monotone().prox(jnp.array([1.0, 4.0, 2.0]), 1.0).tolist()
    [1.0, 3.0, 3.0]
    """
    return Monotone(-1 if decreasing else 1)


def sorted_l1(weight: PyTree) -> Penalty:
    """Σ weightᵢ·|x|₍ᵢ₎ (SLOPE): the largest modulus pays the first weight, and so on.

    `weight` is a non-increasing vector with as many entries as x has.

    >>> sorted_l1([3.0, 1.0, 1.0]).prox(jnp.array([-4.0, 5.0, 0.5]), 1.0).tolist()
    [-2.5, 2.5, 0.0]
    """
    weight = as_arrays(weight)
    if not inputs.is_numeric(weight) or jnp.ndim(weight) != 1 or jnp.iscomplexobj(weight):
        raise ValueError("weight must be a real vector with as many entries as x has")
    return SortedL1(weight)
