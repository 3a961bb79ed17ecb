"""The estimate functions (4.3) of the dual and accelerated methods."""

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import tree
from jaxcomp.core.method import State
from jaxcomp.core.problem import Point, Problem
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import PyTree


class Estimate(Struct):
    """ψ_k(x) = Σ aᵢ [f(zᵢ) + ⟨∇f(zᵢ), x − zᵢ⟩] + A_k Ψ(x) + ½‖x − x₀‖².

    The sums are kept as averages, since A_k may grow geometrically. The constant term is not kept:
    the minimiser does not depend on it.

    Moving (μ/2)‖x − x₀‖² from f into Ψ, as (5.2) does, adds (μ/2)‖x − zᵢ‖² to each bracket.
    The argument `moved` is that μ, the same throughout an estimate's life, or `None`.

    Attributes:
        center: x₀.
        first_residual: the residual there.
        A: A_k = Σ aᵢ.
        a: the last weight added.
        slope: Σ aᵢ ∇f(zᵢ) / A_k.
        mean: Σ aᵢ zᵢ / A_k. For least squares, its residual is the averaged dual point (6.6).
        v: v_k, the minimiser of ψ_k.
    """

    center: PyTree
    first_residual: Array
    A: Array
    a: Array
    slope: PyTree
    mean: PyTree
    v: PyTree

    @staticmethod
    def at(x0: Point, residual: Array) -> "Estimate":
        """ψ₀(x) = ½‖x − x₀‖². Until there is a term to average, the averages are those of x₀."""
        zero = jnp.zeros_like(x0.f)
        return Estimate(x0.x, residual, A=zero, a=zero, slope=x0.grad, mean=x0.x, v=x0.x)

    def plus(
        self, problem: Problem, a: Array, z: Point, L: Array, moved: Array | None = None
    ) -> "Estimate":
        """ψ_k plus `a` times φ linearised at `z`. It costs one prox."""
        slope = self.average(self.slope, z.grad, a)
        mean = self.average(self.mean, z.x, a)
        # Past 1/(ε²L) the term ½‖x − x₀‖² is below rounding, and more growth would only overflow.
        A = bounded(jnp.minimum(self.A + a, tree.epsilon(z.x) ** -2 / L))
        center, length = self.center, A
        if moved is not None:
            # The squares add up to one of weight 1 + μA, centred between the mean and x₀.
            length = 1 / (1 / A + moved)
            center = tree.interpolate(mean, center, length / A)
        v = problem.descend(center, slope, length)
        return self.replace(A=A, a=a, slope=slope, mean=mean, v=v)

    def average(self, old: PyTree, new: PyTree, a: Array) -> PyTree:
        """(A_k·old + a·new) / (A_k + a), and exactly `new` while A_k = 0."""
        return tree.where(self.A > 0, tree.interpolate(old, new, a / (self.A + a)), new)

    def is_spent(self, problem: Problem, mu: Array, reached: State, distance: Array) -> Array:
        """Whether rounding calls for a new estimate; in exact arithmetic it never does.

        Args:
            problem: the problem.
            mu: ψ_k has the convexity parameter 1 + μA_k.
            reached: the state after the last step.
            distance: the accuracy that the next step needs of v_k.
        """
        residual, first = reached.residual, self.first_residual
        # φ − φ* is now a rounding error of what it was at x₀, which would only hold v_k back.
        outgrown = residual < tree.epsilon(self.v) ** 0.5 * first
        # This close to rounding, the slow ripples of a long run would pass for a stall.
        closing = (residual < 32 * reached.rounding) & (residual < first / 4)
        return outgrown | closing | self._is_blurred(problem, mu, distance)

    def _is_blurred(self, problem: Problem, mu: Array, distance: Array) -> Array:
        """v_k comes from x₀ − A_k·slope, whose terms stay large while the steps shrink."""
        metric = problem.metric
        slope = metric.dual_norm(self.slope)
        blur = (metric.norm(self.center) + self.A * slope) / (1 + mu * self.A)
        # A new estimate would be no sharper than x and the last step allow.
        fresh = metric.norm(self.v) + self.a * slope / (1 + mu * self.a)
        return (4 * tree.epsilon(self.v) * blur > distance) & (blur > 4 * fresh)


class EstimateState(State):
    """The state of a method that maintains the relations (4.4).

    Attributes:
        estimate: ψ_k, with A_k and v_k.
    """

    estimate: Estimate


def bounded(weight: Array) -> Array:
    """A weight, cut to a size that can still be added to and multiplied by a gradient."""
    return jnp.minimum(weight, float(jnp.finfo(weight.dtype).max) ** 0.8)
