"""Limited-memory BFGS in the compact form of Byrd, Nocedal and Schnabel.

The form needs two passes over the stored vectors, where the two-loop recursion needs four small
ones for each pair. With the pairs as columns of S and Y, R the upper triangle of SᵀY, D its
diagonal, and γ the first guess at the inverse Hessian,

    H·r = γ·(r − Y·p) + S·R⁻ᵀ·(D·p + γ·Yᵀ(Y·p − r)),  where p = R⁻¹·Sᵀr.

All products are in the metric. A pair is stored as s/‖s‖ and y/(L‖s‖), so that no scale of x or of
φ makes them overflow.

H carries no derivative. That of an unrolled run then converges as a quasi-Newton iteration does;
taken through the pairs, it diverges on ill-conditioned problems.
"""

import functools
import operator

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomp.core import tree
from jaxcomp.core.metric import Metric
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import PyTree, matmul

# A pair whose s and y are nearer than this to a right angle would make H all but singular.
_MIN_COSINE = 1e-4


class Step(Struct):
    """A proximal gradient step h = T_L(x) − x, and its L. The gradient mapping is −L·h."""

    h: PyTree
    L: Array


class Memory(Struct):
    """A ring of pairs (s, y): a move, and the change that it caused in the gradient mapping.

    `correction` and `record` must alternate. The ring is written by one and read by the other, at
    opposite ends of a loop's body, because XLA copies an array that is read just after a write.

    Attributes:
        pairs: leaves of shape (size, 2, *leaf.shape), so that they are sharded as x is.
        slot: where the newest pair is.
        sy: ⟨s, y⟩ of the newest pair; 0 if it is unusable, and then its slot is written again.
        yy: ⟨y, y⟩ of the newest pair.
        shift: the weights of the previous and the present step h, whose difference is the newest y.
        gamma: γ; 0 while there is no usable pair.
        inverse: R⁻¹. An unused slot has a zero row and column, which removes it from H.
        gram: YᵀY.
        diagonal: D, each entry divided by the L that its pair was stored with.
        products: the products of the pairs with the previous step h.
    """

    pairs: PyTree
    slot: Array
    sy: Array
    yy: Array
    shift: Array
    gamma: Array
    inverse: Array
    gram: Array
    diagonal: Array
    products: Array

    @staticmethod
    def empty(x: PyTree, size: int) -> "Memory":
        """Room for `size` pairs shaped like `x`."""

        def zeros(*shape: int) -> Array:
            return jnp.zeros(shape, tree.real_dtype(x))

        def ring(leaf: Array) -> Array:
            return lax.broadcast(jnp.zeros_like(leaf), (size, 2))

        return Memory(
            pairs=jax.tree.map(ring, x),
            slot=jnp.int32(0),
            sy=zeros(),
            yy=zeros(),
            shift=zeros(2),
            gamma=zeros(),
            inverse=zeros(size, size),
            gram=zeros(size, size),
            diagonal=zeros(size),
            products=zeros(size, 2),
        )

    def record(
        self, metric: Metric, s: PyTree, length: Array, before: Step, after: Step, noise: Array
    ) -> "Memory":
        """The memory with a move `s` of norm `length`, which turned the step `before` into `after`.

        A pair is passed over if it shows no positive curvature above the `noise` in the steps.
        """
        s, length, before, after = lax.stop_gradient((s, length, before, after))
        unit = jnp.where(length > 0, 1 / length, 0)
        shift = unit * (before.L / after.L), unit
        s = tree.scale(unit, s)
        y = tree.sub(tree.scale(shift[0], before.h), tree.scale(shift[1], after.h))
        sy, yy = tree.inner(metric.apply(s), y), metric.squared_norm(y)
        usable = (sy > _MIN_COSINE * jnp.sqrt(yy)) & (yy > (unit * noise) ** 2)
        sy, yy = jnp.where(usable, sy, 0), jnp.where(usable, yy, 1)
        slot = jnp.where(self.sy > 0, self.slot + 1, self.slot)
        slot = jnp.where(slot < self.diagonal.size, slot, 0)

        def write(ring: Array, s: Array, y: Array) -> Array:
            first = lax.broadcasted_iota(jnp.int32, (2, *[1] * s.ndim), 0) == 0
            pair = jnp.where(first, s[None], y[None])  # unlike a stack, this fuses into the write
            return lax.dynamic_update_index_in_dim(
                ring, pair, slot, 0, allow_negative_indices=False
            )

        return self.replace(
            pairs=jax.tree.map(write, self.pairs, s, y),
            slot=slot,
            sy=sy,
            yy=yy,
            shift=jnp.stack(shift),
            gamma=jnp.where(usable, sy / yy / after.L, self.gamma),
        )

    def forget(self, condition: Array) -> "Memory":
        """A memory that acts as an empty one if the condition holds."""
        return self.replace(gamma=jnp.where(condition, 0, self.gamma))

    def correction(self, metric: Metric, step: Step) -> tuple[PyTree, "Memory"]:
        """The quasi-Newton step H·L·h minus h, and the memory with its small matrices updated."""
        h, L = step.h, step.L
        products = _products(self.pairs, metric.apply(h))
        new = jnp.arange(self.diagonal.size) == self.slot
        old, usable = ~new & (self.gamma > 0), self.sy > 0
        # The newest y is a difference of steps, so its products need no pass of their own.
        frozen = lax.stop_gradient(products)
        with_y = self.shift[0] * self.products - self.shift[1] * frozen
        with_y = jnp.where(old[:, None] & usable, with_y, 0)

        # Dropping the oldest pair drops its row and column of R⁻¹, and the newest adds a column.
        inverse = jnp.where(old[:, None] & old[None, :], self.inverse, 0)
        column = jnp.where(new, 1, -matmul(inverse, with_y[:, 0]))
        column = jnp.where(usable, column / self.sy, 0)
        inverse = jnp.where(new[None, :], column[:, None], inverse)
        row = jnp.where(new, self.yy, with_y[:, 1])
        gram = jnp.where(new[:, None], row[None, :], self.gram)
        gram = jnp.where(new[None, :], row[:, None], gram)
        diagonal = jnp.where(new, self.sy / L, self.diagonal)

        gamma = jnp.where(self.gamma > 0, self.gamma * L, 1)
        p = matmul(inverse, products[:, 0])
        q = L * diagonal * p + gamma * (matmul(gram, p) - products[:, 1])
        weights = jnp.stack([matmul(inverse.T, q), -gamma * p], axis=1)
        correction = tree.add_scaled(_combination(self.pairs, weights), gamma - 1, h)
        return correction, self.replace(
            inverse=inverse, gram=gram, diagonal=diagonal, products=frozen
        )


def _products(pairs: PyTree, v: PyTree) -> Array:
    """Re⟨·, v⟩ of every stored vector."""

    def of_leaf(ring: Array, leaf: Array) -> Array:
        # Over an explicitly sharded axis, JAX must be told where the sum goes.
        sharding = jax.typeof(leaf).sharding
        everywhere = sharding.update(spec=jax.P()) if any(sharding.spec) else None
        return jnp.tensordot(
            ring, leaf.conj(), leaf.ndim, precision=lax.Precision.HIGHEST, out_sharding=everywhere
        ).real

    return functools.reduce(operator.add, jax.tree.leaves(jax.tree.map(of_leaf, pairs, v)))


def _combination(pairs: PyTree, weights: Array) -> PyTree:
    """The weighted sum of the stored vectors."""

    def of_leaf(ring: Array) -> Array:
        return jnp.tensordot(weights.astype(ring.dtype), ring, 2, precision=lax.Precision.HIGHEST)

    return jax.tree.map(of_leaf, pairs)
