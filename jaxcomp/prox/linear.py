"""Sets cut out by linear equations and inequalities. All of them honour a metric."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomp.core import inputs
from jaxcomp.core.inputs import Requirement, as_arrays
from jaxcomp.core.penalty import Penalty, Weighable
from jaxcomp.core.struct import static
from jaxcomp.core.tree import PyTree, Scalar, matmul
from jaxcomp.prox import common
from jaxcomp.prox.common import flat_parameter, flatten, number, polish, ratio, times
from jaxcomp.prox.separable import Box

# Newton's method needs far fewer steps in practice; after these, bisection bounds the work.
_NEWTON_STEPS = 40


def _relative_step(step: PyTree, v: PyTree) -> Array:
    """The steps over the longest: only their ratios matter to a projection."""
    if not common.is_metric(step):
        return number(1, v)
    step = common.flat_step(step, v)
    return ratio(step, common.unit(step))


def _meets(x: Array, normal: Array, offset: Array, equality: bool, share: float = 1.0) -> Array:
    excess = jnp.sum(normal * x) - offset
    size = common.norm(normal) * common.norm(x) + abs(offset)
    error = abs(excess) if equality else jnp.maximum(excess, 0)
    return common.negligible(error, size, share * common.slack(x))


@jax.jit(static_argnames="equality")
def _onto_plane(v: Array, step: Array, normal: Array, offset: Array, equality: bool) -> Array:
    direction = ratio(step * normal, jnp.sum(step * normal * normal))

    def project(x: Array) -> Array:
        excess = jnp.sum(normal * x) - offset
        return x - jnp.where(equality | (excess > 0), excess, 0) * direction

    x = project(v)
    return polish(common.refine(project, lambda x: _meets(x, normal, offset, equality, 0.25), x), x)


def _midpoint(low: Array, high: Array) -> Array:
    """The float halfway between two others in rank, so that bisection takes one step a bit."""
    integer = np.dtype(f"int{8 * low.dtype.itemsize}")
    a, b = (lax.bitcast_convert_type(abs(end), integer) for end in (low, high))
    return jnp.sign(low + high) * lax.bitcast_convert_type(a + (b - a) // 2, low.dtype)


def _multiplier(
    v: Array, push: Array, normal: Array, offset: Array, lower: Array, upper: Array
) -> Array:
    """The root θ of ⟨normal, clip(v − θ·push)⟩ − offset, a decreasing piecewise linear function."""
    limits = jnp.finfo(v.dtype)

    def search(state: tuple[Array, ...]) -> tuple[Array, ...]:
        theta, low, high, count, _ = state
        free = v - theta * push
        terms = normal * jnp.clip(free, lower, upper)
        excess = jnp.sum(terms) - offset
        slope = jnp.sum(jnp.where((lower <= free) & (free <= upper), normal * push, 0))
        # The search starts at zero, so from here on the bracket's ends never differ in sign.
        low, high = jnp.where(excess > 0, theta, low), jnp.where(excess > 0, high, theta)
        newton = theta + excess / slope
        trusted = (low < newton) & (newton < high) & (count < _NEWTON_STEPS)
        following = jnp.where(trusted, newton, _midpoint(low, high))
        met = common.negligible(abs(excess), jnp.sum(abs(terms)), common.slack(v) / 8)
        going = ~met & (newton != theta) & (low < following) & (following < high)
        return jnp.where(going, following, theta), low, high, count + 1, going

    zero = jnp.zeros_like(jnp.sum(v - push + lower + upper + offset))
    start: tuple[Array, ...] = (zero, zero - limits.max, zero + limits.max, jnp.int32(0), zero == 0)
    return lax.while_loop(lambda state: state[4], search, start)[0]


@jax.jit
def _onto_section(
    v: Array, step: Array, normal: Array, offset: Array, lower: Array, upper: Array
) -> Array:
    push = step * normal

    def shift(point: Array) -> Array:
        # Moving v along `push` leaves its projection where it is.
        return point - push * _multiplier(
            point, *lax.stop_gradient((push, normal, offset, lower, upper))
        )

    def settled(point: Array) -> Array:
        return _meets(jnp.clip(point, lower, upper), normal, offset, True, 0.25)

    shifted = common.refine(shift, settled, v)
    free = (lower <= shifted) & (shifted <= upper) & (lower < upper)
    start = jnp.where(free, v, jnp.where(shifted <= lower, lower, upper))
    push = jnp.where(free, push, 0)
    slope = jnp.sum(normal * push)
    theta = ratio(jnp.sum(normal * start) - offset, jnp.where(slope == 0, 1, slope))
    return polish(jnp.clip(shifted, lower, upper), start - theta * push)


class Plane(Weighable):
    """The indicator of ⟨normal, x⟩ = offset, or of ⟨normal, x⟩ ≤ offset."""

    normal: PyTree
    offset: Scalar
    equality: bool = static()

    def requirements(self) -> Iterable[Requirement]:
        yield inputs.finite("normal", self.normal)
        yield inputs.finite("offset", self.offset)
        nonzero = sum((leaf != 0).any() for leaf in map(_array, jax.tree.leaves(self.normal)))
        yield Requirement("normal", nonzero > 0, lambda holds: holds, "non-zero")

    def unpack(self, x: PyTree) -> tuple[PyTree, Array, Array]:
        """x as arrays, and the flat normal and the offset, both scaled to a moderate size."""
        x = common.real_variable("hyperplane, half_space or box_section", x)
        if jax.tree.map(jnp.shape, self.normal) != jax.tree.map(jnp.shape, x):
            raise ValueError(f"normal must have x's shape, {jax.tree.map(jnp.shape, x)}")
        normal = flat_parameter("normal", self.normal, x)
        scale = common.unit(normal)
        return x, normal / scale, number(self.offset, x) / scale

    def value(self, x: PyTree) -> Array:
        x, normal, offset = self.unpack(x)
        return common.indicator(_meets(flatten(x)[0], normal, offset, self.equality), x)

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        v, normal, offset = self.unpack(v)
        flat, restore = flatten(v)
        return restore(_onto_plane(flat, _relative_step(step, v), normal, offset, self.equality))


def _array(value: Any) -> Any:
    return value if hasattr(value, "dtype") else np.asarray(value)


class BoxSection(Weighable):
    """The indicator of the part of a box that lies in a hyperplane."""

    box: Box
    plane: Plane

    def requirements(self) -> Iterable[Requirement]:
        like = common.variable(self.plane.normal)
        normal, offset = flatten(like)[0], self.plane.offset
        ends = [jnp.where(normal == 0, 0, bound) * normal for bound in self._bounds(like)]
        least, most = jnp.minimum(*ends), jnp.maximum(*ends)
        margin = common.slack(like) / 8
        reached = (jnp.sum(least - margin * abs(least)) <= offset) & (
            offset <= jnp.sum(most + margin * abs(most))
        )
        yield Requirement("offset", reached, lambda holds: holds, "attained within the box")

    def _bounds(self, x: PyTree) -> tuple[Array, Array]:
        return flat_parameter("lower", self.box.lower, x), flat_parameter(
            "upper", self.box.upper, x
        )

    def value(self, x: PyTree) -> Array:
        return self.plane.value(x) + self.box.value(x)

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        v, normal, offset = self.plane.unpack(v)
        flat, restore = flatten(v)
        return restore(
            _onto_section(flat, _relative_step(step, v), normal, offset, *self._bounds(v))
        )


def _pseudoinverse(matrix: Array) -> Array:
    # The default cut-off grows with the size until, in float32, it drops every singular value.
    finite = jnp.where(jnp.isfinite(matrix), matrix, 0)
    with jax.default_matmul_precision("highest"):
        return jnp.linalg.pinv(finite, rtol=common.slack(matrix) / 4)


@jax.jit(static_argnames="tolerance")
def _onto_affine_set(v: Array, A: Array, b: Array, inverse: Array, tolerance: float) -> Array:
    def project(x: Array) -> Array:
        return x - matmul(inverse, matmul(A, x) - b)

    x = project(v)
    return polish(common.refine(project, lambda x: _solves(x, A, b, tolerance), x), x)


def _solves(x: Array, A: Array, b: Array, tolerance: float) -> Array:
    return jnp.all(common.negligible(abs(matmul(A, x) - b), common.norm(x) + abs(b), tolerance))


class AffineSet(Penalty):
    """The indicator of A·x = b, where A's rows have norm one or zero."""

    A: Array
    b: Array
    inverse: Array

    def requirements(self) -> Iterable[Requirement]:
        yield inputs.finite("A", self.A)
        tolerance = common.slack(self.A) / 4
        nearest = _onto_affine_set(
            jnp.zeros_like(self.A[0]), self.A, self.b, self.inverse, tolerance
        )
        solvable = _solves(nearest, self.A, self.b, 4 * tolerance)
        yield Requirement("b", solvable, lambda holds: holds, "in the range of A")

    def unpack(self, flat: Array) -> tuple[Array, Array, float]:
        if flat.size != self.A.shape[1]:
            raise ValueError(f"A has {self.A.shape[1]} columns, but x has {flat.size} entries")
        if jnp.iscomplexobj(self.A) and not jnp.iscomplexobj(flat):
            raise TypeError("x must be complex when A or b is")
        tolerance = max(common.slack(self.A), common.slack(flat))
        return self.A.astype(flat.dtype), self.b.astype(flat.dtype), tolerance

    def value(self, x: PyTree) -> Array:
        flat = flatten(common.variable(x))[0].ravel()
        return common.indicator(_solves(flat, *self.unpack(flat)), flat)

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        v = common.variable(v)
        flat, restore = flatten(v)
        A, b, tolerance = self.unpack(flat)
        inverse = self.inverse.astype(flat.dtype)
        if common.is_metric(step):
            roots = jnp.sqrt(_relative_step(step, v)).ravel()
            scaled = times(roots[None, :], A)
            rows = 1 / _row_norms(scaled)
            inverse = times(
                roots[:, None] * rows[None, :], _pseudoinverse(times(rows[:, None], scaled))
            )
        x = _onto_affine_set(flat.ravel(), A, b, inverse, tolerance / 4)
        return restore(x.reshape(flat.shape))


def _row_norms(matrix: Array) -> Array:
    norms = jax.vmap(common.norm)(lax.stop_gradient(matrix))
    return jnp.where(norms == 0, 1, norms)


def _plane(normal: PyTree, offset: Scalar, equality: bool) -> Plane:
    inputs.require_scalars(offset=offset)
    return Plane(as_arrays(normal), offset, equality)


def hyperplane(normal: PyTree, offset: Scalar = 0.0) -> Penalty:
    """The constraint ⟨normal, x⟩ = offset, where `normal` is shaped like x.

    >>> hyperplane([1.0, 1.0], 1.0).prox(jnp.array([2.0, 1.0]), 1.0).tolist()
    [1.0, 0.0]
    """
    return _plane(normal, offset, equality=True)


def half_space(normal: PyTree, offset: Scalar = 0.0) -> Penalty:
    """The constraint ⟨normal, x⟩ ≤ offset, where `normal` is shaped like x.

    >>> half_space([1.0, 1.0], 1.0).prox(jnp.array([-2.0, 1.0]), 1.0).tolist()
    [-2.0, 1.0]
    """
    return _plane(normal, offset, equality=False)


def box_section(lower: PyTree, upper: PyTree, normal: PyTree, offset: Scalar = 0.0) -> Penalty:
    """The constraint lower ≤ x ≤ upper and ⟨normal, x⟩ = offset, where `normal` is shaped like x.

    >>> box_section(0.0, 0.5, jnp.ones(3), 1.0).prox(jnp.array([3.0, 1.0, 1.0]), 1.0).tolist()
    [0.5, 0.25, 0.25]
    """
    return BoxSection(
        Box(as_arrays(lower), as_arrays(upper)), _plane(normal, offset, equality=True)
    )


def affine_set(A: Any, b: Any) -> Penalty:
    """The constraint A·x = b, with x's entries taken as one vector. Rows may be dependent.

    A is factorised here, once, so build the penalty outside any loop.

    >>> affine_set([[1.0, 1.0]], [1.0]).prox(jnp.array([3.0, 0.0]), 1.0).round(3).tolist()
    [2.0, -1.0]
    """
    A, b = as_arrays(A), as_arrays(b)
    if not inputs.is_numeric(A) or jnp.ndim(A) != 2 or jnp.size(A) == 0:
        raise ValueError("A must be a dense matrix with at least one entry")
    if not inputs.is_numeric(b) or jnp.shape(b) != A.shape[:1]:
        raise ValueError(f"b must have shape {A.shape[:1]}, one entry for each row of A")
    inputs.enforce(inputs.finite("A", A), inputs.finite("b", b))
    dtype = inputs.working_dtype(A, b)
    dtype = np.result_type(dtype, 1j) if jnp.iscomplexobj(A) or jnp.iscomplexobj(b) else dtype
    return AffineSet(*_factorise(jnp.asarray(A, dtype), jnp.asarray(b, dtype)))


@jax.jit
def _factorise(A: Array, b: Array) -> tuple[Array, Array, Array]:
    rows = 1 / _row_norms(A)
    A = times(rows[:, None], A)
    return A, times(rows, b), _pseudoinverse(A)
