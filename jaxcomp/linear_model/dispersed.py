"""Losses for targets that vary more than Poisson's do. Both have the mean eᶻ."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import inputs
from jaxcomp.core.elementary import exp, expm1, log, log1p
from jaxcomp.core.inputs import Requirement
from jaxcomp.core.tree import Scalar
from jaxcomp.linear_model.families import Counting


class NegativeBinomial(Counting):
    """log(1 + o)/α + y·log(1 + 1/o), for the `dispersion` α and the odds o = α·eᶻ."""

    dispersion: Scalar = 1.0

    def requirements(self) -> Iterable[Requirement]:
        yield inputs.positive("dispersion", self.dispersion)

    def terms(self, z: Array, y: Array) -> Array:
        # As in the logistic loss, each branch is the whole formula, with odds of at most 1.
        alpha = jnp.asarray(self.dispersion, z.dtype)
        log_odds = z + log(alpha)
        is_low = log_odds < 0
        odds = exp(jnp.where(is_low, z, -z)) * jnp.where(is_low, alpha, 1 / alpha)
        return (y + 1 / alpha) * log1p(odds) + log_odds * jnp.where(is_low, -y, 1 / alpha)

    def least(self, y: Array) -> Array:
        return jnp.where(y > 0, self.terms(_log_of_positive(y), y), 0)

    def excess(self, z: Array, y: Array) -> Array:
        alpha, t = jnp.asarray(self.dispersion, z.dtype), z - _log_of_positive(y)
        is_near = (y > 0) & (abs(t) < 1)
        t, rest = jnp.where(is_near, t, 0), 1 / (1 + alpha * y)
        near = log1p(alpha * y * rest * expm1(t)) / alpha + y * log1p(rest * expm1(-t))
        return jnp.where(is_near, near, super().excess(z, y))


class Tweedie(Counting):
    """e^(a·z)/a + y·e^(−b·z)/b, for a = 2 − `power` and b = `power` − 1.

    Only for powers from 1 to 2 is that convex. At those two it is Poisson's loss and gamma's.
    """

    power: Scalar = 1.5
    may_overflow = True

    def requirements(self) -> Iterable[Requirement]:
        yield Requirement("power", self.power, lambda v: (v >= 1) & (v <= 2), "from 1 to 2")

    def labels(self, y: Any) -> Requirement:
        is_gamma = inputs.is_readable(self.power) and float(self.power) == 2
        return (inputs.positive if is_gamma else inputs.finite_non_negative)("y", y)

    def terms(self, z: Array, y: Array) -> Array:
        a, b = self._rates(z)
        return _integral(exp, a, z) + y * _integral(exp, b, -z)

    def least(self, y: Array) -> Array:
        return jnp.where(y > 0, self.terms(_log_of_positive(y), y), 0)

    def excess(self, z: Array, y: Array) -> Array:
        (a, b), best = self._rates(z), _log_of_positive(y)
        rise = _integral(expm1, a, z - best) + _integral(expm1, b, best - z)
        at_zero = exp(a * jnp.where(y > 0, 0, z)) / jnp.where(y > 0, 1, a)
        return jnp.where(y > 0, exp(a * best) * rise, at_zero)

    def _rates(self, like: Array) -> tuple[Array, Array]:
        power = jnp.asarray(self.power, like.dtype)
        return 2 - power, power - 1


def _log_of_positive(y: Array) -> Array:
    return log(jnp.where(y > 0, y, 1))


def _integral(exponential: Any, rate: Array, t: Array) -> Array:
    """Of e^(rate·t). At a rate of zero, the series that has the right derivative in the rate."""
    series = t + rate * t**2 / 2
    return jnp.where(rate == 0, series, exponential(rate * t) / jnp.where(rate == 0, 1, rate))
