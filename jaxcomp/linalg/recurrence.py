"""First-order linear recurrences, in log₂ n passes."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomp.core import control


def accumulate(factors: Array, terms: Array, reverse: bool = False) -> Array:
    """The vector with yᵢ = termsᵢ + factorsᵢ·yᵢ₋₁, or yᵢ₊₁ in `reverse`.

    The factor of the entry that has no neighbour must be zero. Each pass doubles the number of
    terms in each sum, so rounding grows only with the logarithm of the length.
    """

    def double(carry: tuple[Array, Array], shift: Any) -> tuple[tuple[Array, Array], None]:
        factors, y = carry
        return (factors * jnp.roll(factors, shift), y + factors * jnp.roll(y, shift)), None

    shifts = 2 ** np.arange((len(terms) - 1).bit_length(), dtype=np.int32)
    first = control.vary_like((factors, terms), factors, terms)
    return lax.scan(double, first, -shifts if reverse else shifts)[0][1]
