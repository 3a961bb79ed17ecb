"""The averaged dual point (6.6) of the dual and accelerated methods, and its infeasibility (6.8).

f is quadratic, so ū = Σ aᵢ(b − Azᵢ) / A_k is the residual at the estimate function's mean point,
and Aᵀū is minus its slope. Watching ρ(ū) therefore costs no products.

A ridge term is least squares on n more rows, whose part of the dual point is −√l2·v_k.
"""

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import tree
from jaxcomp.core.problem import Problem
from jaxcomp.core.solution import Counts, Status
from jaxcomp.core.stopping import Check, Plateau, StoppingRule, first_status
from jaxcomp.core.struct import Struct
from jaxcomp.linear_model.model.base import Quadratic
from jaxcomp.methods.estimate import Estimate, EstimateState


def infeasibility(model: Quadratic, problem: Problem, correlations: Array, v: Array) -> Array:
    """ρ(u) of (6.8), given `correlations` = Aᴴu."""
    pull = model.penalty.pull(correlations - tree.scale(model.penalty.l2, v))
    return problem.metric.dual_norm(jnp.maximum(pull - model.penalty.lam, 0))


def report(model: Quadratic, problem: Problem, estimate: Estimate) -> dict[str, Array]:
    """The fields of a `LassoSolution` about ū, for one forward and one adjoint product."""
    mean = model.at(estimate.mean)
    rho = infeasibility(model, problem, mean.c, estimate.v)
    return {"averaged_dual": mean.r, "infeasibility": rho}


class _Memo(Struct):
    target: Array  # Aᴴb
    limit: Array  # on ρ
    plateau: Plateau


class SmallInfeasibility(StoppingRule):
    """Stop when ρ(ū) ≤ tol·ρ(b), where b is the dual point of the start x = 0.

    That means something only together with (6.7), φ(x) + φ_*(ū) ≤ 0, which the paper has from
    starting at zero. Here it is checked, to within tol·½‖b‖², so that any start will do.
    """

    model: Quadratic
    tol: Array

    def init(self, problem: Problem, state: EstimateState) -> Check:
        target = self.model.A.adjoint(self.model.b)
        limit = self.tol * infeasibility(self.model, problem, target, jnp.zeros_like(target))
        memo = _Memo(target, limit, Plateau.at(state))
        rho, met = self._measure(problem, state, memo)
        return Check(rho, first_status((met, Status.CONVERGED)), Counts.zero().plus(grad=1), memo)

    def update(
        self, problem: Problem, state: EstimateState, check: Check, num_steps: Array
    ) -> Check:
        rho, met = self._measure(problem, state, check.memo)
        plateau = check.memo.plateau.after(state, rho)
        slope = problem.metric.dual_norm(state.oracle.grad, unit=state.L)
        status = first_status(
            (met, Status.CONVERGED), (plateau.reached(state, slope, num_steps), Status.STALLED)
        )
        return Check(rho, status, check.counts, check.memo.replace(plateau=plateau))

    def _measure(self, problem: Problem, state: EstimateState, memo: _Memo) -> tuple[Array, Array]:
        """ρ(ū), and whether to stop."""
        model, estimate = self.model, state.estimate
        rho = infeasibility(model, problem, -estimate.slope, estimate.v)
        half_b = tree.inner(model.b, model.b) / 2
        # φ_*(b − Az) = ½‖Az‖² − ½‖b‖², and AᴴAz = ∇f(z) + Aᴴb.
        fit = tree.inner(estimate.mean, estimate.slope + memo.target)
        conjugate = (fit + model.penalty.l2 * tree.inner(estimate.v, estimate.v)) / 2 - half_b
        return rho, (rho <= memo.limit) & (state.value + conjugate <= self.tol * half_b)
