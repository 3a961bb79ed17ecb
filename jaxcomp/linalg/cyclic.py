"""Cholesky's factorisation of a band matrix in log₂ n passes, by cyclic reduction.

In blocks as wide as the band, the matrix is tridiagonal. A pass eliminates every other block that
is left, which couples the rest at twice the stride. All passes have the same shapes.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxcomp.core import control


def factorise(bands: Array) -> Array:
    """For each block when it is eliminated: its inverse factor, and that times its two links."""
    n, width = len(bands), bands.shape[1] - 1
    identity = jnp.eye(1, width + 1, dtype=bands.dtype).repeat(-n % width, axis=0)
    rows = jnp.concatenate([bands, identity]).reshape(-1, width, width + 1)
    i, j = np.indices((width, width))
    diagonal = rows[:, np.minimum(i, j), abs(i - j)]
    after = jnp.where((j <= i)[None], rows[:, i, np.minimum(width + j - i, width)], 0)

    def eliminate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        stride, diagonal, after, factors = carry
        eye = jnp.broadcast_to(jnp.eye(width, dtype=bands.dtype), diagonal.shape)
        goes = _goes(len(rows), stride)[:, None, None]
        G = solve_triangular(jnp.linalg.cholesky(jnp.where(goes, diagonal, eye)), eye, lower=True)
        left, right = (
            jnp.where(goes, _times(G, link), 0) for link in (_moved(after, stride).mT, after)
        )
        diagonal -= _moved(_times(right.mT, right), stride) + _moved(_times(left.mT, left), -stride)
        factors = jnp.where(goes[None], jnp.stack([G, left, right]), factors)
        return 2 * stride, diagonal, -_moved(_times(left.mT, right), -stride), factors

    first: tuple[Array, ...] = jnp.int32(1), diagonal, after, jnp.stack([0 * after] * 3)
    return control.repeat(len(rows).bit_length(), eliminate, first)[3]


def solve(factors: Array, b: Array) -> Array:
    """The solution for the right-hand side `b`."""
    (G, left, right), (count, width) = factors, factors.shape[1:3]

    def down(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        stride, r = carry
        w = jnp.where(_goes(count, stride)[:, None, None], _times(G, r), 0)
        taken = _moved(_times(right.mT, w), stride) + _moved(_times(left.mT, w), -stride)
        return 2 * stride, r - taken

    def up(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        stride, x = carry[0] // 2, carry[1]
        rest = w - _times(left, _moved(x, stride)) - _times(right, _moved(x, -stride))
        return stride, jnp.where(_goes(count, stride)[:, None, None], _times(G.mT, rest), x)

    blocks = jnp.pad(b, (0, count * width - len(b))).reshape(count, width, 1)
    stride, r = control.repeat(count.bit_length(), down, (jnp.int32(1), blocks))
    w = _times(G, r)
    return control.repeat(count.bit_length(), up, (stride, 0 * r))[1].ravel()[: len(b)]


def _goes(count: int, stride: Array) -> Array:
    """The blocks that the pass with this stride eliminates."""
    return jnp.arange(1, count + 1, dtype=np.int32) % (2 * stride) == stride


def _moved(blocks: Array, stride: Array) -> Array:
    """blocks[i − stride], or zero beyond the ends."""
    source = jnp.arange(len(blocks), dtype=np.int32) - stride
    inside = (source >= 0) & (source < len(blocks))
    return jnp.where(inside[:, None, None], jnp.roll(blocks, stride, axis=0), 0)


def _times(a: Array, b: Array) -> Array:
    """Products of blocks that are too small for a matrix unit."""
    return jnp.sum(a[..., None] * b[:, None], axis=2)
