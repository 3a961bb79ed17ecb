"""Rules that make a new penalty from one whose prox is known."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomp.core import inputs, tree
from jaxcomp.core.inputs import Requirement, as_arrays, spread
from jaxcomp.core.penalty import Penalty
from jaxcomp.core.struct import static
from jaxcomp.core.tree import PyTree, Scalar, matmul
from jaxcomp.prox import common
from jaxcomp.prox.common import number, polish, ratio, times
from jaxcomp.prox.separable import SquaredL2


def _point(name: str, parameter: PyTree, x: PyTree) -> PyTree:
    """Like `spread`, for a parameter that may be complex where x is."""

    def join(leaf: Array, real: Array, imaginary: Array) -> Array:
        return lax.complex(real, imaginary) if jnp.iscomplexobj(leaf) else real

    if not any(map(jnp.iscomplexobj, jax.tree.leaves(x))):
        return spread(name, parameter, x)
    parts = (spread(name, jax.tree.map(part, parameter), x) for part in (jnp.real, jnp.imag))
    return jax.tree.map(join, x, *parts)


def _value_near(penalty: Penalty, x: PyTree, error: Array) -> Array:
    """Ψ(x), where a change of variables may have rounded x out of Ψ's domain by up to `error`."""

    def rescue(x: PyTree) -> PyTree:
        limits = jnp.finfo(error.dtype)
        nearest = lax.stop_gradient(penalty.prox(x, number(float(limits.tiny / limits.eps), x)))
        return tree.where(
            common.negligible(common.norm(tree.sub(nearest, x)), error, 1), nearest, x
        )

    frozen = lax.stop_gradient(x)
    # The second evaluation of Ψ is the one that carries derivatives.
    inside = lax.cond(jnp.isinf(penalty.value(frozen)), rescue, lambda x: x, frozen)
    return penalty.value(jax.tree.map(polish, inside, x))


class Rule(Penalty):
    """A penalty made from another, whose convexity and separability it keeps by default."""

    penalty: Penalty

    def __post_init__(self) -> None:
        common.require_penalty("penalty", self.penalty)
        super().__post_init__()

    @property
    def convexity(self) -> Scalar:
        return self.penalty.convexity

    @property
    def separable(self) -> bool:
        return self.penalty.separable


class StepRule(Rule):
    """A rule that hands its step on, and so takes whatever metric its penalty does."""

    def coarsen(self, diagonal: PyTree) -> PyTree:
        return self.penalty.coarsen(diagonal)


class Scaled(StepRule):
    """factor·Ψ(x)."""

    factor: Scalar

    def requirements(self) -> Iterable[Requirement]:
        return [inputs.positive("factor", self.factor)]

    def value(self, x: PyTree) -> Array:
        value = self.penalty.value(x)
        return number(self.factor, value) * value

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        v = common.variable(v)
        factor = number(self.factor, v)
        step = jax.tree.map(lambda t: common.in_range(factor * number(t, v)), step)
        return self.penalty.prox(v, step)

    @property
    def convexity(self) -> Scalar:
        return self.factor * self.penalty.convexity


class Translated(StepRule):
    """Ψ(x − center)."""

    center: PyTree

    def requirements(self) -> Iterable[Requirement]:
        return [inputs.finite("center", self.center)]

    def value(self, x: PyTree) -> Array:
        x = common.variable(x)
        moved = tree.sub(x, _point("center", self.center, x))
        error = 4 * tree.epsilon(x) * (common.norm(x) + common.norm(moved))
        return _value_near(self.penalty, moved, error)

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        v = common.variable(v)
        center = _point("center", self.center, v)
        return tree.add(self.penalty.prox(tree.sub(v, center), step), center)


class PlusLinear(StepRule):
    """Ψ(x) + Re⟨slope, x⟩."""

    slope: PyTree

    def requirements(self) -> Iterable[Requirement]:
        return [inputs.finite("slope", self.slope)]

    def value(self, x: PyTree) -> Array:
        x = common.variable(x)
        return self.penalty.value(x) + tree.inner(_point("slope", self.slope, x), x)

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        v = common.variable(v)
        move = jax.tree.map(times, spread("step", step, v), _point("slope", self.slope, v))
        return self.penalty.prox(tree.sub(v, move), step)


class PlusQuadratic(Rule):
    """Ψ(x) + ½ Σ weightᵢ·|xᵢ − centerᵢ|²."""

    ridge: SquaredL2
    center: PyTree

    def requirements(self) -> Iterable[Requirement]:
        return [inputs.finite("center", self.center)]

    def value(self, x: PyTree) -> Array:
        x = common.variable(x)
        moved = tree.sub(x, _point("center", self.center, x))
        return self.penalty.value(x) + self.ridge.value(moved)

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        def shorten(step: Array, weight: Array) -> Array:
            return ratio(jnp.ones_like(step), ratio(jnp.ones_like(step), step) + weight)

        def blend(leaf: Array, center: Array, step: Array, weight: Array) -> Array:
            product = step * weight
            kept = ratio(jnp.ones_like(product), 1 + product)
            return times(kept, leaf) + times(weight * shorten(step, weight), center)

        v = common.variable(v)
        steps, weights = spread("step", step, v), spread("weight", self.ridge.weight, v)
        target = jax.tree.map(blend, v, _point("center", self.center, v), steps, weights)
        if common.is_metric(step) or common.is_metric(self.ridge.weight):
            steps = jax.tree.map(shorten, steps, weights)
            step = jax.tree.map(lambda t, leaf: jnp.broadcast_to(t, leaf.shape), steps, v)
        else:
            step = shorten(number(step, v), number(self.ridge.weight, v))
        return self.penalty.prox(target, step)

    @property
    def convexity(self) -> Scalar:
        return self.penalty.convexity + self.ridge.convexity


class Orthogonal(Rule):
    """Ψ(Q·x), for an orthogonal or unitary Q given as a function or else as a matrix."""

    function: Callable[[PyTree], PyTree] | None = static()
    matrix: Array | None

    def requirements(self) -> Iterable[Requirement]:
        if self.matrix is not None:
            Q = common.variable(self.matrix)
            error = abs(matmul(jnp.conj(Q.T), Q) - jnp.eye(len(Q), dtype=Q.dtype))
            # float32's tolerance, because a float64 matrix may well have been computed in it.
            yield Requirement("transform", error, lambda e: e < 1e-5, "orthogonal")

    def apply(self, x: PyTree) -> PyTree:
        if self.function is not None:
            with jax.default_matmul_precision("highest"):
                image = self.function(x)
            if _dimension(image) != _dimension(x):
                raise ValueError("transform must return as many real numbers as x holds")
            return jax.tree.map(lambda leaf: inputs.with_precision(leaf, tree.real_dtype(x)), image)
        assert self.matrix is not None
        if not inputs.is_numeric(x) or x.ndim not in (1, 2) or len(x) != len(self.matrix):
            raise ValueError(f"transform has shape {self.matrix.shape}, which does not fit x")
        if jnp.iscomplexobj(self.matrix) and not jnp.iscomplexobj(x):
            raise TypeError("x must be complex when transform is")
        return matmul(jnp.asarray(self.matrix, x.dtype), x)

    def value(self, x: PyTree) -> Array:
        x = common.variable(x)
        tolerance = max(common.slack(x), 0 if self.matrix is None else common.slack(self.matrix))
        return _value_near(self.penalty, self.apply(x), tolerance * common.norm(x))

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        v = common.variable(v)
        step = common.scalar_step("orthogonal", step, v)
        image, transpose = jax.vjp(self.apply, v)
        (x,) = transpose(jax.tree.map(jnp.conj, self.penalty.prox(image, step)))
        x = jax.tree.map(jnp.conj, x)
        if self.function is None:
            return x
        # A function cannot be checked beforehand, but one that changes lengths is surely wrong.
        length = common.norm(v)
        wrong = abs(common.norm(image) - length) > 1e-4 * length
        return jax.tree.map(lambda leaf: jnp.where(wrong, jnp.nan, leaf), x)

    @property
    def separable(self) -> bool:
        return False


def _dimension(x: PyTree) -> int:
    return sum(leaf.size * (2 if jnp.iscomplexobj(leaf) else 1) for leaf in jax.tree.leaves(x))


def scale(penalty: Penalty, factor: Scalar) -> Penalty:
    """factor·Ψ(x), for a positive scalar factor.

    >>> from jaxcomp.prox import l1
    >>> scale(l1(1.0), 2.0).prox(jnp.array([3.0]), 1.0).tolist()
    [1.0]
    """
    inputs.require_scalars(factor=factor)
    return Scaled(penalty, factor)


def translate(penalty: Penalty, center: PyTree) -> Penalty:
    """Ψ(x − center).

    >>> from jaxcomp.prox import l1
    >>> translate(l1(1.0), 5.0).prox(jnp.array([3.0, 5.5]), 1.0).tolist()
    [4.0, 5.0]
    """
    return Translated(penalty, as_arrays(center))


def add_linear(penalty: Penalty, slope: PyTree) -> Penalty:
    """Ψ(x) + ⟨slope, x⟩.

    >>> from jaxcomp.prox import non_negative
    >>> add_linear(non_negative(), 1.0).prox(jnp.array([3.0, 0.5]), 1.0).tolist()
    [2.0, 0.0]
    """
    return PlusLinear(penalty, as_arrays(slope))


def add_quadratic(penalty: Penalty, weight: PyTree = 1.0, center: PyTree = 0.0) -> Penalty:
    """Ψ(x) + ½ Σ weightᵢ·|xᵢ − centerᵢ|². Unless `weight` is a scalar, Ψ must honour a metric.

    >>> from jaxcomp.prox import l1
    >>> add_quadratic(l1(1.0), 1.0).prox(jnp.array([3.0]), 1.0).tolist()
    [1.0]
    """
    return PlusQuadratic(penalty, SquaredL2(as_arrays(weight)), as_arrays(center))


def orthogonal(penalty: Penalty, transform: Any) -> Penalty:
    """Ψ(Q·x), for an orthogonal or unitary Q.

    `transform` is the square matrix Q, or a linear JAX function of x, whose inverse is then taken
    to be its adjoint. A function that does not preserve the norm makes the prox NaN.

    >>> from jaxcomp.prox import l1
    >>> orthogonal(l1([1.0, 0.0]), jnp.flip).prox(jnp.array([3.0, 3.0]), 1.0).tolist()
    [3.0, 2.0]
    """
    if callable(transform):
        return Orthogonal(penalty, transform, None)
    matrix = as_arrays(transform)
    if not inputs.is_numeric(matrix) or jnp.ndim(matrix) != 2 or len(matrix) != matrix.shape[1]:
        raise ValueError("transform must be a function or a square matrix")
    return Orthogonal(penalty, None, matrix)
