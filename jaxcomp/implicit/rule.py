"""Attach derivatives to a computed solution, and keep those of failed solves from misleading."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxcomp.core import control, tree
from jaxcomp.core.front_door import standard_promotion
from jaxcomp.core.solution import Status
from jaxcomp.core.tree import PyTree


def has_derivative(status: Array) -> Array:
    """Whether x is as near a solution as was asked for, or as the dtype allows."""
    return (status == Status.CONVERGED.value) | (status == Status.STALLED.value)


def frozen(x: PyTree) -> PyTree:
    """`x` with no derivative."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_inexact(leaf) else leaf, x)


class Perturbation:
    """The leaves of some parameters that carry a tangent, apart from those that do not.

    Differentiating through the others would cost products with zero, and 0·∞ is NaN.
    """

    def __init__(self, parameters: PyTree, tangents: PyTree) -> None:
        self._leaves, self._structure = jax.tree.flatten(parameters)
        every = self._structure.flatten_up_to(tangents)
        self._indices = [index for index, tangent in enumerate(every) if is_perturbed(tangent)]
        self.values = [self._leaves[index] for index in self._indices]
        self.tangents = [every[index] for index in self._indices]

    def rebuild(self, values: list[Array], others: PyTree = None) -> PyTree:
        """The parameters, or `others` like them, with `values` for the perturbed leaves."""
        changed = dict(zip(self._indices, values, strict=True))
        leaves = self._leaves if others is None else jax.tree.leaves(others)
        return self._structure.unflatten([changed.get(*pair) for pair in enumerate(leaves)])


def is_perturbed(tangent: Any) -> bool:
    """Whether a tangent given to a rule with symbolic zeros may be non-zero."""
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def with_tangents(primal: Callable[..., PyTree], rule: Callable[..., PyTree]) -> Callable[..., Any]:
    """Give `primal(parameters, found)` the derivative `rule(parameters, tangents, found, output)`.

    `found` is what the solver computed, and has no derivative of its own. The rule is handed the
    differentiable output, so differentiating the rule in turn gives every higher order.
    """
    function = jax.custom_jvp(primal)

    @functools.partial(function.defjvp, symbolic_zeros=True)
    def differentiate(primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
        parameters, found = primals
        output = function(parameters, found)
        # The precision is for products in users' own rules.
        with jax.default_matmul_precision("highest"), standard_promotion():
            return output, rule(parameters, tangents[0], found, output)

    return function


def masked(ok: Array, tangents: PyTree) -> PyTree:
    """Zero for a failed solve. In reverse mode this keeps its NaNs out of shared parameters."""

    def mask(leaf: Array) -> Array:
        # Inside `shard_map`, one device's verdict cannot apply to a value that all of them share.
        applies = control.varying_axes(ok) <= control.varying_axes(leaf)
        return jnp.where(ok, leaf, 0) if applies else leaf

    return jax.tree.map(mask, tangents)


def guarded(ok: Array, outputs: PyTree, inputs: list[Array]) -> PyTree:
    """The tangents `outputs` if the solve succeeded, and otherwise NaN.

    In reverse mode a failed solve sends NaN to every one of `inputs`, unless its cotangent is zero.
    So a batch member that the loss masks out adds nothing to the gradient of shared parameters.
    """
    link = tree.total([jnp.real(jnp.sum(tangent)) for tangent in inputs])
    if apart := control.varying_axes(link) - control.varying_axes(outputs):
        link = lax.psum(link, tuple(sorted(apart)))

    def forward(_: Any, tangent: Array) -> Array:
        return jnp.where(ok, tangent, jnp.nan)

    def backward(_: Any, cotangent: Array) -> Array:
        return jnp.where(ok | (cotangent == 0), cotangent, jnp.nan)

    def guard(tangent: Array) -> Array:
        if not is_inexact(tangent):
            return np.zeros(jnp.shape(tangent), jax.dtypes.float0)  # type: ignore[return-value]
        tangent = control.vary_like(jnp.where(ok, tangent, link.astype(tangent.dtype)), ok)
        # Solving with the identity is the public way to give each mode a function of its own.
        return lax.custom_linear_solve(lambda v: v, tangent, forward, backward)

    return jax.tree.map(guard, outputs)


def is_inexact(leaf: Any) -> bool:
    """Whether a leaf can have a tangent."""
    dtype = leaf.dtype if hasattr(leaf, "dtype") else jnp.result_type(leaf)
    return dtype != jax.dtypes.float0 and jnp.issubdtype(dtype, jnp.inexact)
