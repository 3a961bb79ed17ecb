"""What the statuses of `minimize` mean, whether its penalty has a prox or is a sum."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import tree
from jaxcomp.core.solution import Status
from jaxcomp.core.stopping import first_status
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import PyTree

FAR = 1e4  # the growth of ‖x‖ at which φ may have no minimum


def default_tolerance(x: PyTree) -> float:
    """The `tol` that `minimize` uses when given none."""
    return 1e-8 if tree.real_dtype(x).itemsize == 8 else 4e-6


def allowed_error(tol: Array, value: Array, size: Array, fall: Array) -> Array:
    """tol·|φ|, for an x of this `size` in the measured metric, and after φ's `fall` from x₀.

    A minimum of zero would allow no error. So φ counts as zero once a tiny relative change in x
    could explain it. Neither a far start nor a loose `tol` widens that, for it is only a guess.
    """
    change = jnp.minimum(tol, default_tolerance(value))
    zero = jnp.maximum(change * jnp.minimum(size, jnp.sqrt(fall)), negligible(fall)) ** 2
    return jnp.where(abs(value) <= zero, zero, tol * abs(value))


def strictness(sizes: PyTree) -> Array:
    """The share of that error to allow, so that a block of small variables is resolved too.

    It compares the geometric mean of the non-zero squared `sizes` with their mean, and is 1 for
    normal entries. Without it, conjugate gradients would stop at the larger block's rounding.
    """
    sizes = jax.tree.map(jnp.abs, sizes)
    count = tree.total(jax.tree.map(lambda size: (size > 0).astype(size.dtype), sizes))
    logs = tree.total(jax.tree.map(lambda size: jnp.log(jnp.where(size > 0, size, 1)), sizes))
    ratio = jnp.exp(2 * logs / count) * count / tree.inner(sizes, sizes)
    return jnp.fmax(jnp.fmin(4 * ratio, 1), 0.01)


def least_curvature(tol: Array, work: Array) -> Array:
    """The lowest to reckon with, relative to the diagonal's, after so many gradients and products.

    Curvature slows a solve once it is about (10/work)², so this is a hundredth of any that showed.
    """
    unseen = jnp.minimum(work.astype(tol.dtype) ** -2, 100 * tol)
    return jnp.clip(unseen, 8 * tree.epsilon(tol), 2e-5)


def harmless_slope(error: Array, size: Array, curvature: Array) -> Array:
    """A slope, in the measured metric, along which φ can fall by no more than `error`.

    That holds up to a distance of `size` if φ is convex, and beyond if it has that `curvature`.
    """
    return jnp.maximum(error / (4 * size), jnp.sqrt(2 * curvature * error))


def negligible(fall: Array) -> Array:
    """A length, in that metric, for a variable that ends at zero and so has no size of its own.

    The fall counts only up to 1, since after a far start even so small a share of it is large.
    """
    return tree.epsilon(fall) ** 1.5 * jnp.sqrt(jnp.minimum(fall, 1))


def rounding_error(size: Array) -> Array:
    """How well a point of this `size` is known, in the measured metric. Its square is φ's error."""
    return 8 * tree.epsilon(size) * size


class Origin(Struct):
    """φ(x₀), and the larger of ‖x₀‖ and the first step's length."""

    value: Array
    norm: Array

    def is_far(self, norm: Array) -> Array:
        """Whether x has grown as it would if φ had no minimum."""
        return norm > FAR * self.norm

    def has_run_away(self, value: Array, norm: Array) -> Array:
        """Whether φ has fallen, and x has grown, until either is about to overflow."""
        huge = jnp.maximum(norm**2, -value) > float(jnp.finfo(norm.dtype).max) ** 0.6
        return huge & self.is_far(norm) & (value < self.value)


def status(
    *,
    is_minimum: Array,
    has_no_minimum: Array,
    is_stuck: Array,
    is_rounded: Array,
    is_infeasible: Array | bool = False,
) -> Array:
    """The status for these findings, or `RUNNING`.

    Args:
        is_minimum: φ(x) is within the allowed error of a local minimum.
        has_no_minimum: φ is lower still far beyond x.
        is_stuck: further steps gain nothing.
        is_rounded: rounding explains all that is left to gain.
        is_infeasible: the multipliers prove that the constraints conflict.
    """
    return first_status(
        (has_no_minimum, Status.NO_MINIMUM),
        (is_minimum, Status.CONVERGED),
        (is_infeasible, Status.INFEASIBLE),
        (is_stuck & is_rounded, Status.STALLED),
        (is_stuck, Status.LINE_SEARCH_FAILED),
    )


def final_status(status: Array, has_passed: Array, is_receding: Array | bool = False) -> Array:
    """The status of a solve that a limit may have ended, while it polished x or ran away."""
    polishing = has_passed & (status == Status.MAX_STEPS.value)
    return first_status(
        ((status == Status.CONVERGED.value) | polishing, Status.CONVERGED),
        (is_receding, Status.NO_MINIMUM),
        (True, status),
    )
