"""Penalties made from a user's functions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import inputs, tree
from jaxcomp.core.penalty import Penalty
from jaxcomp.core.struct import static
from jaxcomp.core.tree import PyTree, Scalar
from jaxcomp.prox import common


def _like(name: str, result: PyTree, v: PyTree) -> PyTree:
    """A user's result in the precision of `v`, whose shape it must have."""
    inputs.require_same_shape(f"{name} must return its input's shape", v, result)
    return jax.tree.map(lambda leaf: inputs.with_precision(leaf, tree.real_dtype(v)), result)


class Custom(Penalty):
    """Ψ given by `value_fn(x, *params)` and `prox_fn(v, step, *params)`."""

    value_fn: Callable[..., Array] = static()
    prox_fn: Callable[..., PyTree] = static()
    coordinatewise: bool = static()
    params: tuple[Any, ...]
    mu: Scalar

    def value(self, x: PyTree) -> Array:
        with jax.default_matmul_precision("highest"):
            value = self.value_fn(x, *self.params)
        if not inputs.is_numeric(value) or jnp.ndim(value) != 0:
            raise ValueError("prox.custom's value must return a scalar")
        return common.number(value, x)

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        if common.is_metric(step) and not self.coordinatewise:
            raise ValueError(
                "prox.custom refuses a metric unless separable=True says that its prox is exact "
                "with a step for each coordinate"
            )
        with jax.default_matmul_precision("highest"):
            return _like("prox.custom's prox", self.prox_fn(v, step, *self.params), v)

    @property
    def convexity(self) -> Scalar:
        return self.mu

    @property
    def separable(self) -> bool:
        return self.coordinatewise


class Projection(Penalty):
    """The indicator of the points that `function(x, *params)` leaves where they are."""

    function: Callable[..., PyTree] = static()
    params: tuple[Any, ...]

    def _project(self, x: PyTree) -> PyTree:
        def convert(leaf: Any) -> Any:
            floating = jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
            return inputs.with_precision(leaf, tree.real_dtype(x)) if floating else leaf

        with jax.default_matmul_precision("highest"):
            return _like("projection", self.function(x, *jax.tree.map(convert, self.params)), x)

    def _holds(self, x: PyTree, share: float) -> Array:
        distance = common.norm(tree.sub(self._project(x), x))
        return common.negligible(distance, common.norm(x), share * common.slack(x))

    def value(self, x: PyTree) -> Array:
        x = common.variable(x)
        return common.indicator(self._holds(x, 1.0), x)

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        v = common.variable(v)
        common.scalar_step("from_projection", step, v)
        x = self._project(v)
        feasible = common.refine(self._project, lambda x: self._holds(x, 0.5), x)
        return jax.tree.map(common.polish, feasible, x)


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


def from_projection(projection: Callable[..., PyTree], *params: Any) -> Penalty:
    """The constraint whose Euclidean projection is `projection(x, *params)`.

    Any function of `optax.projections` fits. The set should be convex. A point counts as feasible
    if projecting moves it by no more than rounding, so `value` costs a projection.

    >>> from optax.projections import projection_box
    >>> from_projection(projection_box, 0.0, 1.0).prox(jnp.array([-3.0, 0.5]), 1.0).tolist()
    [0.0, 0.5]
    """
    if not callable(projection):
        raise TypeError(f"projection must be a function, got {type(projection).__name__}")
    return Projection(projection, tuple(map(inputs.as_arrays, params)))
