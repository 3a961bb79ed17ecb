"""Convex conjugates. Moreau's identity gives any conjugate's prox, but not its value."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import tree
from jaxcomp.core.inputs import spread
from jaxcomp.core.penalty import Penalty, Zero, require_convex
from jaxcomp.core.struct import static
from jaxcomp.core.tree import PyTree, Scalar
from jaxcomp.prox import common
from jaxcomp.prox.blocks import AlongAxis, PerLeaf
from jaxcomp.prox.common import number, polish, ratio, times
from jaxcomp.prox.euclidean import L2Ball, SecondOrderCone
from jaxcomp.prox.groups import L2, GroupLasso, SparseGroupLasso
from jaxcomp.prox.moduli import LInfBall
from jaxcomp.prox.ordered import FusedLasso, Monotone, SortedL1, TotalVariation
from jaxcomp.prox.rules import Rule
from jaxcomp.prox.separable import L1, Box, SquaredL2, weighted
from jaxcomp.prox.simplices import L1Ball, LInf, Simplex
from jaxcomp.prox.spectral import Nuclear, PsdCone, SpectralBall


class Conjugate(Rule):
    """Ψ*(y) = sup ⟨x, y⟩ − Ψ(x), whose value is `formula(y)`, or else a known closed form."""

    formula: Callable[[PyTree], Array] | None = static()

    def value(self, x: PyTree) -> Array:
        x = common.variable(x)
        return self.formula(x) if self.formula else _FORMULAS[type(self.penalty)](self.penalty, x)

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        def divide(leaf: Array, step: Array) -> Array:
            quotient = ratio(leaf, step)
            return jnp.where(jnp.isinf(quotient), times(largest, common.phase(leaf)), quotient)

        def remainder(leaf: Array, step: Array, point: Array, image: Array) -> Array:
            # Subtracting first gives exact zeros and signs, which Ψ*'s domain may depend on.
            overflowed = jnp.isinf(ratio(leaf, step)) & (point != image)
            return jnp.where(overflowed, leaf - times(step, image), times(step, point - image))

        v = common.variable(v)
        steps, one = spread("step", step, v), number(1, v)
        largest = one * (jnp.finfo(one.dtype).max / 4)
        point = jax.tree.map(divide, v, steps)
        image = self.penalty.prox(point, jax.tree.map(lambda t: ratio(one, number(t, v)), step))
        return jax.tree.map(remainder, v, steps, point, image)

    @property
    def convexity(self) -> Scalar:
        return 0.0


class Polar(Rule):
    """The conjugate of a norm or a cone: the indicator of the points that its prox sends to 0."""

    def _holds(self, x: PyTree, share: float) -> Array:
        outside = common.norm(self.penalty.prox(x, number(1, x)))
        return common.negligible(outside, common.norm(x), share * common.slack(x))

    def value(self, x: PyTree) -> Array:
        x = common.variable(x)
        return common.indicator(self._holds(x, 1.0), x)

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        def project(x: PyTree) -> PyTree:
            return tree.sub(x, self.penalty.prox(x, number(1, x)))

        v = common.variable(v)
        common.scalar_step("conjugate", step, v)
        x = project(v)
        return jax.tree.map(polish, common.refine(project, lambda x: self._holds(x, 0.5), x), x)


def _box_support(box: Box, y: PyTree) -> Array:
    def term(leaf: Array, lower: Array, upper: Array) -> Array:
        return weighted(jnp.where(leaf > 0, upper, lower), leaf)

    y = common.real_variable("conjugate of a box", y)
    return tree.total(
        jax.tree.map(term, y, spread("lower", box.lower, y), spread("upper", box.upper, y))
    )


def _simplex_support(simplex: Simplex, y: PyTree) -> Array:
    y = common.real_variable("conjugate of a simplex", y)
    return number(simplex.radius, y) * jnp.max(common.flatten(y)[0])


def _inverse_ridge(ridge: SquaredL2, y: PyTree) -> Array:
    def term(leaf: Array, weight: Array) -> Array:
        finite = jnp.real(jnp.conj(leaf) * leaf) / (2 * jnp.where(weight == 0, 1, weight))
        return jnp.where((weight == 0) & (leaf != 0), jnp.inf, finite)

    return tree.total(jax.tree.map(term, y, spread("weight", ridge.weight, y)))


_FORMULAS: dict[type, Callable[..., Array]] = {
    Box: _box_support,
    Simplex: _simplex_support,
    SquaredL2: _inverse_ridge,
}
_NORMS_AND_BALLS = [(L1, LInfBall), (L2, L2Ball), (LInf, L1Ball), (Nuclear, SpectralBall)]
_NORMS = GroupLasso, SparseGroupLasso, SortedL1, TotalVariation, FusedLasso
_CONES = Monotone, SecondOrderCone, PsdCone


def conjugate(penalty: Penalty, value: Callable[[PyTree], Array] | None = None) -> Penalty:
    """The convex conjugate Ψ*(y) = sup ⟨x, y⟩ − Ψ(x).

    Its value is known for the norms, their balls, the cones, `box`, `simplex` and `squared_l2`,
    also under `per_leaf` and `along_axis`. For any other penalty, pass Ψ* as `value(y)`.

    >>> from jaxcomp.prox import l1
    >>> conjugate(l1(1.0)).prox(jnp.array([-3.0, 0.5]), 1.0).tolist()
    [-1.0, 0.5]
    """
    common.require_penalty("penalty", penalty)
    require_convex("prox.conjugate", penalty)
    if value is not None and not callable(value):
        raise TypeError(f"value must be a function, got {type(value).__name__}")
    if value is not None or type(penalty) in _FORMULAS:
        return Conjugate(penalty, value)
    for norm, ball in _NORMS_AND_BALLS:
        if type(penalty) in (norm, ball):
            return (ball if type(penalty) is norm else norm)(*vars(penalty).values())
    if isinstance(penalty, _NORMS + _CONES):
        return Polar(penalty)
    if isinstance(penalty, Conjugate | Polar):
        return penalty.penalty
    if isinstance(penalty, Zero):
        return LInfBall(0.0)
    if isinstance(penalty, AlongAxis):
        return penalty.replace(penalty=conjugate(penalty.penalty))
    if isinstance(penalty, PerLeaf):
        parts = penalty.penalties
        return PerLeaf(jax.tree.map(conjugate, parts, is_leaf=lambda p: isinstance(p, Penalty)))
    raise TypeError(f"value must be given: the conjugate of {type(penalty).__name__} is not known")
