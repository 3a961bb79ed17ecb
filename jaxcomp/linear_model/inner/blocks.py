"""FISTA in blocks of a fixed number of lean steps, for hardware that must not stop to decide.

A step is two products and one pass over x and its last change. Nothing is tested or taken back:
every other step measures the curvature and the turn along it, and those set L and the momentum
for the next ones. The metric is B = diag(AᴴA).

The products are of changes since the block began, from exact values there. Their error is then
relative to the distance moved, so the matrix units may round as coarsely as they like.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, tree
from jaxcomp.core.struct import Struct
from jaxcomp.linear_model.inner.work import Work
from jaxcomp.linear_model.model.base import Iterate, Quadratic
from jaxcomp.operators.base import abs_squared

BLOCK = 20  # steps between two certificates; they gain about the digits that bfloat16 has
_REGROWTH = 0.76  # the most that L falls by in two steps
_MARGIN = 1.4  # L over the last curvature seen


class Momentum(Struct):
    """The last step's change in x and in r, and the steps since the last restart."""

    dx: Array
    dr: Array
    age: Array

    @staticmethod
    def none(point: Iterate) -> "Momentum":
        """At rest."""
        age = jnp.zeros((), jnp.finfo(point.x.dtype).dtype)
        return Momentum(jnp.zeros_like(point.x), jnp.zeros_like(point.r), age)


class BlockState(Struct):
    """The state between steps. `moved` is the change in r since the block began."""

    x: Array
    moved: Array
    momentum: Momentum
    L: Array
    work: Work


def first_lipschitz(model: Quadratic, point: Iterate) -> Array:
    """The curvature that a second step would meet, which is at least that along the first."""
    A, metric = model.A.rounded(), _metric(model)
    h = model.penalty.prox(point.x + point.c / metric, 1 / metric) - point.x
    h /= jnp.max(model.norms * abs(h))  # or the squares below could overflow
    turn = jnp.where(h != 0, A.adjoint(A.forward(h)), 0) / metric
    hh, AhAh = tree.inner(metric * turn, turn), jnp.sum(abs_squared(A.forward(turn)))
    return jnp.where(AhAh > hh, AhAh / hh, 1)


def block(
    model: Quadratic, point: Iterate, momentum: Momentum, L: Array, least: Array, work: Work
) -> BlockState:
    """`BLOCK` steps from `point`, with L at least `least`. None goes past the work's limit."""
    A, metric = model.A.rounded(), _metric(model)
    lengths, allowed = 1 / metric, work.limit - work.steps

    def value_at(r: Array, x: Array) -> Array:
        return jnp.sum(abs_squared(r)) / 2 + jnp.sum(model.penalty.terms(x))

    def step(state: BlockState, live: Array, age: Array) -> tuple[BlockState, Array]:
        last = state.momentum
        beta = jnp.where(live, age / (age + 2), 0)
        length = jnp.where(live, 1 / state.L, 0) * lengths
        c = point.c + A.adjoint(state.moved + beta * last.dr)
        x = model.penalty.prox(state.x + beta * last.dx + length * c, length)
        dr = -A.forward(x - state.x)
        state = state.replace(x=x, moved=state.moved + dr, momentum=Momentum(x - state.x, dr, age))
        if work.history is not None:
            # The caller keeps the start if the block ends higher.
            value = jnp.minimum(value_at(point.r + state.moved, x), value_at(point.r, point.x))
            state = state.replace(work=state.work.spent(live, live).stepped(live, value, state.L))
        return state, beta

    def two_steps(carry: tuple[BlockState, Array]) -> tuple[BlockState, Array]:
        state, taken = carry
        age, L = state.momentum.age, state.L
        before, _ = step(state, taken < allowed, age)
        state, beta = step(before, taken + 1 < allowed, age + 1)
        now, last = state.momentum, before.momentum
        h = now.dx - beta * last.dx  # x − y
        hh, AhAh = tree.inner(metric * h, h), jnp.sum(abs_squared(now.dr - beta * last.dr))
        L = jnp.maximum(
            jnp.maximum(_REGROWTH * L, least), jnp.where(hh > 0, _MARGIN * AhAh / hh, L)
        )
        age = jnp.where(tree.inner(metric * h, now.dx) < 0, 0, age + 2)
        return state.replace(momentum=now.replace(age=age), L=L), taken + 2

    first = BlockState(point.x, jnp.zeros_like(point.r), momentum, L, work)
    with jax.named_scope("fista_steps"):
        end, _ = control.repeat(BLOCK // 2, two_steps, (first, jnp.int32(0)))
    taken = jnp.clip(allowed, 0, BLOCK)
    done = work.spent(taken, taken).replace(steps=work.steps + taken, history=end.work.history)
    return end.replace(work=done)


def _metric(model: Quadratic) -> Array:
    return jnp.where(model.norms > 0, model.norms**2, 1)
