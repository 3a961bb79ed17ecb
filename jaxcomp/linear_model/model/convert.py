"""From a penalty of `jaxcomp.prox` to the engine's form of it."""

from collections.abc import Iterator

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


def has_blocks(penalty: Penalty) -> bool:
    """Whether `as_blocks` takes it. Ask before tracing, which hides a box's bounds."""

    def is_known(term: Penalty) -> bool:
        match term:
            case separable.SquaredL2():
                return jnp.ndim(term.weight) == 0
            case separable.Box():
                return _is_orthant(term)
        return isinstance(term, separable.L1 | groups.GroupLasso | nonconvex.Folded)

    return all(is_known(term) for term, _ in _terms(penalty))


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

    blocks = BlockPenalty(zero, zero, False, None)
    for term, factor in _terms(penalty):
        factor = jnp.asarray(factor, dtype)
        match term:
            case separable.L1():
                blocks = blocks.replace(lam=factor * by_coefficient("weight", term.weight))
            case separable.SquaredL2():
                blocks = blocks.replace(l2=factor * by_coefficient("weight", term.weight))
            case separable.Box():
                blocks = blocks.replace(positive=True)
            case groups.GroupLasso():
                blocks = blocks.replace(groups=_groups(term, factor, x))
            case nonconvex.Folded():
                lam, gamma = map(by_coefficient, ("weight", "gamma"), (term.weight, term.gamma))
                blocks = FoldedPenalty(lam, zero, False, None, type(term), gamma)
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


def _is_orthant(box: separable.Box) -> bool:
    if not all(map(inputs.is_readable, (box.lower, box.upper))):
        return False
    return bool(np.all(np.asarray(box.lower) == 0) and np.all(np.asarray(box.upper) == np.inf))


def _groups(penalty: groups.GroupLasso, factor: Array, x: Array) -> Groups:
    sums = jax.eval_shape(penalty.gather, x)
    weights = factor * jnp.broadcast_to(penalty.weights_like(sums), sums.shape).ravel()
    if isinstance(penalty, groups.AxisGroups) and x.ndim == 2 and penalty.axis in ((1,), (-1,)):
        return Groups(weights, None)
    numbers = jnp.arange(weights.size, dtype=np.int32).reshape(sums.shape)
    labels = jnp.broadcast_to(penalty.scatter(numbers, x), x.shape)
    return Groups(weights, flatten(labels).reshape(-1, len(x)))
