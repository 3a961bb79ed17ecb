"""FISTA as a user would write it: a fixed step, a fixed number of steps, and no test."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

Steps = int | Array


def fista(step: Callable[[Array], Array], x0: Array, steps: Steps) -> Array:
    """Accelerate a proximal gradient `step`. A Python count allows reverse-mode derivatives."""

    def advance(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, y, t = state
        new, later = step(y), (1 + jnp.sqrt(1 + 4 * t * t)) / 2
        return new, new + (t - 1) / later * (new - x), later

    # With TF32 or bfloat16 products it would never reach the accuracy.
    with jax.default_matmul_precision("highest"):
        return jax.lax.fori_loop(0, steps, advance, (x0, x0, jnp.ones((), x0.dtype)))[0]


def shrink(v: Array, threshold: Any) -> Array:
    """The prox of an L1 norm."""
    return jnp.sign(v) * jnp.maximum(abs(v) - threshold, 0)


def lasso(steps: Steps, L: float, A: Array, b: Array, lam: Array, x0: Array | None = None) -> Array:
    """One lasso, or one for each row of b or entry of lam."""
    shape = (*jnp.broadcast_shapes(b.shape[:-1], lam.shape), A.shape[1])
    x0 = jnp.zeros(shape, A.dtype) if x0 is None else x0
    return fista(lambda x: shrink(x - (x @ A.T - b) @ A / L, lam[..., None] / L), x0, steps)


def logistic(steps: Steps, L: float, X: Array, Y: Array, lam: Array) -> Array:
    """A logistic regression for each row of Y, with a weight for each column in lam."""

    def step(x: Array) -> Array:
        return shrink(x - (jax.nn.sigmoid(x @ X.T) - Y) @ X / L, lam / L)

    return fista(step, jnp.zeros((len(Y), X.shape[1]), X.dtype), steps)


def projected(
    steps: Steps, L: float, project: Callable[[Array], Array], A: Array, Y: Array
) -> Array:
    """Least squares in a set, for each row of Y."""
    x0 = jnp.zeros((len(Y), A.shape[1]), A.dtype)
    return fista(lambda x: project(x - (x @ A.T - Y) @ A / L), x0, steps)


def onto_simplex(v: Array) -> Array:
    """The projection of each row, by sorting."""
    sums = jnp.cumsum(jnp.sort(v, descending=True), axis=1) - 1
    return jnp.maximum(v - jnp.max(sums / jnp.arange(1, v.shape[1] + 1), axis=1, keepdims=True), 0)


def differences(image: Any) -> Any:
    """Forward differences down and across, in the library of `image`, and zero at the far edges."""
    xp = image.__array_namespace__()
    down = xp.diff(image, axis=0, append=image[-1:])
    return xp.stack([down, xp.diff(image, axis=1, append=image[:, -1:])])


def divergence(field: Any) -> Any:
    """Minus the adjoint of `differences`."""
    xp = field.__array_namespace__()
    down, across = (
        xp.pad(field[0, :-1], ((1, 1), (0, 0))),
        xp.pad(field[1, :, :-1], ((0, 0), (1, 1))),
    )
    return xp.diff(down, axis=0) + xp.diff(across, axis=1)


def variation_dual(steps: Steps, noisy: Array, weight: Array) -> Array:
    """The dual of denoising by total variation. The image is `noisy` plus its divergence."""

    def step(field: Array) -> Array:
        field += differences(noisy + divergence(field)) / 8
        return field / jnp.maximum(1, jnp.linalg.norm(field, axis=0) / weight)

    return fista(step, jnp.zeros((2, *noisy.shape), noisy.dtype), steps)
