"""Which inner solver runs, on how many columns and how many members: the main thresholds.

FISTA's cost grows with the condition number, and an active-set method's with the support. FISTA
also stops near the answer, where a derivative needs the exact support. So it goes first where it
may be the faster, and an active-set method takes over when it is not.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomp.core.driver import Options
from jaxcomp.linear_model.inner.inverse_gram import TILE
from jaxcomp.linear_model.model.base import Model
from jaxcomp.linear_model.model.certificate import Certificate
from jaxcomp.linear_model.model.penalty import reciprocal
from jaxcomp.operators.base import Operator
from jaxcomp.operators.dense import Dense
from jaxcomp.staging import native
from jaxcomp.staging.reductions import count

# Which inner solver comes next: FISTA for now, one of the active-set methods, FISTA to the end,
# none, since `qr` has done all that the dtype allows, or one that a lean program lacks.
FISTA_FIRST, ACTIVE_SET, QR, FISTA_ONLY, FINISHED, MISSING = map(np.int32, range(6))

PROGRESS = 0.03  # the share of the gap that a pass aims for, while its columns may not be all
STALE = 40  # FISTA's steps on an accelerator after which such columns are chosen again
ACTIVE_SET_COLUMNS = 640  # the working set of the active-set method; more than its slots
LAST_RESORT = 4000  # FISTA's steps on a CPU after which `qr` takes over, whatever it costs
PATIENCE = 200  # steps for which slow members stay on FISTA, if at most an eighth want `qr`
SEEDED_COST = 60  # the steps of FISTA that `qr` costs when it starts from nearly the right support
WORKING_BYTES = 2**30  # the most that the members in flight on an accelerator may take
FORCING = 0.05  # the share of the gap that a Newton step's inner solver aims for
# The entries that a working set of a sparse matrix may have as an array. Taller ones are seldom
# so ill conditioned that the exact solver repays its Gram matrix.
_DENSIFIED = 2**22
_CHEAP_GRAM = 64  # passes over a sparse matrix; FISTA's first 40 steps would take more

# For `qr`, the share of the members in a group, as a divisor, and their slots. A small batch costs
# what its kernels do to launch, so it has fewer rungs to compile.
_LADDER, _SHORT_LADDER = ((1, 24), (2, 48), (8, 160), (32, None)), ((1, 72), (4, None))
# From a warm start a rung takes few steps, so its fixed cost counts for more.
_WARM_LADDER = ((1, 32), (4, 72), (32, None))


def _is_polyhedral(model: Model) -> bool:
    """Whether the active-set methods apply: a real coefficient for each column, with one kink."""
    is_plain = model.penalty.groups is None and model.penalty.box is None
    return is_plain and model.outputs == 1 and model.dtype.kind != "c"


def is_exact(model: Model, certificate: Certificate) -> Array:
    """Whether the optimality conditions hold to rounding, and that settles the support."""
    return (certificate.violation <= 4 * certificate.noise) & is_resolved(model, certificate)


def is_resolved(model: Model, certificate: Certificate) -> Array:
    """Whether correlations computed from b − Ax give three digits of the weights.

    If not, only `qr` finds the right support: it does not compute them that way.
    """
    weights = model.penalty.lam * reciprocal(model.norms)
    return native.smallest(jnp.where(weights > 0, weights, jnp.inf)) >= 1000 * certificate.noise


def support_bound(model: Model, x: Array) -> Array:
    """At least the size of the solution's support, for an x that is on its way there."""
    support = count(x != 0)
    return jnp.where(model.penalty.has_ridge, support, jnp.minimum(support, model.A.shape[0]))


def wants_exact(model: Model, goal: Array) -> Array:
    """A `tol` above 1e-4 asks for a rough answer soon, so FISTA's is not finished off."""
    return goal <= 1.001e-4 * model.scale


def mode_after_qr(is_minimum: Array) -> Array:
    """The mode to go on in."""
    return jnp.where(is_minimum, FINISHED, FISTA_ONLY)


# On a CPU


def working_sizes(model: Model) -> tuple[int, ...]:
    """The operator's, and one between them if the larger has more columns than a support can.

    FISTA's step costs what the set's size does. Other losses would compile the extra size slowly.
    """
    sizes = model.A.working_sizes()
    is_wide = len(sizes) == 2 and sizes[1] > model.A.shape[0]
    if is_wide and model.is_quadratic and isinstance(model.A, Dense):
        return sizes[0], 3 * sizes[1] // 5, sizes[1]
    return sizes


def has_active_set(model: Model) -> bool:
    """Whether `active_set` can take this problem."""
    return has_qr(model) or _gram_passes(model) is not None


def _gram_passes(model: Model) -> Array | None:
    """The passes over a sparse matrix that its Gram matrix takes, if it is solved through that."""
    applies = _is_polyhedral(model) and model.has_separate_rows and not has_qr(model)
    return model.A.longest_row if applies else None


def has_qr(model: Model) -> bool:
    """Whether `qr` can too. It needs the columns themselves, and not just their products."""
    m, n = model.A.shape
    fits = isinstance(model.A, Dense) or m * min(n, ACTIVE_SET_COLUMNS) <= _DENSIFIED
    return _is_polyhedral(model) and model.A.is_stored and fits


def starts_exactly(model: Model) -> bool:
    """With few rows or columns the support is small, and `active_set` is never much the slower."""
    return model.penalty.is_convex and (model.A.shape[0] <= 256 or model.A.shape[1] <= 64)


def first_mode(model: Model) -> Array:
    """The inner solver to begin with."""
    if (passes := _gram_passes(model)) is not None and model.penalty.is_convex:
        return jnp.where(passes <= _CHEAP_GRAM, ACTIVE_SET, FISTA_FIRST)
    return jnp.asarray(ACTIVE_SET if starts_exactly(model) else FISTA_FIRST)


def active_set_columns(model: Model, slots: int) -> int:
    """Its working set. A narrow lasso is kept whole, since no Newton step has to weight it."""
    n = model.A.shape[1]
    is_whole = (model.is_quadratic and n <= ACTIVE_SET_COLUMNS) or not has_qr(model)
    return n if is_whole else min(n, ACTIVE_SET_COLUMNS, 2 * slots)


def active_set_slots(model: Model, in_batch: bool) -> int:
    """Room for the support and a spare slot, or 0 if the method cannot take the problem.

    Only a ridge term allows more non-zeros than rows.
    """
    if not has_active_set(model):
        return 0
    (m, n), (least, most) = model.A.shape, (TILE, 256) if in_batch else (128, 512)
    return -(-min(max(m + 1, least), n + 1, most) // TILE) * TILE


def break_even(model: Model, support: Array, size: Array) -> Array:
    """The steps of FISTA on `size` columns that cost about what `active_set` would."""
    m, k = model.A.shape[0], support.astype(np.float32)
    cost = 1.5 * k**2 * (m + 2 * k)
    if (passes := _gram_passes(model)) is not None:
        cost = 3 * k**3 + model.A.column_cost * (passes * size).astype(np.float32) / 2
    elif not isinstance(model.A, Dense):  # Its columns must be filled in, and long ones multiplied.
        columns = min(model.A.shape[1], ACTIVE_SET_COLUMNS)
        cost += float(m * columns * (columns if m > native.LONGEST else 8))
    steps = cost / (model.A.column_cost * size.astype(np.float32))
    # MCP and SCAD take about 20 active-set solves, one for each linearisation of the penalty.
    return (1 if model.penalty.is_convex else 20) * (40 + jnp.minimum(steps, 1e6).astype(np.int32))


def qr_break_even(model: Model, support: Array) -> Array:
    """The same for `qr`. It takes no working set, so on a large problem it is the last resort."""
    return qr_cost(support) if is_small(model) else jnp.int32(LAST_RESORT)


def qr_cost(support: Array) -> Array:
    """The cost of `qr` in steps of FISTA: a fixed part, and four for each non-zero."""
    return 128 + 4 * support


def mode_after_active_set(model: Model, is_lost: Array, is_tied: Array) -> Array:
    """`qr`, where it is cheap, after a failure or with a column about to enter or leave."""
    is_doubtful = (is_lost & is_small(model)) | (is_tied & (max(model.A.shape) <= 512))
    return jnp.where(is_doubtful, QR, ACTIVE_SET)


def is_small(model: Model) -> bool:
    """Whether a member of a batch stays in cache, and within what one native routine can do."""
    return isinstance(model.A, Dense) and _is_polyhedral(model) and _has_small_shape(model)


def _has_small_shape(model: Model) -> bool:
    m, n = model.A.shape
    return max(m, n) <= native.LONGEST and m * n <= 2**20


def affords_qr(model: Model, certificate: Certificate, steps: Array) -> Array:
    """On a large problem FISTA is the cheaper fallback, unless it is slow or misses the support."""
    return _has_small_shape(model) | ~is_resolved(model, certificate) | (steps > LAST_RESORT)


def repays_gram(model: Model, members: int) -> bool:
    """A Gram matrix costs n products, and saves each member about 16."""
    return 16 * members >= model.A.shape[1]


def predicts(model: Model, problems: int, options: Options) -> bool:
    """Whether so many problems on this matrix start from `prediction`."""
    return model.is_quadratic and _suits_gram(model, problems, options)


def carries_hessian(model: Model, points: int, options: Options) -> bool:
    """Whether a path takes its starts from `secant`, whose steps each solve on a Gram matrix."""
    m, n = model.A.shape
    is_plain = not model.is_quadratic and model.outputs == 1 and model.has_separate_rows
    return is_plain and n * n <= 8 * m and _suits_gram(model, points, options)


def _suits_gram(model: Model, problems: int, options: Options) -> bool:
    """Such starts keep no history. A small matrix stays in cache, and would not repay them."""
    m, n = model.A.shape
    is_tall = isinstance(model.A, Dense) and m >= 4 * n and m * n >= 2**18 and n <= native.LONGEST
    is_plain = model.dtype.kind != "c" and options.history_length is None
    return is_tall and is_plain and repays_gram(model, problems)


def factor_sizes(A: Operator) -> list[int]:
    """The supports that a derivative factorises. Without a ridge term none exceeds the rank."""
    sizes = [size for size in (32, 64, 128, 256) if size // 2 < max(min(A.shape), 32)]
    return sorted({min(size, A.shape[1]) for size in sizes}) if isinstance(A, Dense) else []


# On an accelerator


def qr_slots(model: Model, members: int = 1) -> int:
    """The most slots that each of so many members may have; 0 if `qr` cannot take the problem."""
    (m, n), most = model.A.shape, 512
    while most and members * _basis_bytes(model, most) > WORKING_BYTES:
        most //= 2
    fits = most >= 8 and _is_polyhedral(model)
    return min(_room_for(min(max(m, 127), n)), most) if fits else 0


def _room_for(support: int) -> int:
    return (support // 8 + 1) * 8


def _basis_bytes(model: Model, slots: int) -> int:
    """The memory of `qr` for one member: its matrix, and the copy that an update may need."""
    return 2 * slots * (model.A.shape[0] + slots) * model.dtype.itemsize


def qr_ladder(model: Model, members: int, can_regroup: bool, warm: bool) -> list[tuple[int, int]]:
    """Pairs of a group's size and its slots. A step costs their product, and most need few slots.

    So all members begin with few, and the unfinished go on in smaller groups with more.
    """
    rungs: list[tuple[int, int]] = []
    for shrink, wanted in _SHORT_LADDER if members < 256 else _WARM_LADDER if warm else _LADDER:
        width = -(-members // shrink) if can_regroup else members
        # Only a ridge term allows more non-zeros than rows, and the last rung is there for that.
        wanted = 512 if wanted is None else min(wanted, _room_for(model.A.shape[0]))
        slots = min(wanted, qr_slots(model, width))
        if slots > (rungs[-1][1] if rungs else 0):
            rungs.append((width, slots))
    return rungs


def qr_bytes(model: Model, warm: bool) -> int:
    """The memory of that ladder for each member of a large batch. All rungs are in use at once."""
    rungs = qr_ladder(model, 256, True, warm)
    return sum(width * _basis_bytes(model, slots) for width, slots in rungs) // 256


def group_sizes(members: int, A: Operator, own_bytes: int) -> list[int]:
    """The groups for blocks of cheap steps: all members, and then the last eighth of them.

    Below some tens of megabytes a step costs what its kernels do to launch, and one group will do.
    """
    traffic = members * (40 * A.shape[1] + own_bytes)
    return [members, members // 8] if members >= 8 and traffic >= 2**25 else [members]


def can_restart(model: Model, x: Array, steps_left: Array) -> Array:
    """Whether a member that FISTA suits has steps to spare for joining others in `qr`."""
    return steps_left > 200 + 40 * support_bound(model, x)


def is_steady(model: Model, before: Array, after: Array) -> Array:
    """Whether a block has changed so little of the support that `qr` is best started from it."""
    support, changes = count(after != 0), count((before != 0) != (after != 0))
    return (128 * changes <= support) & (support == support_bound(model, after))


def waits_for_seed(steps: Array, support: Array) -> Array:
    """Whether FISTA should go on: it finds a large support sooner than `qr` does from zero."""
    return (support > 256) & (steps < qr_cost(support))


def is_slow(steps: Array, rate: Array, certificate: Certificate, cost: Array) -> Array:
    """Whether blocks that shrink the violation by exp(−`rate`) a step will exceed `qr`'s `cost`."""
    to_go = jnp.log(certificate.violation / certificate.noise)
    left = cost - steps
    return (left <= 0) | (to_go > rate * left.astype(rate.dtype))
