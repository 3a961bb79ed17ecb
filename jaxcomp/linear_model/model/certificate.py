"""What is proved of a point, and the loss's part in the proof."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import tree
from jaxcomp.core.struct import Struct


class Certificate(Struct):
    """What is known of a point.

    Attributes:
        value: φ(x), less any constant that keeps it from being non-negative.
        gap: a bound on φ(x) − φ*.
        shrink: the dual point behind it is shrink·r.
        violation: how far r is from feasible. It shows progress where the gap cannot.
        first_order_gap: what the solvers drive down. It is at least the gap, and falls with the
            error in x where the gap falls with its square: with a ridge term, groups or phases,
            and when a Newton step leaves all of the support pulling too hard by the same factor.
        noise: the rounding error to expect in ⟨aⱼ, r⟩ / ‖aⱼ‖.
        blur: that in the loss, if it is not quadratic.
    """

    value: Array
    gap: Array
    shrink: Array
    violation: Array
    first_order_gap: Array
    noise: Array
    blur: Array | None = None

    def is_worse_than(self, other: "Certificate") -> Array:
        """Whether φ is higher by more than rounding, or is not a number."""
        return ~(self.value <= other.value + other.value_noise)

    def improves_on(self, other: "Certificate") -> Array:
        """Whether any measure of the error is clearly smaller."""
        return (
            (self.first_order_gap < 0.9 * other.first_order_gap)
            | (self.violation < 0.9 * other.violation)
            | (self.value < (1 - 2 * tree.epsilon(self.value)) * other.value)
        )

    @property
    def value_noise(self) -> Array:
        """The rounding error to expect in a difference of two values."""
        blur = self.noise * jnp.sqrt(2 * self.value) if self.blur is None else self.blur
        return 4 * (tree.epsilon(self.value) * self.value + blur)


class Misfit(NamedTuple):
    """The loss's part in a certificate.

    Attributes:
        value: the loss.
        gap: its share of the gap when the dual point is so many times r.
        length: the norm of r, so that |⟨aⱼ, r⟩| ≤ ‖aⱼ‖·length.
        size: the same for the data that r is a difference of.
        noise: the rounding error of r, in that norm.
        cancelled: the operator's own, as in `Operator.cancelled`.
        scale: the loss without coefficients, if it is minimised through its expansions.
    """

    value: Array
    gap: Callable[[Array], Array]
    length: Array
    size: Array
    noise: Array
    cancelled: Array | None
    scale: Array | None = None
