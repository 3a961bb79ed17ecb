"""f's Hessian at a point: its products, and the scale that it gives each variable."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomp.core import control, tree
from jaxcomp.core.problem import Problem
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import PyTree
from jaxcomp.linalg import jacobians
from jaxcomp.linalg.jacobians import Product

# Up to this many real variables the Hessian is formed. Its eigenvalues then cost under 1 ms.
_DENSE = 64
_COLUMNS = 16  # that are formed at once, each with its own copy of f's intermediate arrays
_LEAST_PROBES, _MOST_PROBES = 3, 32
_POWERS = 6  # steps of the power method, to find a dominant direction
_MAX_ROUNDS = 8  # of equilibration. Each at least halves the exponent of the worst scale.


def is_dense(problem: Problem, x: PyTree) -> bool:
    """Whether the Hessian is formed. Forming it would gather what is sharded."""
    return 0 < tree.real_size(x) <= _DENSE and not control.is_sharded((x, problem))


class Scales(Struct):
    """The variables' own units.

    Attributes:
        diagonal: D, positive and shaped like x, such that D^-½·H·D^-½ has entries of about 1.
        bulk: the same for H less its dominant direction, if it has one. Uncentred columns give it
            one, which hides their spreads from D and costs conjugate gradients a single step.
        sizes: the size of each variable, or if that is more, the change in it that has as much
            effect on its gradient as the other variables have. A zero so gets a size too.
        products: the Hessian products that measuring took.
    """

    diagonal: PyTree
    bulk: PyTree
    sizes: PyTree
    products: Array


@dataclasses.dataclass(frozen=True)
class Hessian:
    """∇f and ∇²f at `x`.

    Attributes:
        matrix: ∇²f in the coordinates of `tree.ravel`, for few variables.
        batched: whether `times` can be vmapped.
    """

    x: PyTree
    gradient: PyTree
    times: Product
    matrix: Array | None
    batched: bool

    @staticmethod
    def at(problem: Problem, x: PyTree) -> "Hessian":
        """For one gradient, and with few variables one product for each."""
        gradient, product, batched = jacobians.linearize_symmetric(
            lambda x: problem.evaluate(x).grad, x
        )

        def times(v: PyTree) -> PyTree:
            # Infinite curvature, as of |x|^1.5 at zero, must not spoil the other coordinates.
            image = product(control.vary_like(v, x))
            return jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), image)

        if not is_dense(problem, x):
            return Hessian(x, gradient, times, None, batched)
        matrix = as_matrix(times, x, _COLUMNS if batched else None)
        return Hessian(x, gradient, times, matrix, batched)

    def scales(self, guess: PyTree, work: Array) -> Scales:
        """The scales, with `guess` for the diagonal wherever f shows no curvature.

        The more `work` a solve has done, in gradients and products, the more probes it can afford.
        """
        if self.matrix is not None:
            return _read_scales(self.matrix, self.x, guess)
        probes = jnp.clip(work // 64, _LEAST_PROBES, _MOST_PROBES)
        return _probe_scales(self.times, self.x, guess, probes, seed=work)


def as_matrix(times: Product, x: PyTree, batch: int | None) -> Array:
    """The matrix of a symmetric operator on trees like `x`, formed `batch` columns at a time."""
    flat, restore = tree.ravel(x)
    n = flat.size

    def column(unit: Array) -> Array:
        return tree.ravel(times(restore(unit)))[0]

    # Equal batches compile once.
    count = n if batch is None else -(-n // batch)
    units = jnp.eye(count * -(-n // count), n, dtype=flat.dtype)
    if batch is None:
        return lax.map(column, units)
    return lax.map(jax.vmap(column), units.reshape(count, -1, n)).reshape(-1, n)[:n]


def _read_scales(matrix: Array, x: PyTree, guess: PyTree) -> Scales:
    """The diagonal, raised where H is indefinite until no scaled entry is above 1."""
    H, (flat, restore) = abs(matrix), tree.ravel(x)

    def largest_in_row(D: Array) -> Array:
        return jnp.max(H * jnp.where(D > 0, lax.rsqrt(D), 0)[None], axis=1)

    D = jnp.diagonal(H)
    D = jnp.where(D > 0, D, largest_in_row(D) ** 2)
    D = jnp.sqrt(D) * largest_in_row(D)
    pull = jnp.sum(H * abs(flat)[None], axis=1) / jnp.where(D > 0, D, jnp.inf)
    diagonal = jax.tree.map(lambda new, old: _usable(abs(new), old), restore(D), guess)
    sizes = jax.tree.map(jnp.abs, restore(jnp.maximum(abs(flat), pull)))
    return Scales(diagonal, diagonal, sizes, jnp.int32(flat.size))


def _probe_scales(times: Product, x: PyTree, guess: PyTree, probes: Array, seed: Array) -> Scales:
    """From random products: first the diagonal, then the bulk if it differs and may be afforded."""

    def measure(carry: tuple[Scales, PyTree, Array]) -> tuple[Scales, PyTree, Array]:
        scales, top, phase = carry

        def deflated(v: PyTree) -> PyTree:
            return tree.add_scaled(times(v), -tree.inner(top, v), top)

        D, count = _equilibrate(deflated, x, scales.diagonal, probes, seed + scales.products)
        root = jax.tree.map(jnp.sqrt, D)

        def dominant() -> tuple[PyTree, Array]:
            """u such that H − u·uᵀ lacks the top eigenvalue, and whether that dominates."""

            def power(pair: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
                v = tree.divide(pair[1], D)
                v = tree.scale(1 / tree.norm(tree.multiply(v, root)), v)
                return v, times(v)

            v, image = control.repeat(_POWERS, power, (x, tree.multiply(_signs(x, seed), root)))
            top = tree.scale(lax.rsqrt(tree.inner(v, image)), image)
            return top, tree.norm(tree.divide(top, root)) ** 4 > tree.real_size(x) / 4

        wanted = (phase == 0) & (probes > _LEAST_PROBES)
        top, again = control.when(wanted, dominant, (top, jnp.asarray(False)))
        diagonal = tree.where(phase == 0, D, scales.diagonal)
        products = scales.products + count + _POWERS * jnp.int32(wanted)
        return (
            scales.replace(diagonal=diagonal, bulk=D, products=products),
            top,
            2 - jnp.int32(again),
        )

    first = (Scales(guess, guess, None, jnp.int32(1)), tree.zeros_like(x), jnp.int32(0))
    scales = control.while_loop(lambda now: now[2] < 2, measure, first)[0]
    pull = tree.divide(times(tree.multiply(_signs(x, seed), x)), scales.diagonal)
    return scales.replace(sizes=jax.tree.map(lambda x, p: jnp.maximum(abs(x), abs(p)), x, pull))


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
            # A few products can all be small by chance, but not all large.
            clear = (log > noise) | (log < -noise - 6 / k)
            return _usable(
                d * jnp.exp(typical + jnp.where(clear, log - jnp.sign(log) * noise, 0)), d
            )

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
