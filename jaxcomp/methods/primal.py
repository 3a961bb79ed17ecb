"""The gradient method (3.3)."""

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import mapping, tree
from jaxcomp.core.line_search import relaxation_trial
from jaxcomp.core.method import Backtracking, State, fields_at, settle, start
from jaxcomp.core.problem import Point, Problem
from jaxcomp.core.struct import static
from jaxcomp.core.tree import PyTree


class Floored(Backtracking):
    """A method whose estimate may be kept from falling below `L0`, as (3.3) and (4.7) print it.

    Theorems 3 and 4 assume that floor. The paper's tables appear to have been made without it, and
    it makes too large an `L0` permanent, so it is off by default and applies only to a given `L0`.
    """

    floor: bool = static(default=False)

    def lowered(self, problem: Problem, y: Point, residual: Array, M: Array) -> Array:
        L = super().lowered(problem, y, residual, M)
        if self.floor and self.L0 is not None:
            return jnp.maximum(jnp.asarray(self.L0, L.dtype), L)
        return L


class PrimalGradient(Floored):
    """The gradient method (3.3): y_{k+1} = T_M(y_k). Monotone, and f may be nonconvex.

    Args:
        L0: the first estimate of f's Lipschitz constant; `None` measures it.
        gamma_u: the factor by which L grows after a rejected trial.
        gamma_d: the factor by which L falls after an accepted one.
        floor: keep L at or above a given `L0`.
    """

    def init(self, problem: Problem, x0: PyTree) -> State:
        return State(**start(problem, x0, self.L0))

    def step(self, problem: Problem, state: State) -> State:
        y, L = state.oracle, state.L
        trial = relaxation_trial(problem, y, L)  # (3.1)
        T = trial.T
        residual = mapping.subgradient_norm(problem, y, T, L)
        success = state.replace(
            **fields_at(problem, T.x, T.f, residual, T, L),
            L=self.lowered(problem, y, residual, L),  # (3.3)
        )
        accepted = trial.accepted & ~_climbs(problem, state, success)
        counts = state.counts.plus(f=1, grad=trial.has_gradient, prox=1)
        return settle(accepted, success, state.replace(L=self.raised(L)), counts)


def _climbs(problem: Problem, old: State, new: State) -> Array:
    """Whether φ rose by more than its rounding, over a step too long to blame f's cancellation.

    Far from the origin the line search distrusts values and goes by gradients, which can miss a
    whole hill of a nonconvex f.
    """
    noise = 16 * tree.epsilon(old.x) * (abs(old.value) + abs(old.oracle.f))
    long = problem.metric.norm(tree.sub(new.x, old.x)) > 2.0**-15 * problem.metric.norm(old.x)
    return (new.value - old.value > noise) & long
