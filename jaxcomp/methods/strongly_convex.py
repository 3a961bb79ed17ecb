"""Section 5.1, first technique: f's known convexity parameter, moved into Ψ."""

from collections.abc import Iterable

import jax.numpy as jnp

from jaxcomp.core import inputs
from jaxcomp.core.inputs import Requirement
from jaxcomp.core.problem import Problem
from jaxcomp.core.tree import PyTree, Scalar
from jaxcomp.methods.accelerated import Accelerating, require_given
from jaxcomp.methods.estimate import EstimateState


class StronglyConvex(Accelerating):
    """The accelerated method on the split (5.2), for an f whose convexity parameter is known.

    It needs O(√(L/μ)·log(1/ε)) iterations. The split changes the estimate function only: L and the
    test (**) stay those of the whole f, so too large a `mu` costs speed but cannot fail the test.

    Args:
        mu: a lower bound on f's convexity parameter in the metric. The penalty adds its own.
        L0, gamma_u, gamma_d: as for `Accelerated`.

    >>> import jaxcomp as jc
    >>> curvature = jnp.array([0.01, 1.0])
    >>> f = lambda x: jnp.sum(curvature * (x - 2) ** 2) / 2
    >>> sol = jc.minimize(f, jnp.zeros(2), jc.prox.l1(0.01), method=jc.StronglyConvex(0.01))
    >>> bool(jnp.allclose(sol.x, jnp.array([1.0, 1.99]), atol=1e-2))
    True
    """

    mu: Scalar

    def requirements(self) -> Iterable[Requirement]:
        require_given("mu", self.mu)
        return [*super().requirements(), inputs.finite_non_negative("mu", self.mu)]

    def init(self, problem: Problem, x0: PyTree) -> EstimateState:
        return EstimateState(**self.initial(problem, x0))

    def step(self, problem: Problem, state: EstimateState) -> EstimateState:
        moved = jnp.asarray(self.mu, state.L.dtype)
        return self.advance(problem, state, problem.convexity(state.x), moved)[0]
