"""Sums of the Euclidean norms of groups of entries. The plain norm has one group."""

import functools
import operator
import warnings
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomp.core import control, inputs, tree
from jaxcomp.core.inputs import Requirement, as_arrays, spread
from jaxcomp.core.penalty import Penalty, Weighable
from jaxcomp.core.struct import static
from jaxcomp.core.tree import PyTree, Scalar
from jaxcomp.prox import common
from jaxcomp.prox.common import ratio, times
from jaxcomp.prox.separable import L1, weighted

Axis = int | tuple[int, ...]


_SHORT = 4  # An axis of this length is summed by slices, which fuse where a reduction does not.
_NEWTON_STEPS = 64  # a bound for bad input; the root takes about five


def _shrinkage(norm: Array, weight: Array, step: Array) -> Array:
    """max(1 − step·weight / norm, 0), and 1 for a zero weight even at a zero norm."""
    dropped = (norm <= step * weight) & (weight > 0)
    threshold = step * jnp.where(dropped, 0, weight)
    return jnp.where(dropped, 0, 1 - ratio(threshold, jnp.where(norm == 0, 1, norm)))


class GroupLasso(Weighable):
    """Σ weight_g·‖x_g‖. Subclasses say what the groups are."""

    weight: PyTree

    def requirements(self) -> Iterable[Requirement]:
        return [inputs.non_negative("weight", self.weight)]

    def gather(self, entries: PyTree) -> PyTree:
        """The sum of each group's entries."""
        raise NotImplementedError

    def scatter(self, numbers: PyTree, x: PyTree) -> PyTree:
        """Each group's number, ready to broadcast against its entries in `x`."""
        raise NotImplementedError

    def _norms(self, x: PyTree) -> PyTree:
        scale = common.unit(x)
        sums = self.gather(jax.tree.map(lambda leaf: common.squares(leaf, scale), x))
        return jax.tree.map(lambda total: scale * common.root(total), sums)

    def weights_like(self, norms: PyTree) -> PyTree:
        """The weights, ready to broadcast against a number for each group."""
        try:
            return spread("weight", self.weight, norms)
        except ValueError as error:
            shape = jax.tree.map(jnp.shape, norms)
            raise ValueError(f"weight must be a scalar or one for each group: {shape}") from error

    def value(self, x: PyTree) -> Array:
        norms = self._norms(common.variable(x))
        return tree.total(jax.tree.map(weighted, self.weights_like(norms), norms))

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        v = common.variable(v)
        if common.is_metric(step):
            return jax.tree.map(times, self._factors_in_metric(v, spread("step", step, v)), v)
        step, norms = common.number(step, v), self._norms(v)
        factors = jax.tree.map(lambda n, w: _shrinkage(n, w, step), norms, self.weights_like(norms))
        return jax.tree.map(times, self.scatter(factors, v), v)

    def _factors_in_metric(self, v: PyTree, steps: PyTree) -> PyTree:
        """xᵢ/vᵢ = t/(t + dᵢ), where t = ‖x_g‖ and dᵢ = weight·stepᵢ, both in units of ‖v_g‖.

        So t is the root of ‖v_g/(t + d)‖ = 1. The reciprocal of that norm is concave in t, and
        Newton's method on it climbs to the root without overshooting.
        """
        each, least = jax.tree.map, tree.epsilon(v) / 4
        norms = self._norms(v)
        weights = tree.add(self.weights_like(norms), tree.zeros_like(norms))
        units = self.scatter(each(lambda norm: jnp.where(norm == 0, 1, norm), norms), v)
        squares = each(lambda leaf, unit: common.squares(leaf, unit), v, units)

        def offsets(weights: PyTree) -> PyTree:
            return each(
                lambda w, s, unit: ratio(w * s, unit), self.scatter(weights, v), steps, units
            )

        def newton(t: PyTree, d: PyTree, squares: PyTree) -> PyTree:
            inverse = each(lambda t, d: 1 / (t + d), self.scatter(t, v), d)
            terms = each(lambda square, inverse: square * inverse**2, squares, inverse)
            totals, slopes = self.gather(terms), self.gather(tree.multiply(terms, inverse))
            return each(lambda *g: jnp.maximum(_newton_step(*g), least), t, totals, slopes)

        fixed = lax.stop_gradient((offsets(weights), squares))

        def climb(carry: tuple[PyTree, Array, Array]) -> tuple[PyTree, Array, Array]:
            old, _, count = carry
            new = each(jnp.maximum, newton(old, *fixed), old)
            still = each(lambda new, old: ~(new > old * (1 + least**0.5)), new, old)
            return new, ~tree.all_true(still) & (count < _NEWTON_STEPS), count + 1

        start = each(lambda norm: jnp.full_like(norm, least), lax.stop_gradient(norms))
        first = control.vary_like((start, jnp.asarray(True), jnp.int32(0)), fixed)
        t = control.while_loop(lambda carry: carry[1], climb, first)[0]

        # A group that could not leave the start is dropped, and takes no part in derivatives.
        dropped = each(lambda t, w: (t <= least) & (w > 0), t, weights)
        d = offsets(each(lambda out, w: jnp.where(out, 0, w), dropped, weights))
        t = each(lambda t: jnp.where(t <= least, 1, t), t)
        # Two more steps settle the last digits, and give t its derivatives up to the third.
        t = newton(newton(t, d, squares), d, squares)
        kept = each(lambda out, t: jnp.where(out, 0, t), dropped, t)
        return each(lambda kept, t, d: kept / (t + d), self.scatter(kept, v), self.scatter(t, v), d)


def _newton_step(t: Array, total: Array, slope: Array) -> Array:
    """Towards the root of total^(−1/2) = 1, where d total/dt = −2·slope."""
    return t + (common.root(total) - 1) * ratio(total, jnp.where(slope == 0, 1, slope))


class L2(GroupLasso):
    """weight·‖x‖."""

    def gather(self, entries: PyTree) -> PyTree:
        return tree.total(entries)

    def scatter(self, numbers: PyTree, x: PyTree) -> PyTree:
        return jax.tree.map(lambda _: numbers, x)


class AxisGroups(GroupLasso):
    """The group lasso whose norms are taken along `axis` of each leaf."""

    axis: Axis = static()

    def gather(self, entries: PyTree) -> PyTree:
        def total(leaf: Array) -> Array:
            axes = (self.axis,) if isinstance(self.axis, int) else self.axis
            short = len(axes) == 1 and -leaf.ndim <= axes[0] < leaf.ndim
            if short and 0 < leaf.shape[axes[0]] <= _SHORT and not control.is_sharded(leaf):
                return functools.reduce(operator.add, jnp.unstack(leaf, axis=axes[0]))
            return jnp.sum(leaf, self.axis)

        return jax.tree.map(total, entries)

    def scatter(self, numbers: PyTree, x: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.expand_dims(leaf, self.axis), numbers)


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

    def scatter(self, numbers: PyTree, x: PyTree) -> PyTree:
        return jax.tree.map(lambda labels: numbers[labels], self._labels(x))


class SparseGroupLasso(Weighable):
    """Σ l1ᵢ·|xᵢ| + Σ weight_g·‖x_g‖."""

    lasso: L1
    grouped: Penalty

    def value(self, x: PyTree) -> Array:
        spread("l1", self.lasso.weight, x)
        return self.lasso.value(x) + self.grouped.value(x)

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        spread("l1", self.lasso.weight, v)
        return self.grouped.prox(self.lasso.prox(v, step), step)


def l2(weight: Scalar = 1.0) -> Penalty:
    """weight·‖x‖, the Euclidean norm of all entries, not squared.

    >>> l2(2.5).prox(jnp.array([3.0, -4.0]), 1.0).tolist()
    [1.5, -2.0]
    """
    inputs.require_scalars(weight=weight)
    return L2(weight)


def group_lasso(
    weight: PyTree = 1.0, groups: PyTree = None, *, axis: Axis | None = None
) -> Penalty:
    """Σ weight_g·‖x_g‖ over disjoint groups, given by either `groups` or `axis`.

    Args:
        weight: a scalar, or one for each group; it is not multiplied by the group's size.
            Zero frees a group, and infinity pins it to zero.
        groups: a non-negative integer label for each entry of x; label g has `weight[g]`.
            Strings are numbered in sorted order.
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
    return LabelledGroups(weight, *_count_groups(as_arrays(_numbered(groups)), weight))


def _numbered(groups: Any) -> PyTree:
    """Names as their places in sorted order, and any other labels as they are."""
    is_list = isinstance(groups, list | tuple) or hasattr(groups, "__array__")
    if isinstance(groups, jax.Array) or not is_list or not np.iterable(groups):
        return groups
    names = list(groups)
    if not names or not all(isinstance(name, str) for name in names):
        return groups
    return np.unique(names, return_inverse=True)[1]


def _count_groups(groups: PyTree, weight: Any) -> tuple[PyTree, int]:
    leaves = jax.tree.leaves(groups)
    if not all(
        inputs.is_numeric(g) and jnp.issubdtype(jnp.result_type(g), np.integer) for g in leaves
    ):
        raise TypeError("groups must be integer labels or names, one for each entry of x")
    if not inputs.is_numeric(weight) or jnp.ndim(weight) > 1:
        raise ValueError("weight must be a scalar or a vector with an entry for each label")
    if jnp.ndim(weight) == 1:
        if not inputs.is_traced(groups) and len(weight) == tree.size(groups):
            _warn_of_spare_weights(leaves, len(weight))
        return groups, len(weight)
    if inputs.is_traced(groups):
        return groups, tree.size(groups)
    inputs.enforce(inputs.non_negative("groups", groups))
    # Renumbering keeps memory independent of how large the labels are.
    used = np.unique(np.concatenate([np.ravel(np.asarray(leaf)) for leaf in leaves]))
    return jax.tree.map(lambda g: np.searchsorted(used, np.asarray(g)), groups), len(used)


def _warn_of_spare_weights(labels: list[Any], count: int) -> None:
    """A weight for each entry, as `l1` takes, would be read as one for each label."""
    top = max(int(np.max(np.asarray(leaf), initial=-1)) for leaf in labels)
    if top < count - 1:
        message = f"weight has {count} entries, but label g takes weight[g] and none is above {top}"
        warnings.warn(message, stacklevel=4)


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
