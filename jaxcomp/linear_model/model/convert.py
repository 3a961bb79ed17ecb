"""From a penalty of `jaxcomp.prox` to the engine's form of it."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomp.core import inputs
from jaxcomp.core.penalty import Penalty, Zero
from jaxcomp.core.tree import Scalar
from jaxcomp.linear_model.model.folded import FoldedPenalty
from jaxcomp.linear_model.model.groups import Groups
from jaxcomp.linear_model.model.penalty import BlockPenalty
from jaxcomp.prox import groups, nonconvex, rules, separable

_KNOWN = separable.L1, separable.SquaredL2, separable.Box, groups.GroupLasso, nonconvex.Folded


class _Orthant(separable.Box):
    """A box that was x ≥ 0 before it was traced. The active-set methods take no other."""


def has_blocks(penalty: Penalty) -> bool:
    """Whether `as_blocks` takes it."""
    return all(isinstance(term, _KNOWN) for term, _ in _terms(penalty))


def marked(penalty: Penalty) -> Penalty:
    """The same penalty, in a form from which `as_blocks` can tell x ≥ 0 even under `jit`."""
    boxes = [term for term, _ in _terms(penalty) if isinstance(term, separable.Box)]
    if not all(box.is_orthant for box in boxes):
        return penalty

    def is_box(node: Any) -> bool:
        return isinstance(node, separable.Box)

    return jax.tree.map(
        lambda node: _Orthant(**vars(node)) if is_box(node) else node, penalty, is_leaf=is_box
    )


def has_free(penalty: Penalty) -> bool | None:
    """Whether some coefficient may have no penalty, or `None` if traced weights decide that."""
    weights = [getattr(term, "weight", 0) for term, _ in _terms(penalty)]
    known = [weight for weight in weights if inputs.is_readable(weight)]
    if any(np.all(np.asarray(weight)) for weight in known):
        return False
    return True if len(known) == len(weights) else None


def as_blocks(penalty: Penalty, shape: tuple[int, ...], dtype: np.dtype) -> BlockPenalty:
    """The penalty on coefficients of this `shape`."""
    x, zero = jnp.zeros(shape, dtype), jnp.zeros((), dtype)

    def by_coefficient(name: str, value: Array) -> Array:
        value = inputs.spread(name, value, x)
        return flatten(jnp.broadcast_to(value, shape)) if value.ndim else value

    blocks = BlockPenalty(zero, zero, False, None, None)
    for term, factor in _terms(penalty):
        factor = jnp.asarray(factor, dtype)
        match term:
            case separable.L1():
                blocks = blocks.replace(lam=factor * by_coefficient("weight", term.weight))
            case separable.SquaredL2():
                blocks = blocks.replace(l2=factor * by_coefficient("weight", term.weight))
            case _Orthant():
                blocks = blocks.replace(positive=True)
            case separable.Box():
                lower, upper = map(by_coefficient, ("lower", "upper"), (term.lower, term.upper))
                if (box := blocks.box) is not None:
                    lower, upper = jnp.maximum(lower, box.lower), jnp.minimum(upper, box.upper)
                blocks = blocks.replace(box=separable.Box(lower, upper))
            case groups.GroupLasso():
                blocks = blocks.replace(groups=_groups(term, factor, x))
            case nonconvex.Folded():
                lam, gamma = map(by_coefficient, ("weight", "gamma"), (term.weight, term.gamma))
                blocks = FoldedPenalty(lam, zero, False, None, None, type(term), gamma)
    return blocks


def flatten(x: Array) -> Array:
    """Coefficients of shape (columns,) or (columns, outputs), in the engine's order."""
    return x.T.ravel()


def unflatten(x: Array, shape: tuple[int, ...]) -> Array:
    """The reverse."""
    return x.reshape(shape[::-1]).T


def _terms(penalty: Penalty, factor: Scalar = 1.0) -> Iterator[tuple[Penalty, Scalar]]:
    """The simplest penalties that add up to this one, each with its factor."""
    match penalty:
        case Zero():
            parts: tuple[Penalty, ...] = ()
        case separable.ElasticNet():
            parts = penalty.lasso, penalty.ridge
        case groups.SparseGroupLasso():
            parts = penalty.lasso, penalty.grouped
        case separable.Constrained():
            parts = penalty.penalty, penalty.box
        case rules.Scaled() if not penalty.nonconvex:
            parts, factor = (penalty.penalty,), factor * penalty.factor
        case _:
            yield penalty, factor
            return
    for part in parts:
        yield from _terms(part, factor)


def _groups(penalty: groups.GroupLasso, factor: Array, x: Array) -> Groups:
    sums = jax.eval_shape(penalty.gather, x)
    weights = factor * jnp.broadcast_to(penalty.weights_like(sums), sums.shape).ravel()
    if isinstance(penalty, groups.AxisGroups) and x.ndim == 2 and penalty.axis in ((1,), (-1,)):
        return Groups(weights, None)
    numbers = jnp.arange(weights.size, dtype=np.int32).reshape(sums.shape)
    labels = jnp.broadcast_to(penalty.scatter(numbers, x), x.shape)
    return Groups(weights, flatten(labels).reshape(-1, len(x)))
