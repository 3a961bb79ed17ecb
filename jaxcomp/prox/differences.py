"""Penalties on the differences between neighbours: in an image, and along a series."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import inputs
from jaxcomp.core.penalty import Penalty
from jaxcomp.core.tree import PyTree
from jaxcomp.prox import common
from jaxcomp.prox.groups import group_lasso
from jaxcomp.prox.separable import l1
from jaxcomp.prox.sums import composed


def _require_array(owner: str, x: PyTree) -> None:
    if not inputs.is_numeric(x) or x.ndim == 0:
        raise ValueError(
            f"x must be one array under prox.{owner}, got {jax.tree.map(jnp.shape, x)}; "
            "prox.composed with a function that picks the array applies it to a part of x"
        )


def _gradient(x: Array, axes: tuple[int, ...] | None) -> Array:
    """Forward differences on a new first axis, which are zero at the far edges."""
    _require_array("image_variation", x)
    axes = tuple(range(x.ndim)) if axes is None else axes
    if not all(-x.ndim <= axis < x.ndim for axis in axes):
        raise ValueError(f"axes is {axes}, but x has shape {x.shape}")
    if len({axis % x.ndim for axis in axes}) < len(axes):
        raise ValueError(f"axes must be distinct, got {axes}")

    def along(axis: int) -> Array:
        return jnp.pad(jnp.diff(x, axis=axis), [(0, int(a == axis)) for a in range(x.ndim)])

    return jnp.stack([along(axis % x.ndim) for axis in axes])


def image_variation(
    weight: PyTree = 1.0, *, isotropic: bool = True, axes: tuple[int, ...] | None = None
) -> Penalty:
    """The total variation of an array of any dimension: Σ weightₚ·‖∇xₚ‖ over its pixels p.

    Args:
        weight: a scalar, or an array that broadcasts to x.
        isotropic: take the Euclidean norm of a pixel's forward differences, and not their L1 norm.
        axes: the axes to take differences along; `None` is all. Leave out a colour axis.

    >>> corner = jnp.array([[0.0, 3.0], [4.0, 4.0]])
    >>> [float(image_variation(isotropic=kind).value(corner)) for kind in (True, False)]
    [6.0, 8.0]
    """
    if axes is not None:
        axes = tuple(map(common.as_axis, axes if isinstance(axes, tuple | list) else [axes]))
        if not axes:
            raise ValueError("axes must name at least one axis")
    norm = group_lasso(weight, axis=0) if isotropic else l1(weight)
    return composed(norm, functools.partial(_gradient, axes=axes))


def _differences(x: Array, count: int, axis: int) -> Array:
    _require_array("trend_filter", x)
    if not -x.ndim <= axis < x.ndim:
        raise ValueError(f"axis is {axis}, but x has shape {x.shape}")
    return jnp.diff(x, count, axis)


def trend_filter(weight: PyTree = 1.0, order: int = 1, *, axis: int = -1) -> Penalty:
    """Σ weightᵢ·|Δᵏ⁺¹x|ᵢ for k = `order`, which makes x a piecewise polynomial of degree k.

    The points are taken to be evenly spaced along `axis`.

    >>> float(trend_filter(1.0).value(jnp.array([0.0, 1.0, 2.0, 1.0])))
    2.0
    """
    count, axis = inputs.as_count("order", order) + 1, common.as_axis(axis)
    return composed(l1(weight), functools.partial(_differences, count=count, axis=axis))
