"""Penalties built on the Euclidean norm, of all of x or of groups of its entries."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomp.core import inputs, tree
from jaxcomp.core.inputs import Requirement, as_arrays, spread
from jaxcomp.core.penalty import Penalty
from jaxcomp.core.struct import static
from jaxcomp.core.tree import PyTree, Scalar
from jaxcomp.prox import common
from jaxcomp.prox.common import number, ratio, times
from jaxcomp.prox.separable import L1, weighted

Axis = int | tuple[int, ...]


def _shrinkage(norm: Array, weight: Array, step: Array) -> Array:
    """max(1 − step·weight / norm, 0), and 1 for a zero weight even at a zero norm."""
    dropped = (norm <= step * weight) & (weight > 0)
    threshold = step * jnp.where(dropped, 0, weight)
    return jnp.where(dropped, 0, 1 - ratio(threshold, jnp.where(norm == 0, 1, norm)))


class L2(Penalty):
    """weight·‖x‖."""

    weight: Scalar

    def requirements(self) -> Iterable[Requirement]:
        return [inputs.non_negative("weight", self.weight)]

    def value(self, x: PyTree) -> Array:
        x = common.variable(x)
        return weighted(number(self.weight, x), common.norm(x))

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        v = common.variable(v)
        step = common.scalar_step("l2", step, v)
        return tree.scale(_shrinkage(common.norm(v), number(self.weight, v), step), v)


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


class GroupLasso(Penalty):
    """Σ weight_g·‖x_g‖. Subclasses say what the groups are."""

    weight: PyTree

    def requirements(self) -> Iterable[Requirement]:
        return [inputs.non_negative("weight", self.weight)]

    def gather(self, entries: PyTree) -> PyTree:
        """The sum of each group's entries."""
        raise NotImplementedError

    def scatter(self, factors: PyTree, x: PyTree) -> PyTree:
        """`x` with each group multiplied by its factor."""
        raise NotImplementedError

    def _norms(self, x: PyTree) -> PyTree:
        scale = common.unit(x)
        sums = self.gather(jax.tree.map(lambda leaf: common.squares(leaf, scale), x))
        return jax.tree.map(lambda total: scale * common.root(total), sums)

    def _weights(self, norms: PyTree) -> PyTree:
        try:
            return spread("weight", self.weight, norms)
        except ValueError as error:
            shape = jax.tree.map(jnp.shape, norms)
            raise ValueError(f"weight must be a scalar or one for each group: {shape}") from error

    def value(self, x: PyTree) -> Array:
        norms = self._norms(common.variable(x))
        return tree.total(jax.tree.map(weighted, self._weights(norms), norms))

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        v = common.variable(v)
        step, norms = common.scalar_step("group_lasso", step, v), self._norms(v)
        factors = jax.tree.map(lambda n, w: _shrinkage(n, w, step), norms, self._weights(norms))
        return self.scatter(factors, v)


class AxisGroups(GroupLasso):
    """The group lasso whose norms are taken along `axis` of each leaf."""

    axis: Axis = static()

    def gather(self, entries: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.sum(leaf, self.axis), entries)

    def scatter(self, factors: PyTree, x: PyTree) -> PyTree:
        return jax.tree.map(lambda f, leaf: times(jnp.expand_dims(f, self.axis), leaf), factors, x)


class LabelledGroups(GroupLasso):
    """The group lasso whose groups are the entries that share a label below `count`."""

    groups: PyTree
    count: int = static()

    def requirements(self) -> Iterable[Requirement]:
        yield from super().requirements()
        description = f"labels from 0 to {self.count - 1}"
        yield Requirement("groups", self.groups, lambda g: (g >= 0) & (g < self.count), description)

    def _labels(self, x: PyTree) -> PyTree:
        if jax.tree.structure(self.groups) != jax.tree.structure(x):
            raise ValueError("groups must hold a label for each entry of x, in x's structure")
        spread("groups", self.groups, x)
        return jax.tree.map(lambda g, leaf: jnp.broadcast_to(g, leaf.shape), self.groups, x)

    def gather(self, entries: PyTree) -> PyTree:
        labels, flat = common.flatten(self._labels(entries))[0], common.flatten(entries)[0]
        return jax.ops.segment_sum(flat.ravel(), labels.ravel(), self.count)

    def scatter(self, factors: PyTree, x: PyTree) -> PyTree:
        return jax.tree.map(lambda g, leaf: times(factors[g], leaf), self._labels(x), x)


class SparseGroupLasso(Penalty):
    """Σ l1ᵢ·|xᵢ| + Σ weight_g·‖x_g‖."""

    lasso: L1
    grouped: Penalty

    def value(self, x: PyTree) -> Array:
        spread("l1", self.lasso.weight, x)
        return self.lasso.value(x) + self.grouped.value(x)

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        spread("l1", self.lasso.weight, v)
        step = common.scalar_step("sparse_group_lasso", step, v)
        return self.grouped.prox(self.lasso.prox(v, step), step)


def l2(weight: Scalar = 1.0) -> Penalty:
    """weight·‖x‖, the Euclidean norm of all entries, not squared.

    >>> l2(2.5).prox(jnp.array([3.0, -4.0]), 1.0).tolist()
    [1.5, -2.0]
    """
    inputs.require_scalars(weight=weight)
    return L2(weight)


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


def group_lasso(
    weight: PyTree = 1.0, groups: PyTree = None, *, axis: Axis | None = None
) -> Penalty:
    """Σ weight_g·‖x_g‖ over disjoint groups, given by either `groups` or `axis`.

    Args:
        weight: a scalar, or one for each group; it is not multiplied by the group's size.
            Zero frees a group, and infinity pins it to zero.
        groups: a non-negative integer label for each entry of x; label g has `weight[g]`.
            Labels broadcast against x, and a group may span the leaves of a pytree.
        axis: the axis or axes along which each norm is taken: `axis=1` makes each row a group.

    >>> group_lasso(2.5, [0, 0, 1]).prox(jnp.array([3.0, 4.0, 1.0]), 1.0).tolist()
    [1.5, 2.0, 0.0]
    >>> group_lasso(2.5, axis=1).prox(jnp.array([[3.0, 4.0], [1.0, 1.0]]), 1.0).tolist()
    [[1.5, 2.0], [0.0, 0.0]]
    """
    weight = as_arrays(weight)
    if (groups is None) == (axis is None):
        raise TypeError("exactly one of groups and axis must be given")
    if axis is not None:
        axes = axis if isinstance(axis, tuple | list) else (axis,)
        return AxisGroups(weight, tuple(common.as_axis(each) for each in axes))
    return LabelledGroups(weight, *_count_groups(as_arrays(groups), weight))


def _count_groups(groups: PyTree, weight: Any) -> tuple[PyTree, int]:
    leaves = jax.tree.leaves(groups)
    if not all(
        inputs.is_numeric(g) and jnp.issubdtype(jnp.result_type(g), np.integer) for g in leaves
    ):
        raise TypeError("groups must be integer labels, one for each entry of x")
    if not inputs.is_numeric(weight) or jnp.ndim(weight) > 1:
        raise ValueError("weight must be a scalar or a vector with an entry for each label")
    if jnp.ndim(weight) == 1:
        return groups, len(weight)
    if inputs.is_traced(groups):
        return groups, tree.size(groups)
    inputs.enforce(inputs.non_negative("groups", groups))
    # Renumbering keeps memory independent of how large the labels are.
    used = np.unique(np.concatenate([np.ravel(np.asarray(leaf)) for leaf in leaves]))
    return jax.tree.map(lambda g: np.searchsorted(used, np.asarray(g)), groups), len(used)


def sparse_group_lasso(
    l1: PyTree = 1.0, weight: PyTree = 1.0, groups: PyTree = None, *, axis: Axis | None = None
) -> Penalty:
    """Σ l1ᵢ·|xᵢ| + Σ weight_g·‖x_g‖, with the groups of `group_lasso`.

    >>> sparse_group_lasso(1.0, 2.5, [0, 0, 0]).prox(jnp.array([4.0, 5.0, 1.0]), 1.0).tolist()
    [1.5, 2.0, 0.0]
    """
    l1 = as_arrays(l1)
    inputs.enforce(inputs.non_negative("l1", l1))
    return SparseGroupLasso(L1(l1), group_lasso(weight, groups, axis=axis))
