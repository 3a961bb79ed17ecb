"""f(x) + Σ Ψᵢ(Kᵢx) as f(x) + g(z) subject to z = Kx, where z has a part for each term.

The multiplier y of that constraint is a subgradient of g at z. Every iterate keeps it so, and what
is left to bring to zero are the residuals Kx − z and ∇f(x) + Kᵀy.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, inputs, tree
from jaxcomp.core.penalty import Composed
from jaxcomp.core.problem import Point, Problem
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import PyTree
from jaxcomp.linalg import jacobians
from jaxcomp.linalg.jacobians import Product
from jaxcomp.newton.face import forward_point

Parts = tuple[PyTree, ...]  # a pytree for each term

# Beyond this many rows, a term that is not separable has one step for all. Its prox in a metric
# would take many passes, and unequal weights would slow conjugate gradients.
_LARGE = 1024


class Iterate(Struct):
    """x with f and ∇f there, and a pair (z, y) on the graph of ∂g."""

    oracle: Point
    z: Parts
    y: Parts

    x = property(lambda self: self.oracle.x)


class Split(Struct):
    """A problem whose penalty is a `Sum`."""

    problem: Problem

    @property
    def terms(self) -> tuple[Composed, ...]:
        """The Ψᵢ and Kᵢ."""
        return self.problem.penalty.terms  # type: ignore[attr-defined]

    @property
    def has_own_term(self) -> bool:
        """Whether the first term has no K. f is then evaluated only in that term's domain."""
        return self.terms[0].function is None

    def apply(self, x: PyTree) -> Parts:
        """Kx, with any constant that a function adds."""
        return control.vary_like(tuple(term.apply(x) for term in self.terms), x)

    def linear(self, d: PyTree) -> Parts:
        """Kd, without the constant."""
        d = control.vary_like(d, self.problem)
        return jax.jvp(self.apply, (d,), (d,))[1]

    def adjoint(self, y: Parts, x: PyTree) -> PyTree:
        """Kᵀy, which is shaped like `x`."""
        x, y = control.vary_like((x, y), self.problem)
        return tree.conj(jax.vjp(self.apply, x)[1](tree.conj(y))[0])

    def values(self, z: Parts) -> Array:
        """Each Ψᵢ(zᵢ)."""
        return jnp.stack([term.penalty.value(a) for term, a in zip(self.terms, z, strict=True)])

    def pooled(self, sizes: Parts) -> Parts:
        """Each of `sizes` raised to the largest among the entries that must share a step."""

        def pool(term: Composed, part: PyTree) -> PyTree:
            shared = inputs.spread("step", _coarsen(term, part), part)
            return tree.add(shared, tree.zeros_like(part))

        return tuple(map(pool, self.terms, sizes))

    def shares_step(self, like: Parts) -> list[bool]:
        """For each term, whether its prox takes one step for all of its several rows."""
        pairs = zip(self.terms, like, strict=True)
        return [tree.size(_coarsen(term, part)) == 1 < tree.size(part) for term, part in pairs]

    def prox(self, v: Parts, rho: Parts) -> Parts:
        """The minimiser of g(z) + ½Σ ρ·|z − v|², for a ρ that is `pooled`."""

        def one(term: Composed, v: PyTree, rho: PyTree) -> PyTree:
            return term.penalty.prox(v, _coarsen(term, jax.tree.map(jnp.reciprocal, rho)))

        return tuple(map(one, self.terms, v, rho))

    def envelope(self, z: Parts, y: Parts, rho: Parts) -> tuple[Parts, Product]:
        """v = z + y/ρ, and products with the Hessian W of g's Moreau envelope there.

        W is ρ in the directions in which a kink or a constraint holds z, and zero where g is flat.
        """

        def gradient(v: Parts) -> Parts:
            return tree.multiply(tree.sub(v, self.prox(v, rho)), rho)

        v = forward_point(z, tree.divide(y, rho))
        product = jacobians.linearize_symmetric(gradient, v)[1]
        return v, lambda u: product(control.vary_like(u, v))


def _coarsen(term: Composed, part: PyTree) -> PyTree:
    shares = term.function and not term.penalty.separable and tree.size(part) > _LARGE
    return tree.max_abs(part) if shares else term.penalty.coarsen(part)


def moduli(x: PyTree) -> PyTree:
    """|x|, entry by entry."""
    return jax.tree.map(jnp.abs, x)


def roots(x: PyTree) -> PyTree:
    """√x, entry by entry."""
    return jax.tree.map(jnp.sqrt, x)
