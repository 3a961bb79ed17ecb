"""The estimate functions (4.3) of the dual and accelerated methods."""

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import tree
from jaxcomp.core.problem import Point, Problem
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import PyTree


class Estimate(Struct):
    """ψ_k(x) = Σ aᵢ [f(zᵢ) + ⟨∇f(zᵢ), x − zᵢ⟩] + A_k Ψ(x) + ½‖x − x₀‖².

    The sum is kept as an average, since A_k may grow geometrically. Its constant term is not kept:
    the minimiser does not depend on it.

    Attributes:
        center: x₀.
        A: A_k = Σ aᵢ.
        slope: Σ aᵢ ∇f(zᵢ) / A_k.
        v: v_k, the minimiser of ψ_k.
        a: the last weight added.
        z: the point that it was added at.
    """

    center: PyTree
    A: Array
    slope: PyTree
    v: PyTree
    a: Array
    z: PyTree

    @staticmethod
    def at(x0: PyTree) -> "Estimate":
        """ψ₀(x) = ½‖x − x₀‖²."""
        zero = jnp.zeros((), tree.real_dtype(x0))
        return Estimate(center=x0, A=zero, slope=tree.zeros_like(x0), v=x0, a=zero, z=x0)

    def plus(self, problem: Problem, a: Array, z: Point, L: Array) -> "Estimate":
        """ψ_k plus `a` times φ linearised at `z`. It costs one prox."""
        slope = tree.interpolate(self.slope, z.grad, a / (self.A + a))
        # Past 1/(ε²L) the term ½‖x − x₀‖² is below rounding, and more growth would only overflow.
        limit = jnp.minimum(tree.epsilon(z.x) ** -2 / L, jnp.finfo(L.dtype).max ** 0.8)
        A = jnp.minimum(self.A + a, limit)
        return Estimate(self.center, A, slope, problem.descend(self.center, slope, A), a, z.x)

    def is_blurred(self, problem: Problem, mu: Array | float, distance: Array) -> Array:
        """Whether rounding in v_k is comparable to `distance`, the accuracy that is asked of it.

        v_k comes from x₀ − A_k·slope, whose terms stay large while the steps shrink. In exact
        arithmetic this is never true; when it is, a method starts a new estimate where it stands.
        """
        metric = problem.metric
        terms = metric.norm(self.center) + self.A * metric.dual_norm(self.slope)
        blur = terms / (1 + mu * self.A)
        # A new estimate would be no sharper than x and the last step allow.
        fresh = metric.norm(self.v) + self.a * metric.dual_norm(self.slope) / (1 + mu * self.a)
        return (4 * tree.epsilon(self.v) * blur > distance) & (blur > 4 * fresh)
