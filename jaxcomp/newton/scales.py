"""The scale that f's Hessian gives each variable."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomp.core import control, tree
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import PyTree
from jaxcomp.linalg.jacobians import Product
from jaxcomp.newton.hessian import Hessian

_LEAST_PROBES, _MOST_PROBES = 3, 32
_MAX_ROUNDS = 8  # of equilibration. Each at least halves the exponent of the worst scale.


class Scales(Struct):
    """The variables' own units.

    Attributes:
        diagonal: D, positive and shaped like x, such that D^-½·H·D^-½ has entries of about 1.
        sizes: the size of each variable, or if that is more, the change in it that has as much
            effect on its gradient as the other variables have. A zero so gets a size too.
        products: the Hessian products that measuring took.
    """

    diagonal: PyTree
    sizes: PyTree
    products: Array


def measure_scales(H: Hessian, guess: PyTree, work: Array) -> Scales:
    """The scales, with `guess` for the diagonal wherever f shows no curvature.

    The more `work` a solve has done, in gradients and products, the more probes it can afford.
    """
    if H.matrix is not None:
        return _read_scales(H.matrix, H.x, guess)
    probes = jnp.clip(work // 64, _LEAST_PROBES, _MOST_PROBES)
    diagonal, products = _equilibrate(H.times, H.x, guess, probes, seed=work)
    pull = tree.divide(H.times(tree.multiply(_signs(H.x, work), H.x)), diagonal)
    sizes = jax.tree.map(lambda x, pull: jnp.maximum(abs(x), abs(pull)), H.x, pull)
    return Scales(diagonal, sizes, products + 1)


def _read_scales(matrix: Array, x: PyTree, guess: PyTree) -> Scales:
    """The diagonal, raised where H is indefinite until no scaled entry is above 1."""
    H, (flat, restore) = abs(matrix), tree.ravel(x)

    def largest_in_row(D: Array) -> Array:
        return jnp.max(H * jnp.where(D > 0, lax.rsqrt(D), 0)[None], axis=1)

    D = jnp.diagonal(H)
    D = jnp.sqrt(D) * largest_in_row(D)
    pull = jnp.sum(H * abs(flat)[None], axis=1) / jnp.where(D > 0, D, jnp.inf)
    diagonal = jax.tree.map(lambda new, old: _usable(abs(new), old), restore(D), guess)
    sizes = jax.tree.map(jnp.abs, restore(jnp.maximum(abs(flat), pull)))
    return Scales(diagonal, sizes, jnp.int32(flat.size))


def _equilibrate(
    times: Product, x: PyTree, guess: PyTree, probes: Array, seed: Array
) -> tuple[PyTree, Array]:
    """Sinkhorn's iteration on the norms of H's rows, which random products estimate.

    Noise in a metric would spoil a well-scaled problem, so only what exceeds the noise counts.
    """

    def one_round(carry: tuple[PyTree, Array, Array, Array]) -> tuple[PyTree, Array, Array, Array]:
        D, products, rounds, _ = carry
        count = jnp.maximum(probes, jnp.where(rounds > 0, 8, 1))
        root, k = jax.tree.map(lax.rsqrt, D), count.astype(tree.real_dtype(x))

        def add_probe(carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
            index, rows = carry
            image = times(tree.multiply(_signs(x, seed + index + 1), root))
            return index + 1, jax.tree.map(
                lambda row, w, r: row + abs(w) * r / k, rows, image, root
            )

        first = (products, tree.zeros_like(D))
        end, rows = control.while_loop(lambda now: now[0] < products + count, add_probe, first)
        logs = jax.tree.map(lambda row: jnp.log(jnp.where(row > 0, row, 1)), rows)
        seen = tree.total(jax.tree.map(lambda row: (row > 0).astype(row.dtype), rows))
        typical, noise = tree.total(logs) / jnp.maximum(seen, 1), 3 * lax.rsqrt(k)
        logs = jax.tree.map(lambda log, row: jnp.where(row > 0, log - typical, 0), logs, rows)

        def rescale(d: Array, log: Array) -> Array:
            return _usable(d * jnp.exp(typical + log - jnp.clip(log, -noise, noise)), d)

        # A few products can all be small by chance, but not all large.
        even = jax.tree.map(lambda log: (log < noise + 2) & (log > -noise - 12 / k), logs)
        return jax.tree.map(rescale, D, logs), end, rounds + 1, ~tree.all_true(even)

    first = (guess, jnp.int32(0), jnp.int32(0), jnp.asarray(True))
    return control.while_loop(
        lambda now: now[3] & (now[2] < _MAX_ROUNDS), one_round, control.vary_like(first, x)
    )[:2]


def _signs(x: PyTree, seed: Array) -> PyTree:
    """Irregular numbers of modulus one, shaped like `x`."""

    def sign(noise: Array, leaf: Array) -> Array:
        if jnp.iscomplexobj(leaf):
            return jnp.zeros_like(leaf) + jnp.exp(2j * jnp.pi * noise)
        return jnp.zeros_like(leaf) + jnp.sign(noise - 0.500001)

    return jax.tree.map(sign, tree.scatter_pattern(x, seed), x)


def _usable(new: Array, old: Array) -> Array:
    """`new`, where it and its reciprocal are well within the dtype's range."""
    limit = float(jnp.finfo(new.dtype).max) ** 0.85
    return jnp.where((new > 1 / limit) & (new < limit), new, old)
