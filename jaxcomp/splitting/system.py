"""The matrix M = H + KᵀWK + δ·D behind every step, test and derivative, and how to invert it."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxcomp.core import control, tree
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import PyTree, matmul
from jaxcomp.linalg import banded, cg
from jaxcomp.linalg.jacobians import Product
from jaxcomp.newton import hessian
from jaxcomp.newton.hessian import Hessian
from jaxcomp.splitting.problem import Parts, Split, roots
from jaxcomp.splitting.units import mean_squares

_DENSE = 512  # Up to this many real variables M is formed. A factorisation then takes 2 ms.
_COLUMNS = 64  # that are formed at once
_WIDEST = 16  # band to look for
_FEW = 32  # rows in a term that the factors may leave out, each at the cost of a product


def is_factored(split: Split, x: PyTree) -> bool:
    """Whether M is small, or K's shape suggests that it is banded. Neither suits a sharded x."""
    fits = tree.real_size(x) <= _DENSE or _widths(split, x) is not None
    return fits and not control.is_sharded((x, split))


def _widths(split: Split, x: PyTree) -> list[int | None] | None:
    """Each term's likely bandwidth, or `None` if it has few rows. Differences lose that many."""
    images, (x, *others) = jax.eval_shape(split.apply, x), jax.tree.leaves(x)
    if others or jnp.iscomplexobj(x):
        return None
    widths: list[int | None] = []
    for part in images:
        z, rows = jax.tree.leaves(part)[0], sum(leaf.size for leaf in jax.tree.leaves(part))
        along_rows = z.ndim == x.ndim and z.shape[:-1] == x.shape[:-1]
        lost = x.shape[-1] - z.shape[-1] if along_rows else x.size - rows
        if not (0 <= lost <= _WIDEST or rows <= _FEW):
            return None
        widths.append(lost if 0 <= lost <= _WIDEST else None)
    return widths


@dataclasses.dataclass(frozen=True)
class Inverse:
    """An approximation to M⁻¹.

    Attributes:
        is_indefinite: whether M proved not to be positive definite.
        products: the products with H that it took.
    """

    times: Product
    is_indefinite: Array
    products: int


class Run(Struct):
    """A minimisation of ½⟨M·d, d⟩ + ⟨gradient, d⟩, which has fallen by `gain`.

    `energy` is the residual's product with its preconditioned self, as a share of the first.
    """

    d: PyTree
    residual: PyTree
    energy: Array
    gain: Array
    solved: Array
    is_indefinite: Array
    products: Array


@dataclasses.dataclass(frozen=True)
class System:
    """M, where W is at most the diagonal `rho`, and `damping` is δ."""

    split: Split
    H: Hessian
    W: Product
    rho: Parts
    D: PyTree
    damping: Array

    def coupling(self, d: PyTree) -> PyTree:
        """KᵀWK·d."""
        return self.split.adjoint(self.W(self.split.linear(d)), d)

    def times(self, d: PyTree) -> PyTree:
        """M·d."""
        both = tree.add(self.H.times(d), self.coupling(d))
        return tree.add_scaled(both, self.damping, tree.multiply(d, self.D))

    def inverse(self) -> Inverse:
        """By Cholesky's factors if M is small or banded, and otherwise by its diagonal."""
        x, factored = self.H.x, is_factored(self.split, self.H.x)
        if factored and tree.real_size(x) <= _DENSE:
            return self._dense()
        columns = mean_squares(
            lambda u: self.split.adjoint(tree.multiply(u, roots(self.rho)), x), self.split.apply(x)
        )
        diagonal = tree.add_scaled(columns, 1 + self.damping, self.D)
        if factored:
            return self._banded(tree.ravel(diagonal)[0])
        inverse = jax.tree.map(jnp.reciprocal, diagonal)
        return Inverse(lambda r: tree.multiply(r, inverse), jnp.asarray(False), 0)

    def solve(self, inverse: Inverse, gradient: PyTree, limit: int, is_enough: Product) -> Run:
        """Minimise the quadratic until `is_enough(run)`, with at most `limit` products."""
        peak = tree.max_abs(tree.divide(gradient, roots(self.D)))
        peak = jnp.where(peak > 0, peak, 1)  # In this unit no square leaves the dtype's range.
        eps = tree.epsilon(gradient)
        quadratic = cg.Quadratic(
            times=self.times,
            # Where f is flat, a little downward curvature may be rounding.
            is_curved=lambda curvature, _: curvature > -(eps**0.5),
            precondition=inverse.times,
            square=lambda d: tree.inner(d, tree.multiply(d, self.D)),
            least=self.damping,
        )
        first = quadratic.start(tree.scale(-1 / peak, gradient))

        def report(run: cg.Run) -> Run:
            d, residual = tree.scale(peak, (run.x, run.residual))
            share, gain = run.energy / first.energy, run.gain * peak * peak
            is_indefinite = inverse.is_indefinite | run.blocked
            found = Run(d, residual, share, gain, first.energy == 0, is_indefinite, run.products)
            is_solved = (share <= eps**2) | ((run.products > 0) & is_enough(found))
            return found.replace(solved=found.solved | is_solved)

        def has_ended(run: cg.Run) -> Array:
            return report(run).solved | inverse.is_indefinite | (run.products >= limit)

        return report(quadratic.finish(first, has_ended))

    def _dense(self) -> Inverse:
        x = self.H.x
        flat, restore = tree.ravel(x)
        n = flat.size
        if self.H.matrix is None:
            M = hessian.as_matrix(self.times, x, _COLUMNS if self.H.batched else None)
        else:
            known = dataclasses.replace(self.H, times=tree.zeros_like)
            M = self.H.matrix + hessian.as_matrix(dataclasses.replace(self, H=known).times, x, n)
        unit = jax.lax.rsqrt(jnp.diagonal(M))
        # What rounding may have taken from the least eigenvalue. Products make up for it.
        shift = 4 * n**0.5 * tree.epsilon(x) * jnp.eye(n, dtype=M.dtype)
        factor = jnp.linalg.cholesky(M * unit[:, None] * unit[None] + shift)
        # Products with the inverse factor suit an accelerator better than substitution does.
        G = solve_triangular(factor, jnp.diag(unit), lower=True)

        def times(r: PyTree) -> PyTree:
            return restore(matmul(matmul(G, tree.ravel(r)[0]), G))

        products = n if self.H.matrix is None else 0
        return Inverse(times, ~tree.all_finite(G), products)

    def _banded(self, diagonal: Array) -> Inverse:
        (x, restore), D = tree.ravel(self.H.x), tree.ravel(self.D)[0]
        widths = _widths(self.split, self.H.x) or []
        width = max([1, *filter(None, widths)])

        def banded_terms(u: Parts) -> Parts:
            pairs = zip(widths, self.W(u), strict=True)
            return tuple(tree.zeros_like(part) if w is None else part for w, part in pairs)

        def read(times: Product) -> tuple[Array, Array]:
            return banded.read(lambda v: tree.ravel(times(restore(v)))[0], x, width)

        def as_bands(entries: Array) -> Array:
            return jnp.pad(entries[:, None], ((0, 0), (0, width)))

        H, is_H = read(self.H.times)
        coupling, is_band = read(dataclasses.replace(self, W=banded_terms).coupling)
        bands = jnp.where(is_H, H, as_bands(D)) + coupling + as_bands(self.damping * D)
        bands += as_bands(2 * tree.epsilon(x) * bands[:, 0])
        factors = control.when(is_band, lambda: banded.factorise(bands), banded.Factors.none(bands))

        def times(residual: PyTree) -> PyTree:
            r = tree.ravel(residual)[0]
            return restore(control.when(is_band, lambda: banded.solve(factors, r), r / diagonal))

        return Inverse(times, ~factors.is_definite(), 2 * width + 2)
