"""Goldfarb and Idnani's dual active-set method: a CPU's quick guess for a strictly convex model.

From the minimum without rows, it moves the y of the most violated row until that row has z = 0, and
drops any active row whose y reaches an end on the way. Each member of a batch runs alone as one
native routine, several times faster than the path. Its updates lose digits, so it only guesses.

In coordinates where H is the identity, it keeps the projector onto the active rows' null space, and
below that their pseudo-inverse. Adding or dropping a row changes both by one outer product.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomp.core import control, tree
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import matmul
from jaxcomp.linalg.matrices import Dense
from jaxcomp.polyhedral.face import Face
from jaxcomp.polyhedral.model import Model, positive_or, rounding
from jaxcomp.staging import native
from jaxcomp.staging.batches import batched

_UNKNOWNS, _ROWS = 128, 1024  # beyond which the path's matrix products are the faster


class Pivoted(Struct):
    """A guess, and whether the method came to its end. Each step's `values` is below min φ."""

    face: Face
    steps: Array
    is_complete: Array
    values: Array

    @staticmethod
    def none(face: Face, length: int) -> "Pivoted":
        """No step."""
        return Pivoted(face, jnp.int32(0), jnp.asarray(False), jnp.zeros(length, face.u.dtype))


class _Dual(Struct):
    """Maximise ⟨z, y⟩ − ½‖y·A‖² over lower ≤ y ≤ upper. A's rows have length one or zero."""

    A: Array
    z: Array
    noise: Array
    lower: Array
    upper: Array
    limit: Array
    rises: Array


class _State(Struct):
    """The method between two steps.

    Attributes:
        slots, held: the active rows, with m where there is none, and their y.
        y: that of the other rows. An active row has NaN, so that it is never chosen.
        row: the one whose y moves next; m at the end.
    """

    operators: Array
    slots: Array
    held: Array
    y: Array
    z: Array
    row: Array
    steps: Array
    rises: Array


def suits(model: Model) -> bool:
    """Whether the matrices are dense and small."""
    return isinstance(model.K, Dense) and model.X.size <= _UNKNOWNS and 0 < model.Z.size <= _ROWS


def guess(model: Model, limit: Array, length: int) -> Pivoted:
    """Take at most `limit` steps, and none unless H is definite. `length` is that of `values`."""
    L = lax.linalg.cholesky(model.H.entries, symmetrize_input=False)
    is_definite = jnp.all(jnp.diagonal(L) ** 2 > 4 * rounding(L) * model.H.diagonal())
    whiten = lax.linalg.triangular_solve(
        L, jnp.eye(len(L), dtype=L.dtype), left_side=True, lower=True
    )
    A, w = matmul(model.K.entries, whiten.T), matmul(whiten, model.g)
    norms, here = positive_or(jnp.linalg.norm(A, axis=1), 1), model.rows(model.centre)
    noise = tree.epsilon(L) * (abs(here) / norms + tree.norm(w))
    lower, upper = model.lower * norms, model.upper * norms
    limit = jnp.where(is_definite, jnp.minimum(limit, 4 * (len(A) + len(L))), 0)
    z, rises = (here - matmul(A, w)) / norms, jnp.zeros(length, L.dtype)
    dual = control.vary_like(_Dual(A / norms[:, None], z, noise, lower, upper, limit, rises))

    y, steps, is_optimal, rises = _each(dual)
    u = model.centre - matmul(w + matmul(y, dual.A), whiten)
    is_active = (lower < y) & (y < upper)
    y = jnp.where(is_active, y / norms, jnp.where(y <= lower, model.lower, model.upper))
    is_complete = is_definite & is_optimal & tree.all_finite((u, y))
    values = model.f - tree.inner(w, w) / 2 + jnp.cumsum(rises)
    return Pivoted(Face(u, y, is_active), steps, is_complete, values)


def _solve(dual: _Dual) -> tuple[Array, Array, Array, Array]:
    (m, n), y = dual.A.shape, jnp.zeros_like(dual.z)
    operators, slots = jnp.eye(2 * n, n, dtype=y.dtype), jnp.full(n, m, np.int32)
    row, held = _most_violated(dual, y, dual.z), jnp.zeros(n, y.dtype)
    first = _State(operators, slots, held, y, dual.z, row, jnp.int32(0), dual.rises)
    end = control.while_loop(
        lambda now: (now.row < m) & (now.steps < dual.limit),
        functools.partial(_step, dual),
        control.vary_like(first, dual),
    )

    def write(slot: Array, y: Array) -> Array:
        return native.put(y, native.get(end.slots, slot), native.get(end.held, slot))

    y = native.strided(jnp.int32(n), 1, write, jnp.pad(end.y, (0, 1)))[:m]
    return y, end.steps, end.row == m, end.rises


_alone = functools.partial(native.fused, _solve)
_each = batched(_alone, lambda batch: batch.each(_alone), lambda dual: dual.A)


def _most_violated(dual: _Dual, y: Array, z: Array) -> Array:
    """The row whose y gains most by moving, or m if none does."""
    can_move = jnp.where(z > 0, y < dual.upper, y > dual.lower) & (abs(z) > dual.noise)
    order = jnp.where(can_move, abs(z), 0)
    return native.first(can_move & (order == native.largest(order)))


def _step(dual: _Dual, state: _State) -> _State:
    (m, n), row = dual.A.shape, state.row
    a, y, z, lower, upper = (
        native.get(each, row) for each in (dual.A, state.y, state.z, dual.lower, dual.upper)
    )
    image, sign = matmul(state.operators, a), jnp.sign(z)
    d, pivot = image[:n], matmul(image[:n], image[:n])

    # As the row's y moves by t, the active ones move by t·slope and keep their z.
    is_used, rows = state.slots < m, jnp.minimum(state.slots, m - 1)
    slope = jnp.where(is_used, -sign * image[n:], 0)
    ends = jnp.where(slope > 0, native.take(dual.upper, rows), native.take(dual.lower, rows))
    room = jnp.where(abs(slope) > rounding(z), abs((ends - state.held) / slope), jnp.inf)
    nearest, free, own_end = (
        native.smallest(room),
        native.first(~is_used),
        jnp.where(z > 0, upper, lower),
    )
    reach = jnp.where((pivot > rounding(z) ** 2) & (free < n), abs(z) / pivot, jnp.inf)
    t = jnp.minimum(jnp.minimum(reach, abs(own_end - y)), nearest)
    enters = t == reach
    drops = ~enters & (t == nearest)

    slot = jnp.minimum(jnp.where(drops, native.first(room == nearest), free), n - 1)
    is_slot, places = lax.iota(np.int32, n) == slot, lax.iota(np.int32, m)
    ys = jnp.where(
        places == row, jnp.where(enters, jnp.nan, jnp.where(drops, y + t * sign, own_end)), state.y
    )
    ys = jnp.where(drops & (places == native.get(state.slots, slot)), native.get(ends, slot), ys)
    zs = state.z - t * sign * matmul(dual.A, d)

    leaving = native.get(state.operators, n + slot)
    back = jnp.concatenate([-leaving, matmul(state.operators[n:], leaving)]) / matmul(
        leaving, leaving
    )
    forth = jnp.where(lax.iota(np.int32, 2 * n) == n + slot, image - 1, image) / pivot
    down = jnp.where(drops, back, jnp.where(enters, forth, 0))
    following = jnp.where(drops, row, _most_violated(dual, ys, zs))
    rise = t * (abs(z) - t * pivot / 2)
    return _State(
        operators=state.operators - down[:, None] * jnp.where(drops, leaving, d)[None],
        slots=jnp.where(is_slot & (enters | drops), jnp.where(drops, m, row), state.slots),
        held=jnp.where(is_slot & enters, y + t * sign, state.held + t * slope),
        y=ys,
        z=zs,
        # A step without an end shows that the rows conflict, which the path will prove.
        row=jnp.where(t < jnp.inf, following, m + 1),
        steps=state.steps + 1,
        rises=native.put(state.rises, state.steps, rise) if state.rises.size else state.rises,
    )
