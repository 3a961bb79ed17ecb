"""Least squares on the columns that have no penalty."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomp.core import control, tree
from jaxcomp.linear_model.model.base import Quadratic


def fit(model: Quadratic, free: Array) -> tuple[Array, Array]:
    """Nearly the best coefficients on the `free` columns alone, and the pairs of products spent."""
    if not model.penalty.positive:
        return _least_squares(model, free)

    def without_negatives(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        z, products, kept = carry
        kept &= z >= 0
        z, more = _least_squares(model, kept)
        return z, products + more, kept

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[1] == 0) | jnp.any(carry[0] < 0)

    first = control.vary_like((jnp.zeros_like(model.norms), jnp.int32(0), free), model)
    return control.while_loop(unfinished, without_negatives, first)[:2]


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
        curvature = tree.inner(image, image) + l2 * tree.inner(p, p)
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
