"""Quasi-Newton steps on the gradient mapping, safeguarded by the forward-backward envelope.

The envelope φ_L(x) = m_L(x; T_L(x)) is the least value of the model (2.7). With h = T_L(x) − x it
lies at least ½L‖h‖² below φ(x), and T_L(x) attains it or better once L is large enough. A trial is

    x⁺ = prox(x − ∇f(x)/L + τ·e),

where h + e is the L-BFGS step towards a zero of the gradient mapping. It is accepted if it gains a
share of that ½L‖h‖². A rejection raises L and shrinks τ, soon to 0, where x⁺ is T_L(x). So only a
local Lipschitz constant is needed, and f need not be convex.

PANOC as Stella, Themelis, Sopasakis and Patrinos state it tests the envelope at x + h + τ·e. Here
the prox comes first, and φ(x⁺), which bounds the envelope there, is tested. f is then evaluated
once in a trial and only in the domain of Ψ, and L is free to follow the curvature at every step.
"""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomp.core import inputs, line_search, tree
from jaxcomp.core.inputs import Requirement
from jaxcomp.core.method import Backtracking, State, fields_at, settle, start
from jaxcomp.core.problem import Point, Problem
from jaxcomp.core.struct import static
from jaxcomp.core.tree import PyTree, Scalar
from jaxcomp.methods.lbfgs import Memory, Step

_SHARE = 0.1  # of the envelope's decrease, that a trial must gain
_CARRY = 0.8  # of past gains, that later trials may give back (Zhang and Hager)
_MAX_SLACK = 200  # in units of the envelope's decrease, so that a far start is soon forgotten


class PanocState(State):
    """`oracle` is at `x`, and `residual` is the norm of a subgradient there.

    Attributes:
        h: T_L(x) − x, for the present L.
        memory: the L-BFGS pairs.
        tau: τ, the weight of the quasi-Newton correction in the next trial.
        slack: how much φ may rise; at most the height of a weighted average of its past values.
    """

    h: PyTree
    memory: Memory
    tau: Array
    slack: Array


class Panoc(Backtracking):
    """L-BFGS steps safeguarded by the forward-backward envelope. f may be nonconvex.

    A trial costs one value of f, one gradient and two proxes. φ may rise from one iteration to the
    next, but never above a weighted average of its past values.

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

    def init(self, problem: Problem, x0: PyTree) -> PanocState:
        common = start(problem, x0, self.L0)
        x, L = common["x"], common["L"]
        return PanocState(
            **common | {"counts": common["counts"].plus(prox=1)},
            h=_gradient_step(problem, common["oracle"], L),
            memory=Memory.empty(x, self.memory),
            tau=jnp.zeros_like(L),
            slack=jnp.zeros_like(L),
        )

    def step(self, problem: Problem, state: PanocState) -> PanocState:
        metric, old, L, tau = problem.metric, state.oracle, state.L, state.tau
        step = Step(state.h, L)
        correction, memory = state.memory.forget(tau == 0).correction(metric, step)
        # A coordinate that the gradient step leaves alone is most likely held by a kink or a bound.
        push = _where_nonzero(tree.scale(tau, step.h), tree.scale(tau, correction))
        forward = tree.add_scaled(old.x, -1 / L, metric.solve(old.grad))
        new = problem.evaluate(_steady(problem.prox(tree.add(forward, push), 1 / L), old.x))

        s = tree.sub(new.x, old.x)
        turn = tree.scale(1 / L, metric.solve(tree.sub(new.grad, old.grad)))
        subgradient = tree.add(tree.sub(push, s), turn)  # B⁻¹φ'(x⁺)/L, as in (4.10)
        residual = L * metric.norm(subgradient)
        length, bend = metric.norm(s), tree.inner(metric.apply(s), turn)

        # Ψ's tangent at x⁺ bounds its change, and saves a value that may cost as much as a prox.
        slope = L * tree.inner(metric.apply(s), subgradient)
        change = (new.f - old.f) + (slope - tree.inner(new.grad, s))  # at least φ(x⁺) − φ(x)
        # Where rounding hides the change in f, the trapezoid rule gives it without cancellation.
        noise = line_search.value_noise(problem, new.x, L, old.f, old.f)
        hidden = (abs(change) <= noise) | (new.f == old.f)
        change = jnp.where(hidden, slope - L * bend / 2, change)
        decrease = L * metric.squared_norm(step.h) / 2
        slack = jnp.minimum(state.slack, _MAX_SLACK * decrease) - change
        accepted = (slack >= _SHARE * decrease) & jnp.isfinite(new.f) & jnp.isfinite(residual)

        curvature = L * _curvature(length, bend, metric.norm(_where_nonzero(s, turn)))
        next_L = jnp.maximum(curvature, self.lowered(problem, new, residual, L))
        success = state.replace(
            **fields_at(problem, new.x, new.f, residual, new, L),
            L=lax.stop_gradient(next_L),
            tau=jnp.ones_like(tau),
            slack=lax.stop_gradient(_CARRY * slack),
        )
        failure = state.replace(L=self.raised(L), tau=jnp.where(tau > 0.1, tau / 4, 0))
        state = settle(accepted, success, failure, state.counts.plus(f=1, grad=1, prox=2))

        h = _gradient_step(problem, state.oracle, state.L)
        move, length = tree.sub(state.oracle.x, old.x), jnp.where(accepted, length, 0)
        # The rounding error of h, and that of the gradients, which does not fall with x.
        blur = tree.epsilon(h) * (metric.norm(new.x) + 16 * length)
        memory = memory.record(metric, move, length, step, Step(h, state.L), blur)
        return state.replace(x=state.oracle.x, h=h, memory=memory)


def _gradient_step(problem: Problem, point: Point, L: Array) -> PyTree:
    return tree.sub(problem.descend(point.x, point.grad, 1 / L), point.x)


def _where_nonzero(pattern: PyTree, x: PyTree) -> PyTree:
    return jax.tree.map(lambda mask, leaf: jnp.where(mask != 0, leaf, 0), pattern, x)


def _curvature(length: Array, bend: Array, turn: Array) -> Array:
    """Barzilai and Borwein's ‖y‖²/⟨s, y⟩, from ‖s‖, ⟨s, y⟩ and ‖y‖; 0 if s is 0.

    Where f is not convex that is negative or unbounded, and ‖y‖/‖s‖ stands in.
    """
    cosine = bend / (length * turn)
    return jnp.where(length > 0, turn / length / jnp.where(cosine > 1e-3, cosine, 1), 0)


@jax.custom_jvp
def _steady(new: PyTree, old: PyTree) -> PyTree:
    """`new`, with the derivative of `old` if they differ by little more than rounding.

    Steps fitted to rounding errors would amplify the derivative of an unrolled run without limit.
    """
    return new


@_steady.defjvp
def _steady_jvp(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    new, old = primals
    still = tree.max_abs(tree.sub(new, old)) < 64 * tree.epsilon(old) * tree.max_abs(old)
    return _steady(new, old), tree.where(still, tangents[1], tangents[0])
