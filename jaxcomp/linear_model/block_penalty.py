"""Which penalties have working sets and a duality gap, and their weights in the engine's form."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomp.core import control, inputs, tree
from jaxcomp.core.penalty import Penalty, Sum, Zero
from jaxcomp.core.struct import Struct, static
from jaxcomp.implicit.rule import frozen
from jaxcomp.linear_model.groups import Groups
from jaxcomp.linear_model.model import Model
from jaxcomp.operators.base import Operator
from jaxcomp.prox import groups, nonconvex, rules, separable

M = TypeVar("M", bound=Model)

# As in glmnet, a path for a ridge term alone starts where an L1 term of this share would.
_RIDGE_SHARE = 1e-3


class BlockPenalty(Struct):
    """factor·(Σ l1ⱼ·|xⱼ| + (l2/2)·‖x‖² + `grouped`), with x ≥ 0 if `positive`.

    A `folded` penalty takes the place of the L1 term, which then holds its weights.
    """

    l1: separable.L1
    l2: separable.SquaredL2
    grouped: groups.GroupLasso | None
    factor: Array | float
    positive: bool = static()
    folded: nonconvex.Folded | None = None

    @staticmethod
    def of(penalty: Penalty) -> "BlockPenalty | None":
        """The same penalty in this form, if it has one."""
        nothing = BlockPenalty(separable.L1(0.0), separable.SquaredL2(0.0), None, 1.0, False)
        match penalty:
            case Zero():
                return nothing
            case separable.L1():
                return nothing.replace(l1=penalty)
            case separable.SquaredL2() if jnp.ndim(penalty.weight) == 0:
                return nothing.replace(l2=penalty)
            case separable.ElasticNet() if jnp.ndim(penalty.ridge.weight) == 0:
                return nothing.replace(l1=penalty.lasso, l2=penalty.ridge)
            case groups.GroupLasso():
                return nothing.replace(grouped=penalty)
            case groups.SparseGroupLasso():
                return nothing.replace(l1=penalty.lasso, grouped=penalty.grouped)
            case separable.Box() if _is_orthant(penalty):
                return nothing.replace(positive=True)
            case separable.Constrained() if _is_orthant(penalty.box):
                inner = BlockPenalty.of(penalty.penalty)
                return inner and inner.replace(positive=True)
            case nonconvex.Folded():
                return nothing.replace(l1=separable.L1(penalty.weight), folded=penalty)
            case rules.Scaled() if not penalty.nonconvex:
                inner = BlockPenalty.of(penalty.penalty)
                return inner and inner.replace(factor=inner.factor * penalty.factor)
        return None

    def has_free(self) -> bool:
        """Whether it is known already that some coefficient has no penalty."""
        weights = [
            self.l1.weight,
            self.l2.weight,
            0 if self.grouped is None else self.grouped.weight,
        ]
        return all(inputs.is_readable(w) and not np.all(np.asarray(w)) for w in weights)

    def on(self, A: Operator, norms: Array, shape: tuple[int, ...]) -> Model:
        """The penalty of a model whose coefficients have this `shape`."""
        x, factor = jnp.zeros(shape, norms.dtype), jnp.asarray(self.factor, norms.dtype)
        lam, l2 = (inputs.spread("weight", part.weight, x) for part in (self.l1, self.l2))
        lam = flatten(jnp.broadcast_to(lam, shape)) if lam.ndim else lam
        found = None if self.grouped is None else _groups(self.grouped, x)
        return times(Model(A, lam, l2, norms, self.positive, found), factor)


def flatten(x: Array) -> Array:
    """Coefficients of shape (columns,) or (columns, outputs), in the engine's order."""
    return x.T.ravel()


def unflatten(x: Array, shape: tuple[int, ...]) -> Array:
    """The reverse."""
    return x.reshape(shape[::-1]).T


def times(model: M, factor: Array) -> M:
    """The model with its penalty multiplied by a positive `factor`."""
    found = model.groups and model.groups.replace(weights=model.groups.weights * factor)
    return model.replace(lam=model.lam * factor, l2=model.l2 * factor, groups=found)


def scaled(penalty: Penalty, factor: Array) -> Penalty:
    """The penalty at a point of a path. MCP and SCAD keep their gamma, as is usual."""
    if isinstance(penalty, nonconvex.Folded):
        return penalty.replace(weight=jax.tree.map(lambda w: _times(w, factor), penalty.weight))
    if isinstance(penalty, Sum):
        return Sum(tuple(t.replace(penalty=scaled(t.penalty, factor)) for t in penalty.terms))
    return rules.Scaled(penalty, factor)


def free_coefficients(model: Model) -> Array:
    """Those that have no kink at zero."""
    weights = 0 if model.groups is None else model.groups.spread(model.groups.weights, model.norms)
    return (model.lam + weights == 0) & (model.norms > 0)


def largest_scale(model: Model, c: Array) -> Array:
    """The least multiple of the penalty that holds every coefficient at zero against `c`.

    That is the largest ⟨c, d⟩ / Ψ(d), which Dinkelbach's iteration climbs to in a few steps.
    """
    kinks, free = model.replace(l2=0 * model.l2), free_coefficients(model)
    held = jnp.where(free, 0, c)

    def ratio(kinks: Model, c: Array, d: Array) -> Array:
        lam = jnp.where(d == 0, 0, kinks.lam)
        cost = jnp.sum(kinks.replace(lam=lam).penalty(d))
        return tree.inner(c, d) / jnp.where(cost > 0, cost, jnp.inf)

    def climb(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        scale, best, _ = carry
        d = fixed.prox(pull, jnp.full_like(pull, scale))
        higher = ratio(fixed, pull, d) > scale
        return jnp.where(higher, ratio(fixed, pull, d), scale), jnp.where(higher, d, best), higher

    fixed, pull = frozen((kinks, held))
    least = jnp.asarray(jnp.finfo(c.dtype).tiny ** 0.5)
    first = control.vary_like((least, jnp.zeros_like(pull), jnp.asarray(True)), pull, fixed)
    d = control.while_loop(lambda carry: carry[2], climb, first)[1]
    scale = ratio(kinks, held, d) * (1 + 16 * tree.epsilon(c))
    by_ridge = tree.max_abs(c) / (_RIDGE_SHARE * jnp.where(model.l2 > 0, model.l2, jnp.inf))
    return jnp.where(scale > 0, scale, jnp.where(by_ridge > 0, by_ridge, 1))


def _times(weight: Array, factor: Array) -> Array:
    """An infinite weight stays out of the product, where it would turn derivatives into NaN."""
    return jnp.where(jnp.isinf(weight), jnp.inf, jnp.where(jnp.isinf(weight), 0, weight) * factor)


def _is_orthant(box: separable.Box) -> bool:
    if not all(map(inputs.is_readable, (box.lower, box.upper))):
        return False
    return bool(np.all(np.asarray(box.lower) == 0) and np.all(np.asarray(box.upper) == np.inf))


def _groups(penalty: groups.GroupLasso, x: Array) -> Groups:
    sums = jax.eval_shape(penalty.gather, x)
    weights = jnp.broadcast_to(penalty.weights_like(sums), sums.shape).ravel()
    if isinstance(penalty, groups.AxisGroups) and x.ndim == 2 and penalty.axis in ((1,), (-1,)):
        return Groups(weights, None)
    numbers = jnp.arange(weights.size, dtype=np.int32).reshape(sums.shape)
    labels = jnp.broadcast_to(penalty.scatter(numbers, x), x.shape)
    return Groups(weights, flatten(labels).reshape(-1, len(x)))
