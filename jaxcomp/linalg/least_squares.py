"""Least squares by conjugate gradients, whose error does not square the condition number."""

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, tree
from jaxcomp.core.tree import PyTree
from jaxcomp.linalg.jacobians import Product


def least_squares(forward: Product, adjoint: Product, b: PyTree, rank: Array) -> PyTree:
    """The x of least norm that minimises ‖forward(x) − b‖, or NaN; by Hestenes and Stiefel's CGLS.

    `rank` bounds both the rank and the squared Frobenius norm, as a count of unit columns does.
    """
    eps, s = tree.epsilon(b), adjoint(b)
    bb, ss = tree.inner(b, b), tree.inner(s, s)

    def is_solved(r: PyTree, ss: Array) -> Array:
        rr = tree.inner(r, r)
        return (rr <= eps**2 * bb) | (ss <= 4 * eps**2 * rank.astype(rr.dtype) * rr)

    def unfinished(carry: tuple[PyTree, ...]) -> Array:
        _, r, _, ss, steps = carry
        return ~is_solved(r, ss) & (steps // 100 <= rank) & jnp.isfinite(ss)

    def step(carry: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
        x, r, p, ss, steps = carry
        q = forward(p)
        alpha = ss / tree.inner(q, q)
        x, r = tree.add_scaled(x, alpha, p), tree.add_scaled(r, -alpha, q)
        s = adjoint(r)
        new = tree.inner(s, s)
        return x, r, tree.add_scaled(s, new / ss, p), new, steps + 1

    first: tuple[PyTree, ...] = (tree.zeros_like(s), b, s, ss, jnp.int32(0))
    x, r, _, ss, _ = control.while_loop(unfinished, step, first)
    return tree.scale(jnp.where(is_solved(r, ss), jnp.ones_like(ss), jnp.nan), x)
