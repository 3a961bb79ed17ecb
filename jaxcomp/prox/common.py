"""What the families of penalties share: input handling, safe norms and feasibility tests."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomp.core import inputs, tree
from jaxcomp.core.penalty import Penalty
from jaxcomp.core.tree import PyTree, Scalar


def variable(x: PyTree) -> PyTree:
    """`x` as a pytree of floating arrays."""
    return inputs.as_variable("x", x)


def real_variable(owner: str, x: PyTree) -> PyTree:
    """`x` as a pytree of real floating arrays, for the penalty called `owner`."""
    x = variable(x)
    if any(map(jnp.iscomplexobj, jax.tree.leaves(x))):
        raise TypeError(f"x must be real under prox.{owner}")
    return x


def require_penalty(name: str, penalty: Any) -> None:
    """Raise unless the argument called `name` is a penalty."""
    if not isinstance(penalty, Penalty):
        example = "as `prox.l1(0.1)` returns"
        raise TypeError(f"{name} must be a penalty from jaxcomp.prox, {example}; got {penalty!r}")


def as_axis(axis: Any) -> int:
    """An axis as a Python integer."""
    return inputs.as_count("axis", axis, minimum=-64)


def number(value: Scalar, x: PyTree) -> Array:
    """A real parameter in the precision of `x`."""
    return jnp.asarray(value, tree.real_dtype(x))


def is_metric(step: PyTree) -> bool:
    """Whether `step` has an entry for each coordinate rather than one for all."""
    return not inputs.is_numeric(step) or jnp.ndim(step) > 0


def scalar_step(owner: str, step: PyTree, v: PyTree) -> Array:
    """The step of a penalty whose prox is exact only without a metric."""
    if is_metric(step):
        raise ValueError(f"prox.{owner} refuses a metric: its prox is exact only for a scalar step")
    return number(step, v)


def in_range(step: Array) -> Array:
    """A derived step, kept from underflowing to zero and from overflowing."""
    tiny = jnp.finfo(step.dtype).tiny
    return jnp.where(step < tiny, tiny, jnp.where(step > 1 / tiny, 1 / tiny, step))


def flatten(x: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    """All entries of `x` in one array, and the way back. A lone leaf keeps shape and sharding."""
    leaves, structure = jax.tree.flatten(x)
    if len(leaves) == 1:
        return leaves[0], lambda flat: structure.unflatten([flat])

    def restore(flat: Array) -> PyTree:
        parts = jnp.split(flat, np.cumsum([leaf.size for leaf in leaves])[:-1])
        return structure.unflatten(
            (part if jnp.iscomplexobj(leaf) else part.real).reshape(leaf.shape)
            for part, leaf in zip(parts, leaves, strict=True)
        )

    dtype = np.result_type(*(leaf.dtype for leaf in leaves))
    return jnp.concatenate([leaf.ravel().astype(dtype) for leaf in leaves]), restore


def flat_parameter(name: str, parameter: PyTree, x: PyTree) -> Array:
    """A real parameter with one entry for each entry of `flatten(x)`."""
    spread = inputs.spread(name, parameter, x)
    return flatten(jax.tree.map(lambda p, leaf: p + jnp.zeros_like(leaf.real), spread, x))[0]


def flat_step(step: PyTree, v: PyTree) -> Array:
    """A scalar step as it is, or a metric's steps laid out like `flatten(v)`."""
    return flat_parameter("step", step, v) if is_metric(step) else number(step, v)


def times(factor: Array, x: Array) -> Array:
    """A real factor times a real or complex array."""
    return factor.astype(x.dtype) * x


def unit(x: PyTree) -> Array:
    """The power of two just below max |x|. Dividing by it is exact, and keeps squares in range."""
    peak = tree.max_abs(lax.stop_gradient(x))
    limits = jnp.finfo(peak.dtype)
    power = (peak.view(f"int{limits.bits}") >> limits.nmant << limits.nmant).view(peak.dtype)
    return jnp.where(power > 0, jnp.minimum(power, 1 / limits.tiny), 1)


def squares(x: Array, scale: Array) -> Array:
    """|x / scale|²."""
    x = times(1 / scale, x)
    return jnp.real(jnp.conj(x) * x)


def root(x: Array) -> Array:
    """√x, with derivative zero at zero."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def norm(x: PyTree) -> Array:
    """The Euclidean norm, free of overflow and underflow, with derivative zero at zero."""
    scale = unit(x)
    return scale * root(tree.total(jax.tree.map(lambda leaf: squares(leaf, scale), x)))


@jax.custom_jvp
def ratio(a: Array, b: Array) -> Array:
    """a / b for real b. JAX's own derivative of a quotient squares b, which can leave the range."""
    return a / b.astype(a.dtype)


@ratio.defjvp
def _ratio_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (a, b), (da, db) = primals, tangents
    quotient = ratio(a, b)
    return quotient, times(ratio(jnp.ones_like(b), b), da - times(db, quotient))


def phase(x: Array) -> Array:
    """x / |x|, and zero at zero."""
    return ratio(x, jnp.abs(jnp.where(x == 0, 1, x))) if jnp.iscomplexobj(x) else jnp.sign(x)


def slack(x: PyTree) -> float:
    """The relative violation that rounding can explain in a constraint summed over `x`."""
    return tree.epsilon(x) * (16 + 4 * math.log2(1 + tree.size(x)))


def indicator(inside: PyTree, x: PyTree) -> Array:
    """0 if every condition holds, else ∞."""
    return jnp.where(tree.all_true(inside), 0, jnp.inf).astype(tree.real_dtype(x))


@jax.custom_jvp
def polish(value: Array, formula: Array) -> Array:
    """`value`, with the derivatives of `formula`, which is the same number but for rounding.

    A compiled program that takes no derivative never evaluates `formula`.
    """
    return value


@polish.defjvp
def _polish_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return polish(*primals), tangents[1]


def refine(
    improve: Callable[[PyTree], PyTree], done: Callable[[PyTree], Array], x: PyTree
) -> PyTree:
    """Apply `improve` until `done`, without derivatives.

    A projection from far away errs by a rounding of that distance, which can dwarf the result.
    Each repetition gains the dtype's digits, so a bounded number crosses the whole exponent range.
    """

    def pending(x: PyTree) -> Array:
        return ~done(x) & tree.all_finite(x)

    def again(state: tuple[PyTree, Array, Array]) -> tuple[PyTree, Array, Array]:
        x = lax.stop_gradient(improve(state[0]))
        return x, pending(x), state[2] + 1

    x = lax.stop_gradient(x)
    return lax.while_loop(lambda s: s[1] & (s[2] < 48), again, (x, pending(x), jnp.int32(0)))[0]


def negligible(error: Array, size: Array, tolerance: float) -> Array:
    """Whether error ≤ tolerance·size, or is too small to be corrected without underflow."""
    limits = jnp.finfo(error.dtype)
    return (error <= tolerance * size + limits.tiny / limits.eps) & jnp.isfinite(error)
