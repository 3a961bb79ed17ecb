"""f plus rows, as functions of one vector u that holds x and the rows' extra unknowns."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxcomp.core import control, inputs, tree
from jaxcomp.core.penalty import Composed, Sum
from jaxcomp.core.problem import Problem, shaped_like
from jaxcomp.core.struct import Struct, static
from jaxcomp.core.tree import PyTree
from jaxcomp.linalg import jacobians
from jaxcomp.linalg.matrices import Banded, Dense, Map, Matrix, combs
from jaxcomp.polyhedral import rows
from jaxcomp.polyhedral.rows import Rows
from jaxcomp.staging import dependence

_WIDEST = 16  # band that is worth keeping as one
_COLUMNS = 16  # that are read at once, each with its own copy of f's intermediate arrays


@dataclasses.dataclass(frozen=True, eq=False)
class Bands:
    """Where the entries are.

    Attributes:
        reach: how far from the diagonal the Hessian has any.
        first, run: each row's first column, and the most columns that a row spans.
    """

    reach: int
    first: np.ndarray
    run: int


class Programme(Struct):
    """A problem whose penalty has rows.

    Attributes:
        unpack: from u to x and the extra unknowns.
        is_quadratic: whether the trace shows that f is.
        bands: `None` if the matrices are dense.
    """

    problem: Problem
    unpack: Callable[[Array], tuple[PyTree, PyTree]] = static()
    is_quadratic: bool = static(default=False)
    bands: Bands | None = static(default=None)

    @staticmethod
    def of(problem: Problem, x: PyTree) -> tuple["Programme", Array]:
        """The programme with dense matrices, and u for this x."""
        u, unpack = ravel_pytree((x, _describe(problem, _images(problem, x), None).extra))
        programme = Programme(problem, unpack)
        is_quadratic = dependence.degree(programme.smooth, u) <= 2
        return programme.replace(is_quadratic=is_quadratic), u

    def in_bands(self, u: Array) -> "Programme":
        """The same with banded matrices, if the trace shows narrow ones."""
        first, last = dependence.reach(lambda u: self.rows(u).z, u)
        run = int(np.max(last - first, initial=0)) + 1
        lowest, highest = dependence.reach(lambda u: self.evaluate(u)[1], u)
        places = np.arange(u.size)
        reach = int(np.max([places - lowest, highest - places], initial=0))
        is_narrow = max(run - 1, reach) <= _WIDEST
        return self.replace(bands=Bands(reach, first, run)) if is_narrow else self

    def images(self, x: PyTree) -> list[PyTree]:
        """Each term's K·x."""
        return _images(self.problem, x)

    def rows(self, u: Array) -> Rows:
        """Ψ at u."""
        x, extra = self.unpack(u)
        return self.rows_at(self.images(x), extra)

    def rows_at(self, images: list[PyTree], extra: PyTree) -> Rows:
        """Ψ, from each term's K·x."""
        return _describe(self.problem, images, extra)

    def smooth(self, u: Array) -> Array:
        """f, with the penalty's quadratic part."""
        return self.problem.smooth(self.unpack(u)[0]) + self.rows(u).smooth

    def evaluate(self, u: Array) -> tuple[Array, Array]:
        """That, and its gradient."""
        with self.problem.products():
            return jax.value_and_grad(self.smooth)(control.vary_like(u, self.problem))

    def hessian(self, u: Array) -> Matrix:
        """Its Hessian. A quadratic's is read at zero, so members that share it read it once."""
        u = control.vary_like(_origin(u) if self.is_quadratic else u, self.problem)
        _, times, can_batch = jacobians.linearize_symmetric(lambda u: self.evaluate(u)[1], u)
        if self.bands is None:
            H: Matrix = Dense(_products(times, u.size, u, can_batch))
        else:
            reach = self.bands.reach
            images = _products(times, 2 * reach + 1, u, can_batch)
            H = Banded.read(images, np.arange(u.size) - reach, u.size)
        # Infinite curvature, as of |x|^1.5 at zero, must not spoil the other coordinates.
        return H if self.is_quadratic else H.map(lambda a: jnp.where(jnp.isfinite(a), a, 0))

    def products(self, u: Array) -> int:
        """The products that reading it takes."""
        return u.size if self.bands is None else 2 * self.bands.reach + 1

    def linear_rows(self, u: Array) -> tuple[Matrix, Rows]:
        """The rows' matrix, and the rows at zero."""
        u = control.vary_like(_origin(u), self.problem)
        times = jax.linearize(lambda u: self.rows(u).z, u)[1]
        if self.bands is None:
            first, last = dependence.reach(lambda u: self.rows(u).z, u)
            coupled = tuple(np.flatnonzero(first < last).tolist())
            return Dense(_products(times, u.size, u, True).T, coupled), self.rows(u)
        images = _products(times, self.bands.run, u, True)
        return Banded.read(images, self.bands.first, u.size), self.rows(u)

    def sharpened(self, u: Array, y: Array, X: Array, length: Array) -> Array:
        """A solution u with the exact zeros and bounds of the term that has no K.

        It is a fixed point of that term's prox. The step goes a hundredth of u's `length`, in the
        units X, which is far beyond u's rounding and adds none.
        """
        own = terms_of(self.problem)[0]
        if own.function is not None:
            return u
        x, extra = self.unpack(u)
        pull, units = self.multipliers(u, y)[0], self.unpack(X)[0]
        metric = own.penalty.coarsen(jax.tree.map(lambda unit: unit**-2, units))
        step = jax.tree.map(jnp.reciprocal, metric)
        pull = tree.multiply(pull, inputs.spread("step", step, x))
        share = length / 100 / tree.max_abs(tree.divide(pull, units))
        share = jnp.where(
            (share > 0) & (share < tree.epsilon(u) ** -3), share, tree.epsilon(u) ** 2
        )
        step, pull = tree.scale(share, (step, pull))
        return ravel_pytree((shaped_like(x, own.penalty.prox(tree.add(x, pull), step)), extra))[0]

    def projected(self, u: Array) -> Array:
        """u, moved into the domain of that term, where f may be evaluated."""
        own = terms_of(self.problem)[0]
        if own.function is not None:
            return u
        x, extra = self.unpack(u)
        inside = shaped_like(x, own.penalty.prox(x, jnp.asarray(tree.epsilon(u) ** 2, u.dtype)))
        return ravel_pytree((inside, extra))[0]

    def multipliers(self, u: Array, y: Array) -> list[PyTree]:
        """For each term, the subgradient that the rows' multipliers y stand for."""
        x, extra = self.unpack(u)

        def lagrangian(images: list[PyTree]) -> Array:
            at = self.rows_at(images, extra)
            return at.smooth + jnp.sum(y * at.z)

        return jax.grad(lagrangian)(control.vary_like(self.images(x), y))

    def by_row(self, u: Array, multipliers: list[PyTree]) -> Array:
        """The reverse, up to the rows' intervals. It is exact for bounds and L1 norms."""
        x, extra = self.unpack(u)
        images, multipliers = control.vary_like((self.images(x), multipliers))
        return jax.jvp(lambda images: self.rows_at(images, extra).z, (images,), (multipliers,))[1]


def terms_of(problem: Problem) -> tuple[Composed, ...]:
    """A penalty that is no `Sum` is one term without a K."""
    penalty = problem.penalty
    return penalty.terms if isinstance(penalty, Sum) else (Composed(penalty, None, ()),)


def _images(problem: Problem, x: PyTree) -> list[PyTree]:
    return [term.apply(x) for term in terms_of(problem)]


def _describe(problem: Problem, images: list[PyTree], extra: Any) -> Rows:
    return rows.describe_all([term.penalty for term in terms_of(problem)], images, extra, images)


def _origin(u: Array) -> Array:
    return jnp.zeros(u.shape, u.dtype)


def _products(times: Map, count: int, u: Array, can_batch: bool) -> Array:
    """Products with `count` vectors, each of which is 1 in every `count`-th place."""
    vectors = control.vary_like(combs(count, u), u)
    if not can_batch:
        return lax.map(times, vectors)
    if count <= _COLUMNS:
        return jax.vmap(times)(vectors)
    # Equal batches compile once.
    padded = jnp.pad(vectors, ((0, -count % _COLUMNS), (0, 0))).reshape(-1, _COLUMNS, u.size)
    return lax.collapse(lax.map(jax.vmap(times), padded), 0, 2)[:count]
