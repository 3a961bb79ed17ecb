"""Which inner solver takes the next pass on a CPU, as a pure function of the state.

FISTA goes on until it has spent what `active_set` would. That follows, and `qr` if it is in doubt.
"""

import jax.numpy as jnp
from jax import Array

from jaxcomp.core.struct import Struct
from jaxcomp.linear_model.engine import policy
from jaxcomp.linear_model.engine.policy import ACTIVE_SET, FISTA_FIRST, QR
from jaxcomp.linear_model.engine.state import EngineState
from jaxcomp.linear_model.model.base import Model


class Plan(Struct):
    """An inner solver, by its mode, and the most steps that it may take."""

    solver: Array
    steps: Array

    @property
    def is_exact(self) -> Array:
        """Whether that is one of the active-set methods."""
        return self.solver != FISTA_FIRST


def next_pass(model: Model, state: EngineState, support: Array, size: Array, slots: int) -> Plan:
    """Given the columns in use, the `size` of FISTA's working set, and the others' `slots`."""
    done, bound = state.work.steps, policy.support_bound(model, state.x)
    has_room = (support < slots) & (state.mode <= ACTIVE_SET)
    # FISTA may keep more columns than there are slots, when the solution has far fewer.
    is_crowded = (bound < slots) & ~has_room & (state.mode < QR) & policy.has_qr(model)
    allowance = jnp.where(
        is_crowded, policy.qr_break_even(model, bound), policy.break_even(model, support, size)
    )
    left, doubled = allowance - done, 200 + done

    by_qr = is_qr_due(model, state, slots) | (is_crowded & (left <= 0))
    by_active_set = has_room & ((state.mode == ACTIVE_SET) | (left <= 0))
    solver = jnp.where(by_qr, QR, jnp.where(by_active_set, ACTIVE_SET, FISTA_FIRST))
    steps = jnp.where(has_room, left, jnp.where(is_crowded, jnp.minimum(doubled, left), doubled))
    return Plan(solver, jnp.where(by_qr | by_active_set, 2**30, steps))


def next_mode(
    model: Model, plan: Plan, before: EngineState, after: EngineState, goal: Array
) -> Array:
    """The mode after a pass, or `qr` if `active_set` has failed without knowing it.

    Its inverse can be lost to rounding, and its correlations may be too coarse to tell the support.
    """
    old, new = before.certificate, after.certificate
    has_helped = (new.value < old.value - old.value_noise) | (new.gap < old.gap / 2)
    is_sure = policy.is_resolved(model, new) | ~policy.wants_exact(model, goal)
    is_sound = jnp.where(new.first_order_gap <= goal, is_sure, has_helped)
    return jnp.where((plan.solver == ACTIVE_SET) & ~is_sound, QR, after.mode)


def is_qr_due(model: Model, state: EngineState, slots: int) -> Array:
    """Whether the mode asks for `qr`, which has room and is worth its cost."""
    has_room = (policy.support_bound(model, state.x) < slots) & policy.has_qr(model)
    is_worthwhile = policy.affords_qr(model, state.certificate, state.work.steps)
    return (state.mode == QR) & has_room & is_worthwhile
