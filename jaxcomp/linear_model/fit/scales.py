"""The multiples of a penalty that make a path."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, tree
from jaxcomp.core.penalty import Penalty, Sum
from jaxcomp.implicit.rule import frozen
from jaxcomp.linear_model.model.convert import unflatten
from jaxcomp.linear_model.model.penalty import BlockPenalty
from jaxcomp.prox import nonconvex, rules, separable

# As in glmnet, a path for a ridge term alone starts where an L1 term of this share would.
_RIDGE_SHARE = 1e-3


def scaled(penalty: Penalty, factor: Array) -> Penalty:
    """The penalty at a point of a path. MCP and SCAD keep their gamma, as is usual."""
    if isinstance(penalty, nonconvex.Folded):
        return penalty.replace(weight=jax.tree.map(lambda w: _times(w, factor), penalty.weight))
    if isinstance(penalty, separable.Constrained):
        return penalty.replace(penalty=scaled(penalty.penalty, factor))
    if isinstance(penalty, Sum):
        return Sum(tuple(t.replace(penalty=scaled(t.penalty, factor)) for t in penalty.terms))
    return rules.Scaled(penalty, factor)


def barred(penalty: BlockPenalty, free: Array, shape: tuple[int, ...]) -> Penalty:
    """The limit of a growing scale: all but the `free` coefficients are as near zero as may be."""
    nearest = penalty.clipped(jnp.zeros(free.shape, penalty.lam.dtype))
    bounds = penalty.bounds or separable.Box(-jnp.inf, jnp.inf)
    return jax.tree.map(lambda v: unflatten(jnp.where(free, v, nearest), shape), bounds)


def largest(penalty: BlockPenalty, free: Array, c: Array) -> Array:
    """The least multiple of the penalty that holds all but the `free` coefficients at zero.

    That is the largest ⟨c, d⟩ / Ψ(d), which Dinkelbach's iteration climbs to in a few steps.
    """
    kinks = BlockPenalty(penalty.lam, 0 * penalty.l2, penalty.positive, penalty.groups, None)
    held = jnp.where(free, 0, c)
    if (box := penalty.box) is not None:  # Only a pull towards a bound beyond zero counts.
        held = jnp.where(jnp.where(c > 0, box.upper, -box.lower) > 0, held, 0)

    def ratio(kinks: BlockPenalty, c: Array, d: Array) -> Array:
        cost = jnp.sum(kinks.replace(lam=jnp.where(d == 0, 0, kinks.lam)).terms(d))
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
    by_ridge = tree.max_abs(c / (_RIDGE_SHARE * jnp.where(penalty.l2 > 0, penalty.l2, jnp.inf)))
    return jnp.where(scale > 0, scale, jnp.where(by_ridge > 0, by_ridge, 1))


def _times(weight: Array, factor: Array) -> Array:
    """An infinite weight stays out of the product, where it would turn derivatives into NaN."""
    return jnp.where(jnp.isinf(weight), jnp.inf, jnp.where(jnp.isinf(weight), 0, weight) * factor)
