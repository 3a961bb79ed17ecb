"""Any direction, safeguarded by the forward-backward envelope, in a metric that is measured.

The envelope φ_L(x) = m_L(x; T_L(x)) is the least value of the model (2.7). With h = T_L(x) − x it
lies at least ½L‖h‖² below φ(x), and T_L(x) attains it or better once L is large enough. A trial is

    x⁺ = prox(x − ∇f(x)/L + τ·e),

where e turns the gradient step into a Newton or a quasi-Newton step. It is accepted if it gains a
share of that ½L‖h‖². Rejections shrink τ, in the end to 0, where x⁺ is T_L(x), and raise L. So only
a local Lipschitz constant is needed, and f need not be convex.

PANOC as Stella, Themelis, Sopasakis and Patrinos state it tests the envelope at x + h + τ·e. Here
the prox comes first, and φ(x⁺), which bounds the envelope there, is tested. f is then evaluated
once in a trial and only in the domain of Ψ, and L is free to follow the curvature at every step.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomp.core import line_search, tree
from jaxcomp.core.method import Guided, State, arrive, fields_at, settle, start
from jaxcomp.core.metric import Measured
from jaxcomp.core.problem import Point, Problem
from jaxcomp.core.tree import PyTree
from jaxcomp.newton.step import Newton

_SHARE = 0.1  # of the envelope's decrease, that a trial must gain
_CARRY = 0.8  # of past gains, that later trials may give back (Zhang and Hager)
_MAX_SLACK = 200  # in units of the envelope's decrease, so that a far start is soon forgotten
_MAX_GAIN = 16  # times the size of φ: a step that promises more is cut short
_NEWTON_TRIALS = 10


class EnvelopeState(State):
    """`oracle` is at `x`, and `residual` is the norm of a subgradient there.

    Attributes:
        metric: the measured metric, to which `L` and `h` refer; `None` if the problem has its own.
        h: T_L(x) − x, for the present L.
        tau: τ, the weight of the correction e in the next trial.
        slack: how much φ may rise; at most the height of a weighted average of its past values.
        change: at least the change in φ that the last trial made, or would have made.
        newton: e for the last Newton step.
        newton_trials: the trials that are left for it.
    """

    metric: Measured | None
    h: PyTree
    tau: Array
    slack: Array
    change: Array
    newton: PyTree
    newton_trials: Array

    def view(self, problem: Problem) -> Problem:
        """The problem in the metric of this state."""
        return problem if self.metric is None else problem.replace(metric=self.metric)


class Envelope(Guided):
    """What `Panoc` and `ProxNewton` share."""

    def first_state(self, problem: Problem, fields: dict[str, Any]) -> Any:
        """The method's own state, from the `fields` of an `EnvelopeState`."""
        raise NotImplementedError

    def init(self, problem: Problem, x0: PyTree) -> Any:
        state = self._with_fields(problem, start(problem, x0, self.L0))
        h = _gradient_step(problem, state.oracle, state.L)
        return state.replace(h=h, counts=state.counts.plus(prox=1))

    def prepare(self, problem: Problem, x0: PyTree) -> Any:
        return self._with_fields(problem, arrive(problem, x0))

    def _with_fields(self, problem: Problem, common: dict[str, Any]) -> Any:
        x, zero, metric = common["x"], jnp.zeros_like(common["L"]), None
        if problem.metric.diagonal is None:
            metric = Measured.of(problem.penalty, problem.metric.entries(x))
        own = {
            "metric": metric,
            "h": tree.zeros_like(x),
            "tau": zero,
            "slack": zero,
            "change": zero,
            "newton": tree.zeros_like(x),
            "newton_trials": jnp.int32(0),
        }
        return self.first_state(problem, common | own)

    def adopt(self, problem: Problem, state: Any, newton: Newton, height: Array) -> Any:
        diagonal = newton.scales.diagonal
        if state.metric is not None:
            state = state.replace(metric=Measured.of(problem.penalty, diagonal))
        problem = state.view(problem)
        metric, most = problem.metric, _MAX_GAIN * jnp.where(height > 0, height, jnp.inf)
        L = newton.L * tree.max_abs(metric.solve(diagonal))
        L = jnp.maximum(L, metric.dual_norm(newton.slope) ** 2 / most)
        usable = (newton.gain > 0) & tree.all_finite((newton.gain, newton.step, newton.turn))
        e = tree.add_scaled(newton.step, -1 / L, metric.solve(newton.turn))
        return state.replace(
            L=L,
            h=_gradient_step(problem, state.oracle, L),
            tau=jnp.where(usable, jnp.minimum(1, most / newton.gain), 0),
            newton=tree.where(usable, e, tree.zeros_like(e)),
            newton_trials=jnp.where(usable, _NEWTON_TRIALS, 0).astype(jnp.int32),
            counts=state.counts.plus(prox=1),
        )

    def attempt(self, given: Problem, state: Any, correction: PyTree) -> Any:
        """The state after the trial with e = `correction`."""
        problem = state.view(given)
        metric, old, L, tau = problem.metric, state.oracle, state.L, state.tau
        push = tree.scale(tau, correction)
        v = tree.add(tree.add_scaled(old.x, -1 / L, metric.solve(old.grad)), push)
        new = problem.evaluate(_steady(problem.prox(v, 1 / L), old.x))

        s = tree.sub(new.x, old.x)
        turn = tree.scale(1 / L, metric.solve(tree.sub(new.grad, old.grad)))
        subgradient = tree.add(tree.sub(push, s), turn)  # B⁻¹φ'(x⁺)/L, as in (4.10)
        residual = L * metric.norm(subgradient)
        length, bend = metric.norm(s), tree.inner(metric.apply(s), turn)
        reached = fields_at(problem, new.x, new.f, residual, new, L)
        if state.metric is not None:  # The caller's tolerances know nothing of this metric.
            plain = L * tree.norm(metric.apply(subgradient))
            ratio = lax.stop_gradient(jnp.where(residual > 0, plain / residual, 1))
            reached |= {name: reached[name] * ratio for name in ("residual", "rounding")}

        change = _change(problem, state, new, reached["value"], v, bend)
        decrease = L * metric.squared_norm(state.h) / 2
        slack = jnp.minimum(state.slack, _MAX_SLACK * decrease) - change
        accepted = (slack >= _SHARE * decrease) & jnp.isfinite(new.f) & jnp.isfinite(residual)

        curvature = L * _curvature(length, bend, metric.norm(where_nonzero(s, turn)))
        next_L = jnp.maximum(curvature, self.lowered(problem, new, residual, L))
        success = state.replace(
            **reached,
            L=lax.stop_gradient(next_L),
            tau=jnp.ones_like(tau),
            slack=lax.stop_gradient(_CARRY * slack),
            newton_trials=jnp.zeros_like(state.newton_trials),
        )
        left = jnp.maximum(state.newton_trials - 1, 0)
        failure = state.replace(
            L=self.raised(L),
            tau=jnp.where((left > 0) | ((tau > 0.1) & (state.newton_trials == 0)), tau / 4, 0),
            newton_trials=left,
        )
        state = settle(accepted, success, failure, state.counts.plus(f=1, grad=1, prox=2))
        h = _gradient_step(problem, state.oracle, state.L)
        return state.replace(x=state.oracle.x, h=h, change=lax.stop_gradient(change))


def _change(
    problem: Problem, state: EnvelopeState, new: Point, value: Array, v: PyTree, bend: Array
) -> Array:
    """At least the change in φ on the way to `new`, the prox of `v`, where φ is `value`."""
    metric, old, L, eps = problem.metric, state.oracle, state.L, tree.epsilon(v)
    s, direct = tree.sub(new.x, old.x), new.f - old.f
    plain, plain_noise = value - state.value, 16 * eps * (abs(old.f) + abs(state.value))

    # Ψ's tangent at x⁺ bounds its change, also where rounding has left x just off a constraint.
    # Over a long step it magnifies the rounding of the prox, so Ψ's own values hold it up.
    tangent = L * tree.inner(metric.apply(s), tree.sub(v, new.x))
    pull = tree.scale(-1 / L, metric.solve(old.grad))
    off = 16 * eps * jnp.sqrt(L) * jnp.sqrt(-tree.inner(pull, old.grad)) * metric.norm(new.x)
    least = plain - direct - plain_noise - off
    tangent = jnp.where((tangent < least) & jnp.isfinite(least), least, tangent)
    if problem.penalty.nonconvex:  # Its tangent is no bound, but still refines its values.
        tangent = jnp.minimum(tangent, plain - direct + plain_noise)

    # Where rounding hides the change in f, the trapezoid rule gives it without cancellation.
    # A change between those that the slopes at the two ends imply is taken to be real.
    trapezoid = tree.inner(new.grad, s) - L * bend / 2
    # The noise is that of the old point, or a leap would excuse its own rise.
    noise = line_search.value_noise(problem, old.x, L, old.f, old.f)
    hidden = (abs(direct + tangent) <= noise) & (abs(direct - trapezoid) > L * abs(bend) / 2)
    change = jnp.where(hidden | (direct == 0), trapezoid, direct) + tangent
    # A Newton step may cross kinks, beyond which the tangent is far too high.
    return jnp.where(state.newton_trials > 0, jnp.fmin(change, plain + plain_noise), change)


def _gradient_step(problem: Problem, point: Point, L: Array) -> PyTree:
    return tree.sub(problem.descend(point.x, point.grad, 1 / L), point.x)


def where_nonzero(pattern: PyTree, x: PyTree) -> PyTree:
    """`x`, with zeros where `pattern` has them."""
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
