"""An exact active-set method, for solutions with few non-zeros. It suits CPUs only.

It is Goldfarb and Idnani's method applied to the dual projection (6.2). The active coefficients
always minimise φ over their own face. A column that violates |cⱼ| ≤ lamⱼ enters and grows until it
no longer does, while the active ones adjust; one that reaches zero on the way leaves. The number of
steps is about the size of the support, however badly A is conditioned.

Computing all correlations costs far more than a step does. So a round takes a list of candidates
from them, and opens with a Newton step if the start or rounding has left the face off its minimum.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomp.core import control, tree
from jaxcomp.core.struct import Struct, static
from jaxcomp.linear_model.inner.inverse_gram import ActiveSet, ColumnProducts
from jaxcomp.linear_model.inner.work import Work
from jaxcomp.linear_model.model.base import Quadratic
from jaxcomp.linear_model.model.penalty import reciprocal
from jaxcomp.staging import native
from jaxcomp.staging.native import get, put

# A candidate enters only while its violation is this share of the round's largest. Weaker ones
# mostly leave again.
_SHARE = 0.35
_TIE = 8  # roundings; the active columns' errors add up in a column that they nearly span
_COARSE = 2e-3  # the relative error in x, at which the Gram matrix is given up for `qr`
_NOISY_ROUNDS = 8  # rounds allowed once the violations are near rounding


class ColumnData(Struct):
    """What the method needs to know of the problem, with an entry for each column."""

    lam: Array
    diagonal: Array  # ‖aⱼ‖² + l2
    unit: Array  # the reciprocal of the rounding error in cⱼ
    l2: Array
    positive: bool = static()

    @staticmethod
    def of(model: Quadratic, noise: Array) -> "ColumnData":
        """Given the `Certificate.noise` at the start."""
        lam, unit = (
            jnp.broadcast_to(model.penalty.lam, model.norms.shape),
            reciprocal(model.norms) / noise,
        )
        return ColumnData(
            lam, model.norms**2 + model.penalty.l2, unit, model.penalty.l2, model.penalty.positive
        )

    def violation(self, c: Array, bound: Array, unit: Array) -> Array:
        """How far correlations exceed their bounds, in units of rounding."""
        return (((c if self.positive else abs(c)) - bound) * unit).astype(np.float32)

    def sign(self, j: Array, direction: Array) -> Array:
        """The sign that column `j` must keep. Without a kink at zero it need keep none."""
        return jnp.where(self.positive | (get(self.lam, j) > 0), jnp.sign(direction), 0)


class _State(Struct):
    active: ActiveSet
    bound: Array  # lamⱼ for a column that may enter, and otherwise infinity
    value: Array  # φ
    work: Work


class Outcome(Struct):
    """The coefficients, r and c there, and the work.

    Attributes:
        is_lost: whether the method had slots to spare, and yet ended short of the minimum.
        is_tied: whether a column is within rounding of entering or leaving.
    """

    x: Array
    r: Array | None
    c: Array
    work: Work
    is_lost: Array
    is_tied: Array


def solve(
    data: ColumnData,
    products: ColumnProducts,
    x: Array,
    c: Array,
    value: Array,
    work: Work,
    slots: int,
    yields: bool = False,
) -> Outcome:
    """Go from `x`, which has correlations `c`, to the minimum, or until slots or steps run out.

    If it `yields`, it also gives up once the active columns are too nearly dependent for it.
    """
    active = ActiveSet.empty(slots, x.dtype, products.new_store(slots))
    work = work.replace(limit=jnp.minimum(work.limit, work.steps + 20 * slots))
    state = control.vary_like(_State(active, data.lam, value, work), x, c)
    state = _adopt(data, products, state, x)

    def survey(state: _State, c: Array, noisy: Array) -> tuple[Array, ...]:
        keys = _candidates(data.violation(c, state.bound, data.unit))
        active = state.active

        def drift_of(j: Array, x: Array, sign: Array) -> Array:
            l2 = get(data.l2, j) if data.l2.ndim else data.l2
            return jnp.where(j < 0, 0, get(c, j) - l2 * x - get(data.lam, j) * sign)

        drift = active.apply(drift_of, active.column, active.x, active.sign)
        error = active.largest(lambda _, j, drift: abs(drift) * get(data.unit, j), drift)
        # An inverse that rounding has spoilt leaves errors as large as what lets a column enter.
        near_rounding = ~(_score(jnp.max(keys)) > jnp.maximum(100, error / _SHARE))
        return c, keys, drift, error > 2, noisy + jnp.int32(near_rounding)

    def is_coarse(active: ActiveSet) -> Array:
        return _is_coarse(data, active) if yields else jnp.asarray(False)

    def unfinished(carry: tuple[_State, tuple[Array, ...]]) -> Array:
        state, (_, keys, _, off_minimum, noisy) = carry
        wanted = off_minimum | (_score(jnp.max(keys)) > 2)
        return wanted & (noisy <= _NOISY_ROUNDS) & _has_room(state) & ~is_coarse(state.active)

    def one_round(carry: tuple[_State, tuple[Array, ...]]) -> tuple[_State, tuple[Array, ...]]:
        before, (_, keys, drift, off_minimum, noisy) = carry
        state = _sweep(data, products, before, keys, drift, off_minimum)
        state = state.replace(work=state.work.spent())
        wasted = jnp.int32(state.work.steps == before.work.steps)
        return state, survey(state, products.correlations(state.active), noisy + wasted)

    first = (state, survey(state, c, jnp.int32(0)))
    state, (c, keys, _, off_minimum, _) = control.while_loop(unfinished, one_round, first)
    active = state.active
    is_lost = off_minimum | (_score(jnp.max(keys)) > 2) | is_coarse(active)
    is_lost &= active.free < slots
    x, r = active.scatter(x.size), products.residual(active)
    return Outcome(x, r, c, state.work, is_lost, _is_tied(data, state, c))


def _is_coarse(data: ColumnData, active: ActiveSet) -> Array:
    """Whether rounding may move a coefficient by over `_COARSE` of the solution's size."""
    inflation = active.largest(lambda slot, j: active.inverse_at(slot) * get(data.diagonal, j))
    return inflation > _COARSE / tree.epsilon(inflation)


def _is_tied(data: ColumnData, state: _State, c: Array) -> Array:
    active = state.active
    outside = (data.violation(c, state.bound, data.unit) > -_TIE) & (data.unit > 0) & (data.lam > 0)

    def is_leaving(slot: Array, j: Array, x: Array, sign: Array) -> Array:
        # Without it, an active column would be in violation by its coefficient times its pivot.
        return (sign != 0) & (sign * x * get(data.unit, j) < _TIE * active.inverse_at(slot))

    inside = active.largest(is_leaving, active.x, active.sign) > 0
    return inside | (native.first(outside) < c.size)


def _has_room(state: _State) -> Array:
    return (state.active.free < state.active.x.size) & (state.work.steps < state.work.limit)


# A key is a float32 score whose last bits hold its column, so one integer maximum finds both.
_INDEX = native.LONGEST - 1


def _candidates(scores: Array) -> Array:
    """The keys of the best column in each of a few interleaved groups."""
    groups = min(max(scores.size // 32, 8), 64)
    keys = (lax.bitcast_convert_type(scores, np.int32) & ~_INDEX) | lax.iota(np.int32, scores.size)
    return jnp.max(jnp.pad(keys, (0, -scores.size % groups)).reshape(-1, groups), axis=0)


def _score(key: Array) -> Array:
    return lax.bitcast_convert_type(key & ~_INDEX, np.float32)


def _is_independent(pivot: Array, diagonal: Array) -> Array:
    return pivot > 16 * tree.epsilon(pivot) * diagonal


def _adopt(data: ColumnData, products: ColumnProducts, state: _State, x: Array) -> _State:
    """Make the support of `x` active, leaving out any column that the others span."""

    def adopt(carry: tuple[_State, Array]) -> tuple[_State, Array]:
        state, j = carry
        slot = state.active.free
        active, g, _ = products.load(state.active, j, slot)
        u, diagonal = active.solve(g), get(data.diagonal, j)
        pivot = diagonal - active.dot(g, u)
        bound = put(state.bound, j, jnp.inf)

        def enter() -> _State:
            xj, stays = get(x, j), jnp.asarray(False)
            entered = active.exchange(slot, stays, j, xj, data.sign(j, xj), u, pivot)
            return state.replace(active=entered, bound=bound)

        after = control.cond(
            _is_independent(pivot, diagonal), enter, lambda: state.replace(active=active)
        )
        return after, native.first((x != 0) & (lax.iota(np.int32, x.size) > j))

    return control.while_loop(
        lambda carry: carry[1] < x.size, adopt, (state, native.first(x != 0))
    )[0]


def _sweep(
    data: ColumnData,
    products: ColumnProducts,
    state: _State,
    keys: Array,
    drift: Array,
    newton: Array,
) -> _State:
    """Take the Newton step if one is due, then try the candidates, strongest first."""
    threshold = jnp.maximum(_SHARE * _score(jnp.max(keys)), 2)

    def unfinished(carry: tuple[_State, Array, Array]) -> Array:
        state, keys, newton = carry
        return (newton | (_score(jnp.max(keys)) > threshold)) & _has_room(state)

    def attempt(carry: tuple[_State, Array, Array]) -> tuple[_State, Array, Array]:
        state, keys, newton = carry
        key, slot = jnp.max(keys), state.active.free
        j = jnp.minimum(key & _INDEX, data.lam.size - 1)
        active, g, target = products.load(state.active, j, slot)
        cj = target - active.dot(g, active.x)
        wanted = newton | (data.violation(cj, get(state.bound, j), get(data.unit, j)) > threshold)
        g = control.cond(newton, lambda: -drift, lambda: g)
        state = _move(data, state.replace(active=active), wanted, newton, j, cj, g, slot)
        return state, jnp.where(~newton & (keys == key), 0, keys), jnp.zeros_like(newton)

    return control.while_loop(unfinished, attempt, (state, keys, newton))[0]


# The state, g, the slope of φ along the move, xⱼ, and whether another segment follows.
_Segment = tuple[_State, Array, Array, Array, Array]


def _move(
    data: ColumnData,
    state: _State,
    wanted: Array,
    newton: Array,
    j: Array,
    cj: Array,
    g: Array,
    slot: Array,
) -> _State:
    """Move the active coefficients along −inverse·g to the minimum, dropping those that block.

    Unless this is a `newton` step, column `j` grows as they move and takes `slot` at the end.
    """
    diagonal = get(data.diagonal, j)
    direction = jnp.where(newton, 1, jnp.sign(cj))

    def segment(carry: _Segment) -> _Segment:
        state, g, slope, xj, _ = carry
        active = state.active
        u = active.solve(g)
        gu = active.dot(g, u)
        pivot = jnp.maximum(jnp.where(newton, gu, diagonal - gu), 0)
        slope = jnp.where(newton, pivot, slope)
        reach = jnp.where(newton, 1, slope / pivot)
        nearest, blocker = _first_to_reach_zero(active, u, direction)
        blocked = nearest < reach
        # A column that the others span can only take the place of one of them.
        enters = ~blocked & ~newton & _is_independent(pivot, diagonal)
        t = jnp.where(blocked, nearest, jnp.where(newton | enters, reach, 0))
        xj = xj + direction * t
        active = active.replace(x=active.apply(lambda x, u: x - direction * t * u, active.x, u))

        at = jnp.where(blocked, blocker, slot)
        changed = jnp.where(blocked, get(active.column, at), j)
        bound = jnp.where(blocked, get(data.lam, changed), jnp.inf)
        bound = jnp.where(newton & ~blocked, get(state.bound, changed), bound)
        active = control.cond(
            blocked | enters,
            lambda: active.exchange(at, blocked, j, xj, data.sign(j, direction), u, pivot),
            lambda: active,
        )
        value = state.value - t * (slope - t * pivot / 2)
        state = _State(active, put(state.bound, changed, bound), value, state.work)
        g = control.cond(newton, lambda: (1 - t) * g, lambda: g)
        return state, g, slope - t * pivot, xj, blocked

    first = (state, g, abs(cj) - get(data.lam, j), jnp.zeros_like(cj), wanted)
    state = control.while_loop(lambda carry: carry[4], segment, first)[0]
    return state.replace(work=state.work.stepped(wanted, state.value, jnp.ones_like(cj)))


def _first_to_reach_zero(active: ActiveSet, u: Array, direction: Array) -> tuple[Array, Array]:
    """How far x can go along −direction·u before a coefficient changes sign, and in which slot."""

    def nearer(best: tuple[Array, Array], slot: Array, x: Array, sign: Array, u: Array) -> Any:
        distance = jnp.where(sign * u * direction > 0, abs(x / u), jnp.inf)
        return tree.where(distance < best[0], (distance, slot), best)

    first = (jnp.full((), jnp.inf, u.dtype), jnp.int32(0))
    return active.fold(nearer, first, active.x, active.sign, u)
