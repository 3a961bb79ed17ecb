"""A penalty made from a user's two functions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import inputs
from jaxcomp.core.penalty import Penalty
from jaxcomp.core.struct import static
from jaxcomp.core.tree import PyTree, Scalar


class Custom(Penalty):
    """Ψ given by `value_fn(x, *params)` and `prox_fn(v, step, *params)`."""

    value_fn: Callable[..., Array] = static()
    prox_fn: Callable[..., PyTree] = static()
    coordinatewise: bool = static()
    params: tuple[Any, ...]
    mu: Scalar

    def value(self, x: PyTree) -> Array:
        return self.value_fn(x, *self.params)

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        per_coordinate = jax.tree.structure(step).num_nodes > 1 or jnp.ndim(step) > 0
        if per_coordinate and not self.coordinatewise:
            raise ValueError(
                "prox.custom refuses a metric unless separable=True says that its prox is exact "
                "with a step for each coordinate"
            )
        return self.prox_fn(v, step, *self.params)

    @property
    def convexity(self) -> Scalar:
        return self.mu

    @property
    def separable(self) -> bool:
        return self.coordinatewise


def custom(
    value: Callable[..., Array],
    prox: Callable[..., PyTree],
    *params: Any,
    convexity: Scalar = 0.0,
    separable: bool = False,
) -> Penalty:
    """A penalty from `value(x, *params)` and `prox(v, step, *params)`.

    Args:
        value: Ψ(x), a scalar; infinite outside a constraint set.
        prox: the minimiser of step·Ψ(x) + ½‖x − v‖².
        *params: arrays or pytrees. They can be traced, batched and differentiated.
        convexity: Ψ's convexity parameter, if it has one.
        separable: Ψ acts on each coordinate alone and `prox` accepts a step shaped like `v`.
            Only then can the penalty be used with a metric.

    >>> ridge = custom(lambda x, w: w * jnp.sum(x**2) / 2, lambda v, t, w: v / (1 + t * w), 3.0)
    >>> ridge.prox(jnp.array([4.0]), 1.0).tolist()
    [1.0]
    """
    for name, function in {"value": value, "prox": prox}.items():
        if not callable(function):
            raise TypeError(f"{name} must be a function, got {type(function).__name__}")
    inputs.require_scalars(convexity=convexity)
    inputs.enforce(inputs.finite_non_negative("convexity", convexity))
    return Custom(value, prox, separable, tuple(map(inputs.as_arrays, params)), convexity)
