"""The problem, and the duality gap that certifies a point.

With hⱼ(x) = lamⱼ·|x| + (l2/2)·|x|², every u gives the lower bound

    D(u) = ⟨b, u⟩ − ½‖u‖² − Σ hⱼ*(⟨aⱼ, u⟩),

where hⱼ*(c) = (|c| − lamⱼ)₊² / (2·l2), which for l2 = 0 is the constraint |c| ≤ lamⱼ. Under
`positive`, c stands for |c|. The dual point is a multiple of the residual r = b − Ax.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomp.core import tree
from jaxcomp.core.native import take
from jaxcomp.core.struct import Struct, static
from jaxcomp.operators.base import Operator, abs_squared
from jaxcomp.prox.separable import soft_threshold, weighted


class Iterate(Struct):
    """Coefficients `x`, the residual r = b − Ax, and the correlations c = Aᴴr = −∇f(x)."""

    x: Array
    r: Array
    c: Array


class Certificate(Struct):
    """What is known of a point.

    Attributes:
        value: φ(x).
        gap: a bound on φ(x) − φ*.
        shrink: the dual point behind it is shrink·r.
        violation: how far r is from feasible. It shows progress where the gap cannot.
        first_order_gap: what the solvers drive down. With a ridge term or phases the gap falls
            with the square of the error in x, and this with the error itself. Else it is the gap.
        noise: the rounding error to expect in ⟨aⱼ, r⟩ / ‖aⱼ‖.
    """

    value: Array
    gap: Array
    shrink: Array
    violation: Array
    first_order_gap: Array
    noise: Array

    def is_worse_than(self, other: "Certificate") -> Array:
        """Whether φ is higher by more than rounding, or is not a number."""
        return ~(self.value <= other.value + other.value_noise)

    @property
    def value_noise(self) -> Array:
        """The rounding error to expect in a difference of two values."""
        return 4 * (tree.epsilon(self.value) * self.value + self.noise * jnp.sqrt(2 * self.value))


class Lasso(Struct):
    """½‖Ax − b‖² + Σ lamⱼ·|xⱼ| + (l2/2)·‖x‖², with x ≥ 0 if `positive`.

    Attributes:
        lam: a scalar, or a weight for each column.
        norms: the norms of A's columns.
    """

    A: Operator
    b: Array
    lam: Array
    l2: Array
    norms: Array
    positive: bool = static()

    def at(self, x: Array) -> Iterate:
        """The iterate at `x`, for one forward and one adjoint product."""
        r = self.b - self.A.forward(x)
        return Iterate(x, r, self.A.adjoint(r))

    def restricted(self, indices: Array) -> "Lasso":
        """The problem on some columns alone."""
        A, kept = self.A.columns(indices)
        lam = take(self.lam, indices) if self.lam.ndim else self.lam
        lam = lam if kept is None else jnp.where(kept, lam, jnp.inf)
        return self.replace(A=A, lam=lam, norms=take(self.norms, indices))

    def pull(self, c: Array) -> Array:
        """How hard each correlation pulls its coefficient off zero; lamⱼ holds it back."""
        return c if self.positive else abs(c)

    def inverse_norms(self) -> Array:
        """1/‖aⱼ‖, or 0 for a zero column."""
        return jnp.where(self.norms > 0, 1 / self.norms, 0)

    def prox(self, v: Array, step: Array) -> Array:
        """The prox of the penalty, with a step for each coordinate."""
        x = soft_threshold(v, self.lam, step) / (1 + step * self.l2)
        return jnp.where(x > 0, x, 0) if self.positive else x

    def penalty(self, x: Array) -> Array:
        """The penalty on each coefficient."""
        return weighted(self.lam, abs(x)) + self.l2 / 2 * abs(x) ** 2

    def noise(self, x: Array) -> Array:
        """The rounding error to expect in b − Ax, and so in ⟨aⱼ, r⟩ / ‖aⱼ‖."""
        (bb,), (xx,) = sums(abs_squared(self.b)), sums(abs_squared(self.norms * x))
        size, cancelled = jnp.sqrt(bb) + jnp.sqrt(xx), self.A.cancelled(x)
        return tree.epsilon(x) * (size if cancelled is None else size + cancelled)

    def certify(self, point: Iterate) -> Certificate:
        """The gap φ(x) − D(u), as a sum of non-negative terms so that nothing large cancels."""
        (rr,) = sums(abs_squared(point.r))
        return self.certify_given(point.x, point.c, rr, self.noise(point.x))

    def certify_given(self, x: Array, c: Array, rr: Array, noise: Array) -> Certificate:
        """The same from the correlations, ‖r‖² and the noise."""
        pull, size = self.pull(c), abs(x)
        excess = jnp.maximum(pull - self.lam, 0)
        # No multiple of r meets a weight of zero, or one that Aᴴb cannot resolve, so those count as
        # the noise. Nor is r shrunk to fit the mere rounding of its own correlations.
        rounding = 4 * tree.epsilon(x) * self.norms
        is_free = self.lam <= rounding * jnp.sqrt(sums(abs_squared(self.b))[0])
        lam = jnp.where(is_free, 4 * noise * self.norms, self.lam)
        beyond = jnp.maximum(pull - lam - rounding * jnp.sqrt(rr), 0)
        drift = jnp.maximum(excess - self.l2 * size, 0) * self.inverse_norms()
        overshoot, beyond, violation, largest = maxima(
            jnp.where(pull > lam, pull / lam, 1), beyond, drift, size
        )
        overshoot = jnp.where(beyond > 0, overshoot, 1)
        shrink = 1 / overshoot

        penalty, ridge = self.penalty(x), self.l2 / 2 * size**2
        aligned = jnp.real(jnp.conj(c) * x)
        conjugate = excess * (excess / (2 * self.l2))
        penalty, shrunk, unshrunk, slackness = sums(
            penalty,
            abs(penalty - shrink * aligned),
            abs(penalty + conjugate - aligned),
            abs(penalty + ridge - jnp.conj(c) * x),
        )
        shrunk += (1 - shrink) ** 2 * rr / 2
        # With a ridge term r itself is feasible, and unless l2 is tiny it gives the smaller gap.
        better = (self.l2 > 0) & (unshrunk < shrunk)
        # Each term is known only to its own rounding, and so is the gap.
        gap = jnp.where(better, unshrunk, shrunk) + tree.epsilon(x) * penalty
        if (cancelled := self.A.cancelled(x)) is not None:
            gap += tree.epsilon(x) * cancelled * jnp.sqrt(rr)
        # Data whose squares underflow proves nothing, and nor does data whose squares overflow.
        least = float(jnp.finfo(gap.dtype).tiny) / tree.epsilon(x)
        gap = jnp.where((overshoot > 1) | (largest > 0), jnp.maximum(gap, least), gap)
        gap = jnp.where(jnp.isfinite(noise), gap, jnp.nan)
        first_order_gap = jnp.where(better | jnp.iscomplexobj(x), jnp.maximum(gap, slackness), gap)
        shrink = jnp.where(better, 1, shrink)
        return Certificate(rr / 2 + penalty, gap, shrink, violation, first_order_gap, noise)


def sums(*vectors: Array) -> tuple[Array, ...]:
    """The sum of each vector. Together they are one kernel, where `jnp.sum` makes three of each."""
    return _reduce(lax.add, vectors)


def maxima(*vectors: Array) -> tuple[Array, ...]:
    """The largest modulus in each vector, found by its bits: integer maxima are vectorised."""
    dtype = vectors[0].dtype
    bits = [lax.bitcast_convert_type(abs(v), np.dtype(f"int{8 * dtype.itemsize}")) for v in vectors]
    return tuple(lax.bitcast_convert_type(most, dtype) for most in _reduce(lax.max, tuple(bits)))


def _reduce(combine: Callable[[Array, Array], Array], vectors: tuple[Array, ...]) -> Any:
    zeros = tuple(np.zeros((), vector.dtype) for vector in vectors)
    return lax.reduce(vectors, zeros, lambda a, b: tuple(map(combine, a, b)), (0,))
