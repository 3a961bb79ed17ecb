"""Symmetric band matrices: read from products, factorised and solved in linear time.

Row i of `bands` holds the entries (i, i), (i, i + 1), … (i, i + width).
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomp.core import control, tree
from jaxcomp.core.struct import Struct
from jaxcomp.linalg import cyclic
from jaxcomp.linalg.jacobians import Product


def read(times: Product, like: Array, width: int) -> tuple[Array, Array]:
    """The bands of an operator on vectors, and whether they are all of it.

    Columns that are 2·width + 1 apart share no row, so one product reads them all.
    """
    n, period = len(like), 2 * width + 1
    index, probe = jnp.arange(n), tree.irregular(like, 0)
    combs = (index[None] % period == jnp.arange(period)[:, None]).astype(like.dtype)
    images = lax.map(times, jnp.concatenate([combs, probe[None]]))
    rows, error, size = [], images[-1], jnp.zeros_like(like)
    for offset in range(-width, width + 1):
        entries = jnp.take_along_axis(images, (index[None] + offset) % period, axis=0, mode="clip")[
            0
        ]
        entries = jnp.where((index + offset >= 0) & (index + offset < n), entries, 0)
        error, size = error - entries * jnp.roll(probe, -offset), size + abs(entries)
        rows.append(entries)
    is_all = jnp.all(abs(error) <= tree.epsilon(like) ** 0.5 * size)
    return jnp.stack(rows[width:], axis=1), is_all


class Factors(Struct):
    """A CPU eliminates `rows` in turn, and an accelerator `blocks` at once. The others are ones."""

    rows: Array
    blocks: Array

    @staticmethod
    def none(bands: Array) -> "Factors":
        """Ones in both."""
        shape = jax.eval_shape(cyclic.factorise, bands).shape
        return Factors(jnp.ones_like(bands), jnp.ones(shape, bands.dtype))

    def is_definite(self) -> Array:
        """Whether the matrix was positive definite."""
        return jnp.all(self.rows[:, 0] > 0) & tree.all_finite(self.blocks)


def factorise(bands: Array) -> Factors:
    """The factors of a positive definite matrix."""
    none = Factors.none(bands)
    return control.on_platform(
        lambda: none.replace(rows=_factorise_in_turn(bands)),
        lambda: none.replace(blocks=cyclic.factorise(bands)),
    )


def solve(factors: Factors, b: Array) -> Array:
    """The solution for the right-hand side `b`."""
    return control.on_platform(
        lambda: _solve_in_turn(factors.rows, b), lambda: cyclic.solve(factors.blocks, b)
    )


def _factorise_in_turn(bands: Array) -> Array:
    """L·P·Lᵀ, with each pivot followed by its column of L."""

    def eliminate(taken: Array, row: Array) -> tuple[Array, Array]:
        column = row - jnp.pad(taken[0], (0, 1))
        below = column[1:] / column[0]
        taken = jnp.pad(taken[1:, 1:], (0, 1)) + below[:, None] * column[None, 1:]
        return taken, jnp.concatenate([column[:1], below])

    none = jnp.zeros((bands.shape[1] - 1,) * 2, bands.dtype)
    return lax.scan(eliminate, control.vary_like(none, bands), bands)[1]


def _solve_in_turn(factors: Array, b: Array) -> Array:
    def forward(taken: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        w = row[1] - taken[0]
        return jnp.pad(taken[1:], (0, 1)) + row[0] * w, w

    def backward(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        x = row[1] - jnp.sum(row[0] * later)
        return jnp.concatenate([x[None], later[:-1]]), x

    below = factors[:, 1:]
    none = control.vary_like(jnp.zeros_like(below[0]), b)
    w = lax.scan(forward, none, (below, b))[1]
    return lax.scan(backward, none, (below, w / factors[:, 0]), reverse=True)[1]
