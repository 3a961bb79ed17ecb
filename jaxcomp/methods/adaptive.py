"""Section 5.3: a convexity parameter that is not known, found in stages."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcomp.core import control, mapping, tree
from jaxcomp.core.line_search import relaxation_trial
from jaxcomp.core.method import fields_at, settle
from jaxcomp.core.problem import Point, Problem
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import PyTree
from jaxcomp.methods.accelerated import Accelerating
from jaxcomp.methods.estimate import Estimate, EstimateState


class Origin(Struct):
    """The gradient iteration 𝒢(u₀, L₀) that a stage starts from.

    Attributes:
        x0: its result x₀, with f and ∇f there.
        g: ‖g_{M₀}(u₀)‖*; infinite before the first stage.
        factor: 1 + S₀/M₀, as in (2.22).
    """

    x0: Point
    g: Array
    factor: Array


class AdaptiveState(EstimateState):
    """The state of `AdaptiveConvexity`.

    Attributes:
        mu: the guess at f's convexity parameter; 0 until f has shown some curvature.
        stages: the stages begun.
        unsuccessful: those that ended by condition (B), each of which halved `mu`.
        origin: where this stage began.
        testing: whether the next trial belongs to the gradient iteration of (5.14).
    """

    mu: Array
    stages: Array
    unsuccessful: Array
    origin: Origin
    testing: Array


class AdaptiveConvexity(Accelerating):
    """`StronglyConvex` with a guess at μ, halved whenever a stage disproves it (5.14).

    The first guess is S_L at the start, which is too large if anything. For a strongly convex f the
    guess stays above half the true parameter. A merely convex f is solved too.

    `Solution.info` has the last guess `"mu"`, the number of `"stages"` begun, and how many of them
    were `"unsuccessful"`.

    Args:
        L0, gamma_u, gamma_d: as for `Accelerated`.
    """

    def init(self, problem: Problem, x0: PyTree) -> AdaptiveState:
        common = self.initial(problem, x0)
        zero = jnp.zeros_like(common["L"])
        return AdaptiveState(
            **common,
            mu=zero,
            stages=jnp.int32(0),
            unsuccessful=jnp.int32(0),
            origin=Origin(common["oracle"], g=zero + jnp.inf, factor=zero + 1),
            testing=jnp.asarray(True),
        )

    def step(self, problem: Problem, state: AdaptiveState) -> AdaptiveState:
        tested = control.when(state.testing, lambda: self._test(problem, state), state)
        return control.when(~state.testing, lambda: self._accelerate(problem, state), tested)

    def info(self, state: AdaptiveState) -> dict[str, Array]:
        return {"mu": state.mu, "stages": state.stages, "unsuccessful": state.unsuccessful}

    def _accelerate(self, problem: Problem, state: AdaptiveState) -> AdaptiveState:
        """A trial of 𝒜(x₀, M₀, μ) on the split (5.2)."""
        state, _ = self.advance(problem, state, problem.convexity(state.x), state.mu)

        def may_end() -> Array:
            # M_k ≥ L_k, and by Lemma 2 both conditions get harder as M grows. So the gradient
            # iteration is worth its calls of f only if one of them holds at L_k.
            T = problem.descend(state.x, state.oracle.grad, 1 / state.L)
            halved, disproved = _conditions(problem, state, _mapping_norm(problem, state, T))
            return halved | disproved

        testing = control.when(state.accepted, may_end, jnp.asarray(False))
        return state.replace(testing=testing, counts=state.counts.plus(prox=state.accepted))

    def _test(self, problem: Problem, state: AdaptiveState) -> AdaptiveState:
        """A trial of 𝒢(x_k, L_k), and once it is accepted, the verdict of (5.14)."""
        x, M = state.oracle, state.L
        trial = relaxation_trial(problem, x, M)
        v = trial.T
        g = _mapping_norm(problem, state, v.x)
        S = lax.stop_gradient(mapping.secant(problem, x, v))
        halved, disproved = _conditions(problem, state, g)

        residual = mapping.subgradient_norm(problem, x, v, M)
        # φ(v_k) ≤ φ(x_k), so v_k can stand in for x_k in (4.4) even if the stage goes on.
        onward = state.replace(
            **fields_at(problem, v.x, v.f, residual, v, M), testing=jnp.asarray(False)
        )
        successful = onward.replace(
            estimate=Estimate.at(v, residual),
            origin=Origin(v, g, 1 + S / M),
            mu=jnp.where(state.mu > 0, state.mu, S),
            stages=state.stages + 1,
        )
        unsuccessful = onward.replace(
            estimate=Estimate.at(state.origin.x0, state.origin.g),
            mu=state.mu / 2,
            stages=state.stages + 1,
            unsuccessful=state.unsuccessful + 1,
        )
        success = tree.where(halved, successful, tree.where(disproved, unsuccessful, onward))
        counts = state.counts.plus(f=1, grad=trial.has_gradient, prox=1)
        return settle(trial.accepted, success, state.replace(L=self.raised(M)), counts)


def _mapping_norm(problem: Problem, state: AdaptiveState, T: PyTree) -> Array:
    """‖g_L(x_k)‖*, given T = T_L(x_k)."""
    return lax.stop_gradient(state.L * problem.metric.norm(tree.sub(state.x, T)))


def _conditions(problem: Problem, state: AdaptiveState, g: Array) -> tuple[Array, Array]:
    """(A) and (B) of (5.14), for M_k = `state.L` and g = ‖g_{M_k}(x_k)‖*."""
    M, origin = state.L, state.origin
    # A mapping that is only rounding cannot be halved, and says nothing against μ.
    slope = problem.metric.dual_norm(state.oracle.grad, unit=M)
    halved = g <= jnp.maximum(origin.g / 2, state.rounding + tree.epsilon(state.x) * slope)
    # The paper omits the square, which its derivation from (2.22) needs.
    mu = state.mu + problem.convexity(state.x)
    disproved = origin.factor**2 <= (mu / M) * (mu * state.estimate.A) / 4
    return halved, disproved
