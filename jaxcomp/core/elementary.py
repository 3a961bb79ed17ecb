"""Exponentials and logarithms that are right to a few units in the last place on any device.

A TPU's default ones err by up to 4,000 such units, which is more than a duality gap allows for. It
has accurate exponentials on request, and those show how to mend its logarithms.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomp.core import control


def exp(x: Array) -> Array:
    """eˣ."""
    return lax.exp(x, accuracy=lax.AccuracyMode.HIGHEST)


def expm1(x: Array) -> Array:
    """eˣ − 1."""
    return lax.expm1(x, accuracy=lax.AccuracyMode.HIGHEST)


@jax.jit
def log(x: Array) -> Array:
    """The natural logarithm, for x above 1e-30. Near x = 1 its error is relative to 1."""
    return _mended(jnp.log(x), lambda y: (x - exp(y)) / x)


@jax.jit
def log1p(x: Array) -> Array:
    """log(1 + x)."""
    return _mended(jnp.log1p(x), lambda y: (x - expm1(y)) / (1 + x))


def x_log_x(x: Array) -> Array:
    """x·log x, which is 0 at 0."""
    return x * log(jnp.where(x == 0, 1, x))


def _mended(y: Array, shortfall: Callable[[Array], Array]) -> Array:
    """A logarithm y, whose exponential falls short by a share d. It lacks −log(1 − d)."""

    def correction() -> Array:
        d = lax.stop_gradient(shortfall(y))
        return jnp.where(jnp.isfinite(d), d + d**2 / 2 + d**3 / 3, 0)

    if y.dtype != jnp.float32:
        return y
    return y + control.on_platform(lambda: jnp.zeros_like(y), correction)
