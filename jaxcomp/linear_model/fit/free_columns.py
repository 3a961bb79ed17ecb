"""Least squares on the columns that have no penalty."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomp.core import control, tree
from jaxcomp.linear_model.model.base import Quadratic


def fit(model: Quadratic, free: Array, x: Array, r: Array) -> tuple[Array, Array]:
    """Nearly the best change to the `free` columns of `x`, where the residual is `r`.

    Returns the new x, and the pairs of products spent. A coefficient that crosses a bound stays on
    it, and the others are fitted again.
    """
    if model.penalty.bounds is None:
        change, products = _least_squares(model.replace(b=r), free)
        return x + change, products
    Carry = tuple[Array, Array, Array, Array]

    def refit(carry: Carry) -> Carry:
        last, products, kept, _ = carry
        start = jnp.where(kept, x, last)
        change, more = _least_squares(model.replace(b=r - model.A.forward(start - x)), kept)
        inside = model.penalty.clipped(start + change)
        crossed = abs(start + change - inside) > 0
        return inside, products + more, kept & ~crossed, jnp.any(crossed & kept)

    first = control.vary_like((x, jnp.int32(0), free, jnp.asarray(True)), model)
    return control.while_loop(lambda carry: carry[3], refit, first)[:2]


def _least_squares(model: Quadratic, columns: Array) -> tuple[Array, Array]:
    """Conjugate gradients on columns of norm one. Stopping early leaves more to the solver."""
    A, l2, eps = model.A, model.penalty.l2, tree.epsilon(model.b)
    scales = jnp.where(columns, lax.rsqrt(model.norms**2 + l2), 0).astype(model.b.dtype)
    count, bb = jnp.sum(columns, dtype=np.int32), tree.inner(model.b, model.b)
    # A step for each column would do but for rounding. The bulk of b goes in the first steps, so
    # many columns need not be fitted to the end.
    limit = jnp.minimum(4 * count + 8, 200)

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        z, r, p, before, steps, _ = carry
        slope = scales * (A.adjoint(r) - tree.scale(l2, z))
        ss, rr = tree.inner(slope, slope), tree.inner(r, r)
        p = tree.add_scaled(scales * slope, ss / before, p)
        image = A.forward(p)
        curvature = tree.inner(image, image) + tree.inner(p, tree.scale(l2, p))
        # Beyond rounding, dependent columns would drift apart without bound.
        moves = (ss > 16 * eps**2 * count.astype(rr.dtype) * rr) & (rr > eps**2 * bb / 16)
        moves &= curvature > (16 * eps) ** 2 * tree.inner(*[model.norms * abs(p)] * 2)
        length = ss / curvature
        moved = tree.add_scaled(z, length, p), tree.add_scaled(r, -length, image)
        z, r = tree.where(moves, moved, (z, r))
        return z, r, p, ss, steps + 1, moves & (steps < limit)

    zero = jnp.zeros_like(scales)
    first: tuple[Array, ...] = (zero, model.b, zero, bb + jnp.inf, jnp.int32(0), jnp.asarray(True))
    z, *_, steps, _ = control.while_loop(
        lambda carry: carry[-1], step, control.vary_like(first, model)
    )
    return z, steps
