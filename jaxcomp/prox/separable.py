"""Penalties that act on each coordinate alone, and so honour any diagonal metric."""

import functools
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomp.core import inputs, tree
from jaxcomp.core.inputs import Requirement, as_arrays, spread
from jaxcomp.core.penalty import Penalty, Zero, require_convex
from jaxcomp.core.tree import PyTree, Scalar
from jaxcomp.prox import common


def modulus(x: Array) -> Array:
    """|x|, with derivative zero at zero."""
    return jnp.where(x == 0, 0, jnp.abs(jnp.where(x == 0, 1, x)))


def weighted(weight: Array, amount: Array) -> Array:
    """weight·amount, where an infinite weight on nothing costs nothing."""
    return jnp.where(jnp.isinf(weight) & (amount == 0), 0, weight) * amount


def soft_threshold(v: Array, weight: Array, step: Array) -> Array:
    """Shrink each modulus by step·weight, keeping its sign or phase."""
    # Infinite weights stay out of the arithmetic, where they would turn derivatives into NaN.
    barred = jnp.isinf(weight)
    threshold = step * jnp.where(barred, 0, weight)
    dropped = barred | ((jnp.abs(v) <= threshold) & (threshold > 0))
    return jnp.where(dropped, 0, v - common.times(threshold, common.phase(v)))


class Separable(Penalty):
    """A sum of functions of one coordinate each."""

    @property
    def separable(self) -> bool:
        return True

    @property
    def keeps_signs(self) -> bool:
        """Whether Ψ is known to grow with each |xᵢ|, so that no prox changes a sign."""
        return False


class L1(Separable):
    """Σ weightᵢ·|xᵢ|."""

    weight: PyTree

    def requirements(self) -> Iterable[Requirement]:
        return [inputs.non_negative("weight", self.weight)]

    def value(self, x: PyTree) -> Array:
        x = common.variable(x)
        weight = spread("weight", self.weight, x)
        return tree.total(jax.tree.map(weighted, weight, jax.tree.map(modulus, x)))

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        v = common.variable(v)
        weight, step = spread("weight", self.weight, v), spread("step", step, v)
        return jax.tree.map(soft_threshold, v, weight, step)


class SquaredL2(Separable):
    """½ Σ weightᵢ·|xᵢ|²."""

    weight: PyTree

    def requirements(self) -> Iterable[Requirement]:
        return [inputs.finite_non_negative("weight", self.weight)]

    def value(self, x: PyTree) -> Array:
        def term(weight: Array, leaf: Array) -> Array:
            return weight * jnp.real(jnp.conj(leaf) * leaf) / 2

        x = common.variable(x)
        return tree.total(jax.tree.map(term, spread("weight", self.weight, x), x))

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        def shrink(leaf: Array, weight: Array, step: Array) -> Array:
            return common.ratio(leaf, 1 + step * weight)

        v = common.variable(v)
        return jax.tree.map(shrink, v, spread("weight", self.weight, v), spread("step", step, v))

    @property
    def convexity(self) -> Scalar:
        weights = [jnp.asarray(leaf) * 1.0 for leaf in jax.tree.leaves(self.weight)]
        return functools.reduce(jnp.minimum, [jnp.min(w, initial=jnp.inf) for w in weights])


class ElasticNet(Separable):
    """Σ l1ᵢ·|xᵢ| + ½ Σ l2ᵢ·|xᵢ|²."""

    lasso: L1
    ridge: SquaredL2

    def value(self, x: PyTree) -> Array:
        self._check_fit(x)
        return self.lasso.value(x) + self.ridge.value(x)

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        self._check_fit(v)
        return self.ridge.prox(self.lasso.prox(v, step), step)

    @property
    def convexity(self) -> Scalar:
        return self.ridge.convexity

    def _check_fit(self, x: PyTree) -> None:
        x = common.variable(x)
        spread("l1", self.lasso.weight, x)
        spread("l2", self.ridge.weight, x)


class Box(Separable):
    """The indicator of lower ≤ x ≤ upper."""

    lower: PyTree
    upper: PyTree

    def requirements(self) -> Iterable[Requirement]:
        yield Requirement("lower", self.lower, lambda v: v < np.inf, "a number below infinity")
        yield Requirement("upper", self.upper, lambda v: v > -np.inf, "a number above -infinity")
        ordered = in_order(self.lower, self.upper)
        yield Requirement("lower", ordered, lambda holds: holds, "at most upper")

    def value(self, x: PyTree) -> Array:
        x = common.real_variable("box or non_negative", x)
        inside = jax.tree.map(lambda v, low, high: (low <= v) & (v <= high), x, *self._bounds(x))
        return common.indicator(inside, x)

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        def clip(leaf: Array, lower: Array, upper: Array) -> Array:
            # `jnp.clip` would split the derivative in halves on a bound.
            low = (leaf < lower) | ((leaf == lower) & (lower == upper))
            return jnp.where(low, lower, jnp.where(leaf > upper, upper, leaf))

        v = common.real_variable("box or non_negative", v)
        return jax.tree.map(clip, v, *self._bounds(v))

    @property
    def is_orthant(self) -> bool:
        """Whether it is known to be x ≥ 0, which traced bounds are not."""
        lower, upper = jax.tree.leaves(self.lower), jax.tree.leaves(self.upper)
        if not all(map(inputs.is_readable, lower + upper)):
            return False
        return not any(np.any(np.asarray(v)) for v in lower) and all(
            np.all(np.isposinf(np.asarray(v))) for v in upper
        )

    def _bounds(self, x: PyTree) -> tuple[PyTree, PyTree]:
        return spread("lower", self.lower, x), spread("upper", self.upper, x)


class Constrained(Separable):
    """A separable penalty plus the indicator of a box."""

    penalty: Penalty
    box: Box

    def value(self, x: PyTree) -> Array:
        return self.penalty.value(x) + self.box.value(x)

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        # In one dimension, the minimiser over an interval is the free minimiser clipped to it.
        return self.box.prox(self.penalty.prox(v, step), step)

    @property
    def convexity(self) -> Scalar:
        return self.penalty.convexity


def can_clip(penalty: Penalty, box: Box) -> bool:
    """Whether clipping a separable penalty's prox to the box gives the prox of their sum."""
    keeps_signs = isinstance(penalty, Separable) and penalty.keeps_signs
    return not penalty.nonconvex or (keeps_signs and box.is_orthant)


def in_order(lower: PyTree, upper: PyTree, strictly: bool = False) -> PyTree:
    """lower ≤ upper entry by entry, where either may be a pytree prefix of the other."""
    if jax.tree.structure(lower).num_nodes == 1:
        return jax.tree.map(lambda high: _compare(lower, high, strictly), upper)
    if jax.tree.structure(upper).num_nodes == 1:
        return jax.tree.map(lambda low: _compare(low, upper, strictly), lower)
    lows, structure = jax.tree.flatten(lower, is_leaf=lambda node: node is not lower)
    try:
        highs = structure.flatten_up_to(upper)
    except ValueError as error:
        raise ValueError("lower and upper have different structures") from error
    return [in_order(low, high, strictly) for low, high in zip(lows, highs, strict=True)]


def _compare(lower: Array, upper: Array, strictly: bool) -> Array:
    try:
        np.broadcast_shapes(np.shape(lower), np.shape(upper))
    except ValueError as error:
        shapes = f"{np.shape(lower)} and {np.shape(upper)}"
        raise ValueError(f"lower and upper have shapes {shapes}, which do not fit") from error
    if not inputs.is_traced((lower, upper)):
        # Under jit even constants would compare to a tracer, and the mistake would not raise.
        with jax.ensure_compile_time_eval():
            return lower < upper if strictly else lower <= upper
    return lower < upper if strictly else lower <= upper


def none() -> Penalty:
    """Ψ = 0: smooth, unconstrained minimisation."""
    return Zero()


def l1(weight: PyTree = 1.0) -> Penalty:
    """Σ weightᵢ·|xᵢ|. A zero weight frees a coordinate, and an infinite one pins it to zero.

    >>> l1(1.0).prox(jnp.array([-3.0, 0.5, 2.0]), 1.0).tolist()
    [-2.0, 0.0, 1.0]
    """
    return L1(as_arrays(weight))


def squared_l2(weight: PyTree = 1.0) -> Penalty:
    """½ Σ weightᵢ·|xᵢ|², the ridge penalty.

    >>> squared_l2(3.0).prox(jnp.array([4.0, -8.0]), 1.0).tolist()
    [1.0, -2.0]
    """
    return SquaredL2(as_arrays(weight))


def elastic_net(l1: PyTree = 1.0, l2: PyTree = 1.0) -> Penalty:
    """Σ l1ᵢ·|xᵢ| + ½ Σ l2ᵢ·|xᵢ|².

    >>> elastic_net(1.0, 1.0).prox(jnp.array([-3.0, 0.5]), 1.0).tolist()
    [-1.0, 0.0]
    """
    l1, l2 = as_arrays(l1), as_arrays(l2)
    inputs.enforce(inputs.non_negative("l1", l1), inputs.finite_non_negative("l2", l2))
    return ElasticNet(L1(l1), SquaredL2(l2))


def box(lower: PyTree, upper: PyTree) -> Penalty:
    """The constraint lower ≤ x ≤ upper. Bounds may be infinite.

    >>> box(0.0, 1.0).prox(jnp.array([-3.0, 0.5, 2.0]), 1.0).tolist()
    [0.0, 0.5, 1.0]
    """
    return Box(as_arrays(lower), as_arrays(upper))


def non_negative() -> Penalty:
    """The constraint x ≥ 0."""
    return Box(0.0, np.inf)


def non_negative_l1(weight: PyTree = 1.0) -> Penalty:
    """Σ weightᵢ·xᵢ under the constraint x ≥ 0.

    >>> non_negative_l1(1.0).prox(jnp.array([-3.0, 0.5, 2.0]), 1.0).tolist()
    [0.0, 0.0, 1.0]
    """
    return Constrained(l1(weight), Box(0.0, np.inf))


def constrained(penalty: Penalty, box: Penalty) -> Penalty:
    """A separable penalty together with a `box` or `non_negative` constraint.

    The box must hold a point at which the penalty is finite. MCP, SCAD and the log-sum take only
    `non_negative()`.

    >>> constrained(l1(1.0), box(-1.0, 1.0)).prox(jnp.array([-3.0, 0.5, 1.5]), 1.0).tolist()
    [-1.0, 0.0, 0.5]
    """
    common.require_penalty("penalty", penalty)
    if not isinstance(box, Box):
        raise TypeError(f"box must come from prox.box or prox.non_negative, got {box!r}")
    if not can_clip(penalty, box):
        require_convex("with any box but non_negative(), prox.constrained", penalty)
    if not penalty.separable:
        raise ValueError(f"penalty must be separable, which {type(penalty).__name__} is not")
    return Constrained(penalty, box)
