"""Rules that apply penalties to separate parts of x: to leaves, or to slices along an axis."""

import contextlib
import fnmatch
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import tree
from jaxcomp.core.inputs import spread
from jaxcomp.core.penalty import Penalty, Zero
from jaxcomp.core.struct import static
from jaxcomp.core.tree import PyTree, Scalar
from jaxcomp.prox import common


def _is_penalty(node: Any) -> bool:
    return isinstance(node, Penalty)


class PerLeaf(Penalty):
    """The sum of a pytree of penalties, each of its own part of x."""

    penalties: PyTree

    def each(self, function: Callable[..., Any], x: PyTree, *others: PyTree) -> PyTree:
        penalties, structure = jax.tree.flatten(self.penalties, _is_penalty)
        try:
            parts = [structure.flatten_up_to(each) for each in (x, *others)]
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"penalties has structure {structure}, "
                f"which does not fit x's {jax.tree.structure(x)}"
            ) from error
        return structure.unflatten(
            function(penalty, part, *rest) if jax.tree.leaves(part) else part
            for penalty, part, *rest in zip(penalties, *parts, strict=True)
        )

    def value(self, x: PyTree) -> Array:
        return tree.total(self.each(lambda penalty, part: penalty.value(part), x))

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        if not common.is_metric(step):
            return self.each(lambda penalty, part: penalty.prox(part, step), v)
        steps = spread("step", step, v)
        # A part with one step of its own keeps it as one, since its prox may take no metric.
        with contextlib.suppress(ValueError, TypeError):
            jax.tree.structure(self.penalties, _is_penalty).flatten_up_to(step)
            steps = step
        return self.each(lambda penalty, part, step: penalty.prox(part, step), v, steps)

    def coarsen(self, diagonal: PyTree) -> PyTree:
        return self.each(lambda penalty, part: penalty.coarsen(part), diagonal)

    @property
    def convexity(self) -> Scalar:
        each = [penalty.convexity for penalty in jax.tree.leaves(self.penalties, _is_penalty)]
        if all(isinstance(mu, int | float) for mu in each):
            return min(each, default=0.0)
        return functools.reduce(jnp.minimum, each)

    @property
    def separable(self) -> bool:
        return all(penalty.separable for penalty in jax.tree.leaves(self.penalties, _is_penalty))


class ByPath(Penalty):
    """The sum over x's arrays of the first penalty whose pattern matches the array's path."""

    patterns: tuple[str, ...] = static()
    penalties: tuple[Penalty, ...]

    def on_leaves(self, x: PyTree) -> tuple[PerLeaf, tuple[Array, ...], Any]:
        pairs, structure = jax.tree.flatten_with_path(x)
        paths = [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in pairs]
        chosen: list[Penalty] = [Zero()] * len(paths)
        for pattern, penalty in reversed(list(zip(self.patterns, self.penalties, strict=True))):
            matches = [fnmatch.fnmatchcase(f"{path}.", f"{pattern}.*") for path in paths]
            if not any(matches):
                raise ValueError(f"penalties has the path {pattern!r}, but x has only {paths}")
            chosen = [penalty if match else old for match, old in zip(matches, chosen, strict=True)]
        return PerLeaf(tuple(chosen)), tuple(leaf for _, leaf in pairs), structure

    def value(self, x: PyTree) -> Array:
        penalty, leaves, _ = self.on_leaves(common.variable(x))
        return penalty.value(leaves)

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        penalty, leaves, structure = self.on_leaves(v := common.variable(v))
        if common.is_metric(step):
            step = tuple(jax.tree.leaves(spread("step", step, v)))
        return structure.unflatten(penalty.prox(leaves, step))

    def coarsen(self, diagonal: PyTree) -> PyTree:
        penalty, leaves, structure = self.on_leaves(diagonal)
        return structure.unflatten(penalty.coarsen(leaves))

    @property
    def convexity(self) -> Scalar:
        return PerLeaf((Zero(), *self.penalties)).convexity

    @property
    def separable(self) -> bool:
        return all(penalty.separable for penalty in self.penalties)


class AlongAxis(Penalty):
    """The sum of one penalty over all vectors along `axis`."""

    penalty: Penalty
    axis: int = static()

    def require_axis(self, shape: tuple[int, ...]) -> None:
        if not -len(shape) <= self.axis < len(shape):
            raise ValueError(f"axis is {self.axis}, but x has shape {shape}")

    def _each(self, function: Callable[..., Array], *arrays: Array) -> Array:
        shape = arrays[0].shape
        self.require_axis(shape)
        for _ in shape[1:]:
            function = jax.vmap(function)
        return function(*(jnp.moveaxis(jnp.broadcast_to(a, shape), self.axis, -1) for a in arrays))

    def value(self, x: PyTree) -> Array:
        x = common.variable(x)
        return tree.total(jax.tree.map(lambda leaf: self._each(self.penalty.value, leaf), x))

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        def apply(leaf: Array, steps: Array) -> Array:
            if common.is_metric(step):
                slices = self._each(self.penalty.prox, leaf, steps)
            else:
                slices = self._each(lambda part: self.penalty.prox(part, step), leaf)
            return jnp.moveaxis(slices, -1, self.axis)

        v = common.variable(v)
        return jax.tree.map(apply, v, spread("step", step, v))

    def coarsen(self, diagonal: PyTree) -> PyTree:
        vector = jnp.ones(2)
        return diagonal if jnp.ndim(self.penalty.coarsen(vector)) else tree.max_abs(diagonal)

    @property
    def convexity(self) -> Scalar:
        return self.penalty.convexity

    @property
    def separable(self) -> bool:
        return self.penalty.separable


def per_leaf(penalties: PyTree) -> Penalty:
    """A different penalty for each part of a pytree x.

    `penalties` has x's structure, or that of a prefix of it. `None` leaves a part unpenalised.

    >>> from jaxcomp.prox import l1
    >>> weights, bias = per_leaf((l1(1.0), None)).prox((jnp.array([3.0]), jnp.array(0.5)), 1.0)
    >>> weights.tolist(), bias.tolist()
    ([2.0], 0.5)
    """

    def check(penalty: Any) -> Penalty:
        penalty = Zero() if penalty is None else penalty
        common.require_penalty("each of penalties", penalty)
        return penalty

    return PerLeaf(jax.tree.map(check, penalties, is_leaf=lambda p: p is None or _is_penalty(p)))


def by_path(penalties: Mapping[str, Penalty | None]) -> Penalty:
    """Penalties for the arrays of a model or any pytree, by their paths.

    A path joins attributes, keys and indices with dots, as in "layers.0.kernel". It stands for each
    array at or below it, and may hold the wildcard `*`. The first path that matches an array gives
    its penalty. `None`, or no match, leaves it unpenalised.

    >>> from jaxcomp.prox import l1
    >>> x = {"dense": {"kernel": jnp.array([3.0]), "bias": jnp.array([3.0])}}
    >>> jax.tree.map(lambda leaf: leaf.tolist(), by_path({"*.kernel": l1(1.0)}).prox(x, 1.0))
    {'dense': {'bias': [3.0], 'kernel': [2.0]}}
    """
    if not isinstance(penalties, Mapping) or not all(isinstance(key, str) for key in penalties):
        raise TypeError("penalties must be a dict from paths, which are strings, to penalties")
    chosen = tuple(Zero() if penalty is None else penalty for penalty in penalties.values())
    for penalty in chosen:
        common.require_penalty("each of penalties", penalty)
    return ByPath(tuple(penalties), chosen)


def along_axis(penalty: Penalty, axis: int = -1) -> Penalty:
    """The sum of `penalty` over each vector along `axis`: `axis=1` applies it to each row.

    The vectors share the penalty's parameters. Each leaf of a pytree is sliced on its own.

    >>> from jaxcomp.prox import simplex
    >>> along_axis(simplex(), 1).prox(jnp.array([[3.0, 0.0], [1.0, 1.0]]), 1.0).tolist()
    [[1.0, 0.0], [0.5, 0.5]]
    """
    common.require_penalty("penalty", penalty)
    return AlongAxis(penalty, common.as_axis(axis))
