"""The active-set method on an orthonormal basis of the active columns, in steps that are all alike.

The moves are those of `active_set`. That one keeps the inverse of a Gram matrix, whose error grows
with the square of the condition number, and it branches. Here the error grows with the condition
number itself, and a batch can step together, because every kind of step is the same three passes
over one matrix [Q | T]. The rows of Q are the basis, and those of T say which combination of the
active columns each row is. With z = Q·v − T·y, a step takes zᵀQ and zᵀT and adds an outer product:

    kind      v          y               what comes of it
    enter     aⱼ         0               the part d of aⱼ outside the span, and the move along it
    again     that d     the ridge's     the same, once more, if cancellation has spoilt d
    leave     0          −eᵢ             a reflection that gathers column i into one row
    Newton    r          lam·sign + l2·x the move back to the minimum over the active columns

Columns are scaled to norm one, and a ridge term counts as further rows of A. The residual is
updated, never recomputed, so correlations are as accurate as r is small, however large b is.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomp.core import control, tree
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import matmul
from jaxcomp.linear_model.inner import support_basis
from jaxcomp.linear_model.inner.work import Work
from jaxcomp.linear_model.model.base import Quadratic
from jaxcomp.staging import native
from jaxcomp.staging.reductions import count, sums

BLOCK = 8  # steps between two tests for the end
_STEPS_PER_SLOT = 40  # a bound that only cycling at the level of rounding reaches

_CHOOSE, _AGAIN, _NEWTON, _LAST_NEWTON, _CHECK, _DONE, _WAIT = map(np.int32, range(7))


class _Columns(Struct):
    """Scaled columns with a coefficient: a vector of them, one to a slot, or a single one.

    Attributes:
        index: the column's place in A; negative if the slot is free.
        x: its coefficient.
        sign: the sign that the coefficient must keep; 0 if it may cross zero.
        lam: its weight.
        l2: its ridge weight.
    """

    index: Array
    x: Array
    sign: Array
    lam: Array
    l2: Array

    @staticmethod
    def free(shape: tuple[int, ...], dtype: np.dtype) -> "_Columns":
        return _Columns(jnp.full(shape, -1, np.int32), *[jnp.zeros(shape, dtype)] * 4)

    def slope(self) -> Array:
        """The derivative of the penalty."""
        return self.sign * self.lam + self.l2 * self.x


class _Update(Struct):
    """The change to [Q | T] that a step leaves for the next, which reads the matrix anyway.

    It adds the outer product of `down` and `across`, and clears the slot `freed`, if there is one.
    """

    down: Array
    across: Array
    freed: Array

    def applied(self, basis: Array) -> Array:
        rows, columns = (lax.broadcasted_iota(np.int32, basis.shape, axis) for axis in (0, 1))
        slots = columns - (self.across.size - self.down.size)
        cleared = (rows == self.freed) | ((slots == self.freed) & (slots >= 0))
        return jnp.where(cleared, 0, basis + self.down[:, None] * self.across[None])


class QRState(Struct):
    """The state between steps.

    Attributes:
        basis: [Q | T], with a row for each slot, before the `update`.
        active: the columns in the slots.
        is_active: the same as a mask over all columns, before the entry of the column `changed`
            is flipped.
        room: the number of free slots.
        entering: the column that is on its way in, if one is.
        r: b − Ax.
        rr: ‖r‖² one step ago.
        leaving: the slot that the next step frees; negative if none.
        next: what the step after that does.
        resumptions: how often r was found to have drifted at the end.
        work: the steps so far.
        incumbent: for a history, φ at the caller's point, which stands until this one is better.
    """

    basis: Array
    update: _Update
    active: _Columns
    is_active: Array
    changed: Array
    room: Array
    entering: _Columns
    r: Array
    rr: Array
    leaving: Array
    next: Array
    resumptions: Array
    work: Work
    incumbent: Array | None

    @property
    def is_unfinished(self) -> Array:
        """Whether more steps are wanted and allowed."""
        return (self.next != _DONE) & (self.work.steps < self.work.limit)

    @property
    def can_step(self) -> Array:
        """Whether there is also a free slot for them, and no point to take over first."""
        return self.is_unfinished & (self.room > 0) & (self.next != _WAIT)


class Outcome(Struct):
    """The coefficients, b − Ax to within its rounding, the work, and whether x is the minimum."""

    x: Array
    r: Array
    work: Work
    is_minimum: Array


def begin(
    model: Quadratic, seed: Array | None, value: Array, work: Work, slots: int, most_slots: int
) -> QRState:
    """At x = 0, with room that `with_slots` may raise to `most_slots`.

    If that will hold the support of `seed`, the state waits for `take_over`.
    """
    (m, n), dtype = model.A.shape, model.b.dtype
    support = 0 if seed is None else count(seed != 0)
    limit = jnp.minimum(work.limit, work.steps + _STEPS_PER_SLOT * most_slots)
    none = jnp.int32(-1)
    return QRState(
        basis=jnp.zeros((slots, m + slots), dtype),
        update=_Update(jnp.zeros(slots, dtype), jnp.zeros(m + slots, dtype), none),
        active=_Columns.free((slots,), dtype),
        is_active=jnp.zeros(n, bool),
        changed=none,
        room=jnp.int32(slots),
        entering=_Columns.free((), dtype),
        r=model.b,
        rr=sums(model.b**2)[0],
        leaving=none,
        next=jnp.where((support > 0) & (support < most_slots), _WAIT, _CHOOSE),
        resumptions=jnp.int32(0),
        work=work.replace(limit=limit),
        incumbent=None if work.history is None else value,
    )


def with_slots(state: QRState, slots: int) -> QRState:
    """The same state with more room."""
    more, update = slots - state.active.x.size, state.update
    down, across = (jnp.pad(vector, (0, more)) for vector in (update.down, update.across))
    return state.replace(
        basis=jnp.pad(state.basis, (0, more)),
        update=update.replace(down=down, across=across),
        active=jax.tree.map(jnp.append, state.active, _Columns.free((more,), state.r.dtype)),
        room=state.room + more,
    )


def take_over(model: Quadratic, state: QRState, seed: Array | None) -> QRState:
    """A waiting state at `seed`, once it has room. Dependent columns leave it at zero."""
    if seed is None:
        return state
    slots, is_active = state.active.x.size, seed != 0
    support = count(is_active)

    def at_seed() -> QRState:
        index, columns = support_basis.columns_in(model.A, is_active, slots)
        used, scales = index >= 0, _scales(model)
        x, scale, lam, l2 = (
            jnp.where(used, native.take(values, jnp.maximum(index, 0)), 0)
            for values in (seed, scales, model.penalty.lam * scales, model.penalty.l2 * scales**2)
        )
        sign = jnp.where(model.penalty.positive | (lam > 0), jnp.sign(x), 0)
        active = _Columns(index, jnp.where(used, x / scale, 0), sign, lam, l2)
        columns *= scale[:, None]
        rows, is_sound = support_basis.orthonormal(columns, active.l2, used)
        r = model.b - matmul(active.x, columns)
        started = state.replace(
            basis=rows,
            active=active,
            is_active=is_active,
            room=slots - support,
            r=r,
            rr=sums(r**2)[0],
            next=jnp.asarray(_NEWTON),
        )
        return tree.where(is_sound, started, state.replace(next=jnp.asarray(_CHOOSE)))

    is_due = state.is_unfinished & (state.next == _WAIT) & (support < slots)
    return control.when(is_due, at_seed, state)


def run(
    state: QRState, over: Callable[..., Any], goes_on: Callable[[Array], Array]
) -> tuple[QRState, Outcome]:
    """Take blocks of steps while `goes_on(can_step)`.

    `over(function, state)` is `function(model, state)`, for one problem or for each of a batch.
    """

    def wanted(state: QRState) -> Array:
        return goes_on(state.can_step)

    def attempt(carry: tuple[QRState, Outcome, Array]) -> tuple[QRState, Outcome, Array]:
        state = control.while_loop(wanted, lambda state: over(_block, state), carry[0])
        state, outcome = over(_verified, state)
        return state, outcome, wanted(state)

    blank = Outcome(
        jnp.zeros_like(state.is_active, state.r.dtype), state.r, state.work, state.next == _DONE
    )
    return control.while_loop(lambda carry: carry[2], attempt, (state, blank, jnp.asarray(True)))[
        :2
    ]


def solve(model: Quadratic, seed: Array | None, value: Array, work: Work, slots: int) -> Outcome:
    """Go from `seed` or zero to the minimum, or until slots or steps run out."""
    state = control.vary_like(begin(model, seed, value, work, slots, slots), model)
    state = take_over(model, state, seed)
    return run(state, lambda function, state: function(model, state), lambda can: can)[1]


def _block(model: Quadratic, state: QRState) -> QRState:
    """`BLOCK` steps. They change nothing once the state cannot step."""
    scales = _scales(model)
    # As in the certificate, a weight counts as at least the rounding of a correlation.
    bounds = jnp.where(scales > 0, model.penalty.lam * scales, jnp.inf)
    bounds = jnp.maximum(bounds, tree.epsilon(model.b) * jnp.sqrt(sums(model.b**2)[0]))
    with jax.named_scope("qr_steps"):
        end = control.repeat(BLOCK, lambda state: _step(model, scales, bounds, state), state)
    return end.replace(work=end.work.spent(end.work.steps - state.work.steps))


def _verified(model: Quadratic, state: QRState) -> tuple[QRState, Outcome]:
    """Compare r with b − Ax. If they differ by more than rounding, go on from the latter."""
    columns = lax.iota(np.int32, model.A.shape[1])
    places = (state.active.index[:, None] == columns[None]).astype(state.r.dtype)
    x = matmul(state.active.x, places)
    x += jnp.where(columns == state.entering.index, state.entering.x, 0)
    x = (jnp.maximum(x, 0) if model.penalty.positive else x) * _scales(model)
    r = model.b - model.A.forward(x)
    agrees = sums((r - state.r) ** 2)[0] <= (4 * model.noise(x)) ** 2
    r = jnp.where(agrees, state.r, r)
    resumes = ~agrees & (state.next == _DONE) & (state.resumptions < 3)
    state = state.replace(
        r=r,
        next=jnp.where(resumes, _NEWTON, state.next),
        resumptions=state.resumptions + resumes,
    )
    return state, Outcome(x, r, state.work.spent(), agrees & (state.next == _DONE))


def _scales(model: Quadratic) -> Array:
    return jnp.where(model.norms > 0, lax.rsqrt(model.norms**2 + model.penalty.l2), 0)


def _step(model: Quadratic, scales: Array, bounds: Array, state: QRState) -> QRState:
    active, r, eps = state.active, state.r, tree.epsilon(state.r)
    m, slots, columns = r.size, lax.iota(np.int32, active.x.size), lax.iota(np.int32, scales.size)

    # The kind of step, and the column that it would bring in.
    is_active = state.is_active ^ (columns == state.changed)
    violations = model.penalty.pull(model.A.adjoint(r)) * scales - bounds
    worst, j = _largest(jnp.where(is_active, -jnp.inf, violations))
    noise, held = 2 * eps * jnp.sqrt(state.rr), state.entering.index >= 0
    leaves, moves = state.can_step & (state.leaving >= 0), state.can_step & (state.leaving < 0)
    chooses = (state.next == _CHOOSE) | (state.next == _CHECK)
    grows = moves & (held | (chooses & (worst > noise)))
    newton = moves & ~grows & (state.next != _CHECK)
    again = grows & (state.next == _AGAIN)
    j = jnp.where(held, state.entering.index, j)
    pick = jnp.where(columns == j, scales, 0)
    lam, l2 = sums(
        jnp.where(columns == j, model.penalty.lam * scales, 0), model.penalty.l2 * pick**2
    )

    # The passes over the matrix. They leave `across` = [d | −u], where d = v − Σ uᵢ·aᵢ.
    basis, last = state.update.applied(state.basis), state.update.across
    v = jnp.where(again, last[:m], jnp.where(grows, model.A.forward(pick), 0))
    last_h = jnp.where(again, last[m:], 0)
    here = (slots == state.leaving).astype(r.dtype)
    y = jnp.where(leaves, -here, jnp.where(newton, active.slope(), -active.l2 * last_h))
    z = matmul(basis, jnp.concatenate([jnp.where(newton, r, v), -y]))
    zz, zi = sums(z**2, z * here)
    z += jnp.where(zi < 0, -1, 1) * jnp.sqrt(zz) * here  # Householder's vector, if a column leaves
    across = jnp.concatenate([v, last_h]) - matmul(z, basis)
    d, h = across[:m], across[m:]

    # A move by t changes x by t·sign·h, r by −t·sign·d, and φ by t²·pivot/2 − t·gain.
    dd, dr, rr = sums(d**2, d * r, r**2)
    hh, ridge, cost = sums(h**2, active.l2 * h**2, active.slope() * h)
    pivot, grown = dd + ridge + l2, state.entering.x
    sign = jnp.where(
        grown != 0, jnp.sign(grown), 1 if model.penalty.positive else jnp.sign(dr - cost)
    )
    sign = jnp.where(newton, -1, sign)
    gain = sign * (dr - cost) - lam - l2 * abs(grown)
    spoilt = grows & ~again & (eps * (1 + hh) > 1e-3 * pivot)
    # A column that the others span can only take the place of one of them.
    independent = pivot > (8 * eps) ** 2 * (1 + hh)
    reach = jnp.where(newton, 1, jnp.where(independent, jnp.maximum(gain, 0) / pivot, jnp.inf))
    distances = jnp.maximum(active.sign * active.x, 0) / abs(h)
    nearest, blocker = _largest(jnp.where(active.sign * sign * h < 0, -distances, -jnp.inf))
    worthwhile = grows & ~spoilt & ((gain > noise / 2) | (grown != 0))
    blocked = (newton | worthwhile) & (-nearest < reach)
    enters = worthwhile & ~blocked & independent
    t = sign * jnp.where(blocked, -nearest, jnp.where(newton | enters, reach, 0))

    # The slot that changes hands.
    _, free = _largest((active.index < 0).astype(r.dtype))
    (left,) = sums(jnp.where(slots == state.leaving, active.index, 0))
    taken = enters & (slots == free)
    entering = _Columns(
        j, grown + t, jnp.where(model.penalty.positive | (lam > 0), sign, 0), lam, l2
    )
    nothing = _Columns.free((), r.dtype)
    active = tree.where(taken, entering, active.replace(x=active.x + t * h))
    reflection = jnp.where(leaves, z / (zz + abs(zi) * jnp.sqrt(zz)), 0)
    update = _Update(
        down=jnp.where(taken, lax.rsqrt(pivot), reflection),
        across=jnp.where(enters & (lax.iota(np.int32, across.size) == m + free), 1, across),
        freed=jnp.where(leaves, state.leaving, -1),
    )

    # The end is a Newton step after which no column is worth taking.
    polished = (zz <= eps * rr) | (state.next == _LAST_NEWTON)
    following = jnp.where(state.next == _CHECK, _DONE, _NEWTON)
    following = jnp.where(newton, jnp.where(polished, _CHECK, _LAST_NEWTON), following)
    following = jnp.where(blocked | enters, jnp.where(newton, _NEWTON, _CHOOSE), following)
    following = jnp.where(spoilt, _AGAIN, following)
    entering = tree.where(spoilt | (grows & blocked), entering, nothing)
    after = state.replace(
        basis=basis,
        update=update,
        active=tree.where(slots == update.freed, nothing, active),
        is_active=is_active,
        changed=jnp.where(enters, j, jnp.where(leaves, left, -1)),
        room=state.room + leaves - enters,
        entering=tree.where(moves, entering, state.entering),
        r=r - t * d,
        rr=rr,
        leaving=jnp.where(blocked, blocker, jnp.where(leaves, -1, state.leaving)),
        next=jnp.where(moves, following, state.next),
    )
    return after.replace(work=state.work.stepped(state.can_step, _value(after), jnp.ones_like(rr)))


def _value(state: QRState) -> Array:
    """What a history shows."""
    if state.incumbent is None:
        return state.rr
    terms = (c.lam * abs(c.x) + c.l2 * c.x**2 / 2 for c in (state.active, state.entering))
    return jnp.minimum(jnp.sum(state.r**2) / 2 + sum(map(jnp.sum, terms)), state.incumbent)


def _largest(values: Array) -> tuple[Array, Array]:
    """The maximum and its first place, in one pass."""

    def better(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        first = (a[0] > b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
        return jnp.where(first, a[0], b[0]), jnp.where(first, a[1], b[1])

    values = values.astype(jnp.result_type(values, np.float32))
    start = (np.asarray(-np.inf, values.dtype), np.int32(values.size))
    return lax.reduce((values, lax.iota(np.int32, values.size)), start, better, (0,))
