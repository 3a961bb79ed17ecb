"""The loop for a sum: cheap primal-dual iterations while they make progress, and then ADMM."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, tree
from jaxcomp.core.driver import Driver, Loop, run_to_end
from jaxcomp.core.method import Method
from jaxcomp.core.solution import Counts
from jaxcomp.core.stopping import RUNNING, UNDECIDED
from jaxcomp.core.tree import PyTree
from jaxcomp.newton import hessian
from jaxcomp.newton.hessian import Hessian
from jaxcomp.splitting import admm, certificate, primal_dual
from jaxcomp.splitting.problem import Iterate, Parts, Split, roots
from jaxcomp.splitting.state import SplitState
from jaxcomp.splitting.stopping import SmallBound
from jaxcomp.splitting.units import Units

_REJECTIONS = 6  # of primal-dual iterations in a row, after which ADMM takes over
_KICK = 1e-3  # the relative change in y that moves x off a saddle


class Splitting(Method):
    """The first state, and the primal-dual iterations. With few variables ADMM works alone."""

    def init(self, split: Split, start: tuple[PyTree, Parts]) -> SplitState:
        (x, y), problem, eps = start, split.problem, tree.epsilon(start[0])
        if split.has_own_term:
            own = split.terms[0].penalty
            outside = (own.value(x) == jnp.inf) & tree.all_finite(x)
            x = control.when(outside, lambda: own.prox(x, jnp.asarray(eps, tree.real_dtype(x))), x)
        point = Iterate(problem.evaluate(x), split.apply(x), y)
        zero, is_small = jnp.zeros_like(point.oracle.f), hessian.is_dense(problem, x)
        units, counts = Units.unknown(point), Counts.zero().plus(f=1, grad=1)
        steps, L = None, zero + admm.FIRST_DAMPING
        if not is_small:
            steps, L = primal_dual.start(split, point, Hessian.at(problem, x).times)
            counts = counts.plus(f=1, grad=1, hessian=primal_dual.POWERS)
        return SplitState(
            point=point,
            residuals=certificate.Residuals(*[zero] * 8),
            L=L,
            accepted=jnp.asarray(True),
            counts=counts,
            units=units,
            by_admm=jnp.asarray(is_small),
            steps=steps,
            weights=admm.Weights.first(units.rho),
        )

    def step(self, split: Split, state: SplitState) -> SplitState:
        return primal_dual.step(split, state)


class SplitDriver(Driver):
    """A `Driver` that stops for second-order work: to test an iterate, or for a step of ADMM.

    Under `vmap` the members of a batch wait for each other, so that they do that work together.
    """

    rule: SmallBound

    def run(self, start: tuple[PyTree, Parts], valid: Array) -> Loop:
        loop = self.begin(start, valid)
        advance = (lambda loop: loop) if loop.state.steps is None else self.advance
        return run_to_end(advance, loop, self.options, self.examine)

    def trial(self, state: SplitState) -> SplitState:
        new = self._with_residuals(super().trial(state))
        overflowed = ~tree.all_finite((new.residuals.slack, new.residuals.slope**2))
        shorter = state.replace(L=16 * (state.L + state.steps.weight), accepted=jnp.asarray(False))
        return tree.where(overflowed, shorter.replace(counts=new.counts), new)

    def advance(self, loop: Loop) -> Loop:
        loop = super().advance(loop)
        lost = (loop.status == RUNNING) & (loop.rejections >= _REJECTIONS)
        return loop.replace(status=jnp.where(lost, UNDECIDED, loop.status))

    def examine(self, loop: Loop) -> Loop:
        """The solve after that work, if it is waiting for it."""
        return control.when(loop.status == UNDECIDED, lambda: self._examined(loop), loop)

    def _examined(self, loop: Loop) -> Loop:
        split, state, check = self.problem, loop.state, loop.check
        H, is_first = Hessian.at(split.problem, state.x), state.counts.prox == 0
        stale = ~state.by_admm | (state.weights.count < 8) | (state.weights.count % 4 == 0)
        units, products = control.when(
            stale, lambda: state.units.measured(split, state.point, H), (state.units, jnp.int32(0))
        )
        counts = state.counts.plus(f=1, grad=1, prox=is_first, hessian=products)
        point = control.when(is_first, lambda: _onto_graph(split, state.point, units), state.point)
        # In a feasibility problem (φ = 0 and ∇f = 0), reset y to zero once x is feasible.
        is_free = (state.value == 0) & (tree.max_abs(H.gradient) == 0) & ~is_first
        is_free &= state.residuals.violation <= self.rule.tolerance(state)
        point = point.replace(y=tree.where(is_free, tree.zeros_like(point.y), point.y))
        state = self._with_residuals(state.replace(point=point, units=units, counts=counts))
        updated = self.rule.update(split, state, check, loop.num_steps)
        check = tree.where(is_first | (state.by_admm & state.accepted), updated, check)
        check = self.rule.examine(split, state, check, H)
        loop = self.noted(loop, state, check, loop.num_steps > 0)

        lost = loop.rejections >= _REJECTIONS
        begins = ~state.by_admm & (check.memo.is_slow | check.memo.at_saddle | lost)
        state = state.replace(
            by_admm=state.by_admm | begins,
            L=jnp.where(begins, admm.FIRST_DAMPING, state.L),
            weights=tree.where(begins | is_first, admm.Weights.first(units.rho), state.weights),
        )

        def after_admm() -> Loop:
            y = tree.where(check.memo.at_saddle, _kicked(state), state.point.y)
            new = admm.step(split, state.replace(point=state.point.replace(y=y)), H)
            return loop.replace(
                state=new,
                status=jnp.int32(UNDECIDED),
                num_steps=loop.num_steps + new.accepted,
                rejections=jnp.where(new.accepted, 0, loop.rejections + 1),
            )

        return control.when((loop.status == RUNNING) & state.by_admm, after_admm, loop)

    def _with_residuals(self, state: SplitState) -> SplitState:
        tol = self.rule.tolerance(state)
        found = certificate.residuals(self.problem, state.point, state.units, tol)
        return state.replace(residuals=found)


def _onto_graph(split: Split, point: Iterate, units: Units) -> Iterate:
    """The start, with a pair (z, y) on the graph of ∂g. A solution keeps its own."""
    y = point.y
    if split.has_own_term:
        y = (tree.sub(y[0], tree.add(point.oracle.grad, split.adjoint(y, point.x))), *y[1:])
    z = split.prox(tree.add(point.z, tree.divide(y, units.rho)), units.rho)
    return point.replace(z=z, y=tree.add(y, tree.multiply(tree.sub(point.z, z), units.rho)))


def _kicked(state: SplitState) -> Any:
    point, units = state.point, state.units
    size = units.primal(point.x) + units.force(point)
    size = _KICK * jnp.where(size > 0, size, 1) / tree.real_size(point.y) ** 0.5
    return tree.add_scaled(
        point.y, size, tree.multiply(tree.irregular(point.y, 0), roots(units.rho))
    )
