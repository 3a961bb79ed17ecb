"""Quasi-Newton steps on the gradient mapping, and Newton steps while those gain more."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import inputs, tree
from jaxcomp.core.inputs import Requirement
from jaxcomp.core.problem import Problem
from jaxcomp.core.struct import Struct, static
from jaxcomp.core.tree import Scalar
from jaxcomp.methods.envelope import Envelope, EnvelopeState, where_nonzero
from jaxcomp.methods.lbfgs import Memory, Step
from jaxcomp.newton import hessian
from jaxcomp.newton.step import Newton

# The quasi-Newton steps between two Newton steps: this many for each trial that the last one cost,
_RUN_PER_COST = 4
_RUN = 16, 100  # within these bounds, and the most if the Hessian is not formed.
_FEW = 16  # variables, for which Newton steps are so cheap that they come first
_BRISK = 30  # A run in which the gains fell by this factor is on its way, and another follows.


class Schedule(Struct):
    """Shares the work between the two kinds of step, by their gain in φ for the time spent.

    Attributes:
        wait: the iterations until the next Newton step.
        run: the number that it started from.
        cost: of the last Newton step, in trials; 0 before the first.
        rate: the gain of a recent quasi-Newton trial, as a moving average.
        last_rate: that, when the run began.
    """

    wait: Array
    run: Array
    cost: Array
    rate: Array
    last_rate: Array

    def after(self, was_newton: Array, state: EnvelopeState) -> "Schedule":
        """The schedule after a trial that ended in `state`."""
        gain = jnp.where(state.accepted, -state.change, 0)
        won = was_newton & state.accepted & (gain > self.rate * self.cost.astype(gain.dtype))
        won &= (self.rate != 0) | (tree.real_size(state.x) <= _FEW)
        rate = jnp.where(was_newton, self.rate, self.rate + (gain - self.rate) / 8)
        # The rate also falls while x stands still.
        brisk = (gain != 0) & (self.wait == 1) & (rate > 0) & (_BRISK * rate < self.last_rate)
        return self.replace(
            wait=jnp.where(won, 0, jnp.where(brisk, self.run, self.wait - state.accepted)),
            rate=rate,
            last_rate=jnp.where(brisk, rate, self.last_rate),
        )


class PanocState(EnvelopeState):
    """Also the L-BFGS pairs, and when to take a Newton step."""

    memory: Memory
    schedule: Schedule


class Panoc(Envelope):
    """L-BFGS steps safeguarded by the forward-backward envelope. f may be nonconvex.

    A trial costs one value of f, one gradient and two proxes. φ may rise from one iteration to the
    next, but never above a weighted average of its past values. Under `minimize` the method also
    measures its metric, and takes `ProxNewton`'s steps for as long as they gain more.

    Args:
        L0: the first estimate of f's Lipschitz constant; `None` measures it.
        gamma_u: the factor by which L grows after a rejected trial.
        gamma_d: the largest factor by which L falls after an accepted one.
        memory: the number of L-BFGS pairs. Each takes the room of two copies of x.

    >>> import jaxcomp as jc
    >>> def rosenbrock(x):
    ...     return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    >>> sol = jc.minimize(rosenbrock, jnp.array([-1.2, 1.0]), jc.prox.box(-2, 0.5), method=Panoc())
    >>> sol.x.round(3).tolist()
    [0.5, 0.25]
    """

    gamma_d: Scalar = 16.0
    memory: int = static(default=10)

    def requirements(self) -> Iterable[Requirement]:
        inputs.as_count("memory", self.memory, minimum=1)
        return super().requirements()

    def first_state(self, problem: Problem, fields: dict[str, Any]) -> PanocState:
        zero, rate = jnp.int32(0), jnp.zeros_like(fields["L"])
        schedule = Schedule(zero, zero, zero, rate, rate)
        memory = Memory.empty(fields["x"], self.memory)
        return PanocState(**fields, memory=memory, schedule=schedule)

    def step(self, problem: Problem, state: PanocState) -> PanocState:
        metric, step = state.view(problem).metric, Step(state.h, state.L)
        is_newton = state.newton_trials > 0
        correction, memory = state.memory.forget((state.tau == 0) | is_newton).correction(
            metric, step
        )
        # A coordinate that the gradient step leaves alone is most likely held by a kink or a bound.
        correction = where_nonzero(tree.scale(state.tau, step.h), correction)
        new = self.attempt(problem, state, tree.where(is_newton, state.newton, correction))

        move = tree.sub(new.x, state.x)
        length = metric.norm(move)
        # The rounding error of h, and that of the gradients, which does not fall with x.
        blur = tree.epsilon(move) * (metric.norm(new.x) + 16 * length)
        memory = memory.record(metric, move, length, step, Step(new.h, new.L), blur)
        return new.replace(memory=memory, schedule=state.schedule.after(is_newton, new))

    def wants_newton(self, state: PanocState) -> Array:
        return state.schedule.wait <= 0

    def budget(self, problem: Problem, state: PanocState, work: Array) -> Array:
        if hessian.is_dense(problem, state.x):
            return jnp.where(state.schedule.cost > 0, work, 3 * (tree.real_size(state.x) <= _FEW))
        return jnp.minimum(work, 2048) ** 2 // 2048

    def adopt(
        self, problem: Problem, state: PanocState, newton: Newton, height: Array
    ) -> PanocState:
        dense, rate = hessian.is_dense(problem, state.x), state.schedule.rate
        cost = newton.cost(problem)
        run = jnp.clip(_RUN_PER_COST * cost, _RUN[not dense], _RUN[1])
        last_rate = jnp.where((state.schedule.cost > 0) | dense, rate, jnp.inf)
        state = super().adopt(problem, state, newton, height)
        return state.replace(schedule=Schedule(run, run, cost, rate, last_rate))
