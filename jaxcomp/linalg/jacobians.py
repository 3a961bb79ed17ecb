"""Products with the Jacobian of ∇f or of a prox, by the best means that the function allows."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcomp.core import tree
from jaxcomp.core.tree import PyTree

Product = Callable[[PyTree], PyTree]


def _can_trace(function: Callable[..., Any], *example: PyTree) -> bool:
    try:
        jax.eval_shape(function, *example)
    except (TypeError, ValueError, NotImplementedError, AssertionError):
        return False
    return True


def has_forward_mode(function: Product, x: PyTree) -> bool:
    """Whether Jacobian products can be evaluated, a batch at a time.

    The tangent of a `custom_vjp` can be traced, but not batched or run.
    """

    def batch(x: PyTree) -> PyTree:
        tangents = jax.tree.map(lambda leaf: leaf[None], x)
        return jax.vmap(lambda v: jax.jvp(function, (x,), (v,))[1])(tangents)

    return _can_trace(batch, x)


def has_reverse_mode(function: Product, x: PyTree) -> bool:
    """Whether the transpose of the Jacobian can be applied."""

    def pull_back(x: PyTree) -> PyTree:
        value, pullback = jax.vjp(function, x)
        return pullback(value)

    return _can_trace(pull_back, x)


def difference(function: Product, x: PyTree, v: PyTree) -> PyTree:
    """The derivative along `v` by a central difference, which has two thirds of the digits."""
    peak = tree.max_abs(v)
    v = tree.scale(1 / jnp.where(peak > 0, peak, 1), v)
    sizes = jax.tree.map(jnp.abs, (x, v))
    # The size of the coordinates that `v` moves, unless they are all but zero.
    size = jnp.maximum(tree.inner(*sizes) / tree.inner(v, v), tree.max_abs(x) / 1e4)
    h = tree.epsilon(x) ** (1 / 3) * jnp.where(size > 0, size, 1)
    sides = jax.lax.map(lambda h: function(tree.add_scaled(x, h, v)), jnp.stack([h, -h]))
    return tree.scale(peak / (2 * h), jax.tree.map(lambda pair: pair[0] - pair[1], sides))


def linearize_symmetric(function: Product, x: PyTree) -> tuple[PyTree, Product, bool]:
    """function(x), products with its symmetric Jacobian, and whether they can be batched.

    Symmetry lets reverse mode stand in for forward mode, as behind `odeint` or a `custom_vjp`.
    """
    if has_forward_mode(function, x):
        return *jax.linearize(function, x), True
    if not has_reverse_mode(function, x):
        return function(x), lambda v: difference(function, x, v), False
    value, pullback = jax.vjp(function, x)
    return value, lambda v: tree.conj(pullback(tree.conj(v))[0]), False
