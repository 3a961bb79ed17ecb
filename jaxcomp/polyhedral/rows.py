"""Piecewise-linear penalties as rows.

A row is an affine function z with an interval for its multiplier y, and it adds the largest y·z to
the objective. So [−w, w] is w·|z|, [0, ∞] is z ≤ 0, [−∞, ∞] is z = 0, and [0, 0] is nothing.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomp.core import inputs, tree
from jaxcomp.core.penalty import Penalty, Zero
from jaxcomp.core.struct import Struct, static
from jaxcomp.core.tree import PyTree
from jaxcomp.prox import blocks, common, linear, ordered, rules, simplices, sums
from jaxcomp.prox.moduli import LInfBall
from jaxcomp.prox.separable import L1, Box, Constrained, ElasticNet, SquaredL2

_VECTORS = "z", "lower", "upper"


class Rows(Struct):
    """A penalty at a point, as a quadratic plus rows.

    Attributes:
        smooth: the quadratic's value.
        z: the rows' values, a vector like `lower` and `upper`.
        extra: further unknowns that the rows need, such as the level t of −t ≤ x ≤ t.
        has_kinks: whether an `upper` may be finite and above its `lower`.
    """

    smooth: Array
    z: Array
    lower: Array
    upper: Array
    extra: PyTree
    has_kinks: bool = static()

    def value(self) -> Array:
        """The penalty, with its constraints counted as met."""
        return self.smooth + hinges(self.z, self.lower, self.upper)


def hinges(z: Array, lower: Array, upper: Array) -> Array:
    """Σ max y·z, without the infinite terms."""
    return jnp.sum(finite(jnp.where(z > 0, upper, lower)) * z)


def finite(values: Array) -> Array:
    """Zero for each infinity."""
    return jnp.where(jnp.isinf(values), 0, values)


def describe(penalty: Penalty, x: PyTree, extra: PyTree = None) -> Rows:
    """The rows at x. With `None` for the extra unknowns, they take their best values."""
    return _DESCRIPTIONS[type(penalty)](penalty, x, extra)


def obstacle(penalty: Penalty) -> str | None:
    """The name of a part of the penalty that has no rows, if there is one."""
    if type(penalty) not in _DESCRIPTIONS or getattr(penalty, "function", None) is not None:
        return type(penalty).__name__
    parts = jax.tree.leaves(list(vars(penalty).values()), lambda node: isinstance(node, Penalty))
    return next(filter(None, (obstacle(p) for p in parts if isinstance(p, Penalty))), None)


def join(parts: list[Rows], like: PyTree) -> Rows:
    """The rows of a sum."""
    parts = [_nothing(like), *parts]
    z, lower, upper = (jnp.concatenate([getattr(p, name) for p in parts]) for name in _VECTORS)
    extra, has_kinks = tuple(p.extra for p in parts[1:]), any(p.has_kinks for p in parts)
    return Rows(tree.total([p.smooth for p in parts]), z, lower, upper, extra, has_kinks)


def describe_all(
    penalties: list[Penalty], points: list[PyTree], extra: PyTree, like: PyTree
) -> Rows:
    """The rows of a sum of penalties, each at a point of its own."""
    return join(list(map(describe, penalties, points, extra or [None] * len(points))), like)


class Bound(Box):
    """A box that is known to need half of the rows: its kind is "lower", "upper" or "equal"."""

    kind: str = static()


def with_known_bounds(penalty: PyTree) -> PyTree:
    """The penalty, with a `Bound` for each box that shows itself as one before it is traced."""

    def is_infinite(bound: PyTree) -> bool:
        return isinstance(bound, float) and np.isinf(bound)

    def mark(box: Any) -> Any:
        if type(box) is not Box:
            return box
        kinds = {
            "upper": is_infinite(box.lower),
            "lower": is_infinite(box.upper),
            "equal": box.lower is box.upper,
        }
        kind = next(filter(kinds.get, kinds), None)
        return box if kind is None else Bound(box.lower, box.upper, kind)

    return jax.tree.map(mark, penalty, is_leaf=lambda node: isinstance(node, Box))


def _flat(x: PyTree) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(x)])


def _entries(name: str, parameter: PyTree, x: PyTree) -> Array:
    return common.flat_parameter(name, parameter, x).ravel()


def _nothing(like: PyTree) -> Rows:
    none = jnp.zeros(0, tree.real_dtype(like))
    return Rows(jnp.zeros((), none.dtype), none, none, none, (), False)


def _rows(z: Array, lower: Any, upper: Any, has_kinks: bool) -> Rows:
    z = jnp.ravel(z)
    lower, upper = (jnp.broadcast_to(jnp.asarray(a, z.dtype), z.shape) for a in (lower, upper))
    return Rows(jnp.zeros((), z.dtype), z, lower, upper, (), has_kinks)


def _moduli(z: Array, weight: Array) -> Rows:
    return _rows(z, -weight, weight, True)


def _at_most(z: Array, limit: Any, is_equal: Any = False) -> Rows:
    """z ≤ limit, or z = limit."""
    limit = jnp.asarray(limit, z.dtype)
    lower, upper = jnp.where(is_equal, -np.inf, 0), jnp.where(limit == np.inf, 0, np.inf)
    return _rows(z - finite(limit), lower, upper, False)


def _box(box: Box, x: PyTree, _: PyTree) -> Rows:
    flat, lower, upper = _flat(x), _entries("lower", box.lower, x), _entries("upper", box.upper, x)
    if not isinstance(box, Bound):
        below = _at_most(-flat, jnp.where(lower == upper, np.inf, -lower))
        return join([_at_most(flat, upper, lower == upper), below], x)
    if box.kind == "lower":
        return _at_most(-flat, -lower)
    return _at_most(flat, upper, box.kind == "equal")


def _linf_ball(ball: LInfBall, x: PyTree, _: PyTree) -> Rows:
    radius = _entries("radius", ball.radius, x)
    return join([_at_most(side * _flat(x), radius) for side in (1, -1)], x)


def _plane(plane: linear.Plane, x: PyTree, _: PyTree) -> Rows:
    x, normal, offset = plane.unpack(x)
    return _at_most(tree.inner(normal.ravel(), _flat(x)), offset, plane.equality)


def _affine_set(penalty: linear.AffineSet, x: PyTree, _: PyTree) -> Rows:
    A, b, _ = penalty.unpack(_flat(x))
    return _at_most(tree.matmul(A, _flat(x)), b, True)


def _simplex(simplex: simplices.Simplex, x: PyTree, _: PyTree) -> Rows:
    return join([_at_most(-_flat(x), 0), _at_most(jnp.sum(_flat(x)), simplex.radius, True)], x)


def _below(level: Array, x: PyTree, last: Rows) -> Rows:
    """−level ≤ x ≤ level, and a `last` row that keeps the level down."""
    both = [_at_most(side * _flat(x) - level, 0) for side in (1, -1)]
    return join([*both, last], x).replace(extra=level)


def _l1_ball(ball: simplices.L1Ball, x: PyTree, level: PyTree) -> Rows:
    level = abs(_flat(x)) if level is None else level
    return _below(level, x, _at_most(jnp.sum(level), ball.radius))


def _linf(norm: simplices.LInf, x: PyTree, level: PyTree) -> Rows:
    level = tree.max_abs(x) if level is None else level
    return _below(level, x, _rows(level, 0, norm.weight, True))


def _differences(owner: str, x: PyTree) -> PyTree:
    return jax.tree.map(jnp.diff, ordered.vectors(owner, x))


def _variation(penalty: ordered.TotalVariation, x: PyTree, _: PyTree) -> Rows:
    jumps = _differences("total_variation", x)
    return _moduli(_flat(jumps), _entries("weight", penalty.weights(x), jumps))


def _both(*names: str) -> Callable[..., Rows]:
    def both(penalty: Penalty, x: PyTree, extra: PyTree) -> Rows:
        return describe_all([getattr(penalty, name) for name in names], [x, x], extra, x)

    return both


def _scaled(rule: rules.Scaled, x: PyTree, extra: PyTree) -> Rows:
    rows, factor = describe(rule.penalty, x, extra), common.number(rule.factor, x)
    lower, upper = (
        jnp.where(jnp.isinf(bound), bound, factor * finite(bound))
        for bound in (rows.lower, rows.upper)
    )
    return rows.replace(smooth=factor * rows.smooth, lower=lower, upper=upper)


def _translated(rule: rules.Translated, x: PyTree, extra: PyTree) -> Rows:
    return describe(rule.penalty, tree.sub(x, inputs.spread("center", rule.center, x)), extra)


def _plus_smooth(rule: rules.Rule, x: PyTree, extra: PyTree) -> Rows:
    rows = describe(rule.penalty, x, extra)
    return rows.replace(smooth=rows.smooth + rule.replace(penalty=Zero()).value(x))


def _per_leaf(rule: blocks.PerLeaf, x: PyTree, extra: PyTree) -> Rows:
    pairs: list[tuple[Penalty, PyTree]] = []
    rule.each(lambda *pair: pairs.append(pair), x)
    return describe_all([pair[0] for pair in pairs], [pair[1] for pair in pairs], extra, x)


def _by_path(rule: blocks.ByPath, x: PyTree, extra: PyTree) -> Rows:
    penalty, leaves, _ = rule.on_leaves(x)
    return _per_leaf(penalty, leaves, extra)


def _along_axis(rule: blocks.AlongAxis, x: PyTree, extra: PyTree) -> Rows:
    def one_leaf(leaf: Array, extra: PyTree) -> Rows:
        rule.require_axis(leaf.shape)
        vectors = jnp.moveaxis(leaf, rule.axis, -1).reshape(-1, leaf.shape[rule.axis])
        each = jax.vmap(functools.partial(describe, rule.penalty))(vectors, extra)
        flat = {name: getattr(each, name).ravel() for name in _VECTORS}
        return each.replace(smooth=jnp.sum(each.smooth), **flat)

    leaves = jax.tree.leaves(x)
    return join(list(map(one_leaf, leaves, extra or [None] * len(leaves))), x)


_DESCRIPTIONS: dict[type, Callable[..., Rows]] = {
    Zero: lambda _, x, extra: _nothing(x),
    L1: lambda norm, x, _: _moduli(_flat(x), _entries("weight", norm.weight, x)),
    SquaredL2: lambda ridge, x, _: _nothing(x).replace(smooth=ridge.value(x)),
    ElasticNet: _both("lasso", "ridge"),
    Box: _box,
    Bound: _box,
    Constrained: _both("penalty", "box"),
    LInfBall: _linf_ball,
    linear.Plane: _plane,
    linear.BoxSection: _both("box", "plane"),
    sums.Section: _both("box", "plane"),
    linear.AffineSet: _affine_set,
    simplices.Simplex: _simplex,
    simplices.L1Ball: _l1_ball,
    simplices.LInf: _linf,
    ordered.TotalVariation: _variation,
    ordered.FusedLasso: _both("lasso", "variation"),
    ordered.Monotone: lambda p, x, _: _at_most(-p.sign * _flat(_differences("monotone", x)), 0),
    rules.Scaled: _scaled,
    rules.Translated: _translated,
    rules.PlusLinear: _plus_smooth,
    rules.PlusQuadratic: _plus_smooth,
    rules.Orthogonal: lambda rule, x, extra: describe(rule.penalty, rule.apply(x), extra),
    blocks.PerLeaf: _per_leaf,
    blocks.ByPath: _by_path,
    blocks.AlongAxis: _along_axis,
}
