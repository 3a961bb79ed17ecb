"""The matrix M = H + KᵀWK + δ·D behind every step, test and derivative, and how to invert it."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxcomp.core import control, hessian, tree
from jaxcomp.core.hessian import Hessian
from jaxcomp.core.jacobians import Product
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import PyTree, matmul
from jaxcomp.splitting import banded
from jaxcomp.splitting.problem import Parts, Split, roots
from jaxcomp.splitting.units import mean_squares

_DENSE = 512  # Up to this many real variables M is formed. A factorisation then takes 2 ms.
_COLUMNS = 64  # that are formed at once
_WIDTHS = 4, 16  # the bandwidth to look for if K's shape suggests none, and the most


@dataclasses.dataclass(frozen=True)
class Inverse:
    """An approximation to M⁻¹.

    Attributes:
        is_exact: whether it takes all of KᵀWK into account, however stiff that is.
        is_indefinite: whether M proved not to be positive definite.
        products: the products with H that it took.
    """

    times: Product
    is_exact: Array
    is_indefinite: Array
    products: int


class Run(Struct):
    """Conjugate gradients on ½⟨M·d, d⟩ + ⟨gradient, d⟩, which has fallen by `gain`."""

    d: PyTree
    residual: PyTree
    direction: PyTree
    energy: Array  # the residual's product with its preconditioned self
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
        x, no = self.H.x, jnp.asarray(False)
        leaves, is_sharded = jax.tree.leaves(x), control.is_sharded((x, self.split))
        if tree.real_size(x) <= _DENSE and not is_sharded:
            return self._dense()
        columns = mean_squares(
            lambda u: self.split.adjoint(tree.multiply(u, roots(self.rho)), x), self.split.apply(x)
        )
        diagonal = tree.add_scaled(columns, 1 + self.damping, self.D)
        if len(leaves) == 1 and leaves[0].ndim == 1 and leaves[0].dtype.kind == "f":
            return self._banded(diagonal) if not is_sharded else _diagonal(diagonal, no)
        return _diagonal(diagonal, no)

    def solve(self, inverse: Inverse, gradient: PyTree, limit: int, is_enough: Product) -> Run:
        """Minimise the quadratic until `is_enough(run)`, with at most `limit` products.

        The function sees `energy` as a share of the first.
        """
        peak = tree.max_abs(tree.divide(gradient, roots(self.D)))
        peak = jnp.where(peak > 0, peak, 1)  # In this unit no square leaves the dtype's range.
        b = tree.scale(-1 / peak, gradient)
        z = inverse.times(b)
        energy, eps = tree.inner(b, z), tree.epsilon(b)

        def unscaled(run: Run) -> Run:
            d, residual = tree.scale(peak, (run.d, run.residual))
            gain, share = run.gain * peak * peak, run.energy / energy
            return run.replace(d=d, residual=residual, gain=gain, energy=share)

        def advance(run: Run) -> Run:
            image = self.times(run.direction)
            curvature = tree.inner(run.direction, image)
            square = tree.inner(run.direction, tree.multiply(run.direction, self.D))
            is_indefinite = ~(curvature > -(eps**0.5) * square)
            curvature = jnp.maximum(abs(curvature), self.damping * square)
            alpha = jnp.where(is_indefinite, 0, run.energy / curvature)
            residual = tree.add_scaled(run.residual, -alpha, image)
            z = inverse.times(residual)
            new = tree.inner(residual, z)
            run = Run(
                d=tree.add_scaled(run.d, alpha, run.direction),
                residual=residual,
                direction=tree.add_scaled(z, new / run.energy, run.direction),
                energy=new,
                gain=run.gain + alpha * run.energy / 2,
                solved=run.solved,
                is_indefinite=is_indefinite,
                products=run.products + 1,
            )
            return run.replace(solved=(new <= eps**2 * energy) | is_enough(unscaled(run)))

        first = Run(
            tree.zeros_like(b), b, z, energy, 0 * energy, energy == 0, inverse.is_indefinite, 0
        )
        return unscaled(
            control.while_loop(
                lambda run: ~run.solved & ~run.is_indefinite & (run.products < limit),
                advance,
                first.replace(products=jnp.int32(0)),
            )
        )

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
        return Inverse(times, jnp.asarray(True), ~tree.all_finite(G), products)

    def _banded(self, diagonal: PyTree) -> Inverse:
        (x,), structure = jax.tree.flatten(self.H.x)
        (D,), (diagonal,) = jax.tree.leaves(self.D), jax.tree.leaves(diagonal)
        # Differences of order k have k fewer entries than x.
        lost = [len(x) - tree.size(part) for part in self.rho]
        width = max(1, *(k if 0 <= k <= _WIDTHS[1] else _WIDTHS[0] for k in lost))

        def read(times: Product) -> tuple[Array, Array]:
            return banded.read(lambda v: tree.ravel(times(structure.unflatten([v])))[0], x, width)

        def as_bands(entries: Array) -> Array:
            return jnp.pad(entries[:, None], ((0, 0), (0, width)))

        (H, is_H), (coupling, is_exact) = read(self.H.times), read(self.coupling)
        bands = jnp.where(is_H, H, as_bands(D)) + coupling + as_bands(self.damping * D)
        bands += as_bands(2 * tree.epsilon(x) * bands[:, 0])
        factors = control.when(is_exact, lambda: banded.factorise(bands), as_bands(diagonal))

        def times(r: PyTree) -> PyTree:
            (r,) = jax.tree.leaves(r)
            z = control.when(is_exact, lambda: banded.solve(factors, r), r / diagonal)
            return structure.unflatten([z])

        return Inverse(times, is_exact, ~jnp.all(factors[:, 0] > 0), 2 * width + 2)


def _diagonal(diagonal: PyTree, no: Array) -> Inverse:
    inverse = jax.tree.map(jnp.reciprocal, diagonal)
    return Inverse(lambda r: tree.multiply(r, inverse), no, no, 0)
