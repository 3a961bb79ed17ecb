"""A model as x0: its floating arrays are the unknowns, and its other leaves are carried along."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcomp.core import inputs
from jaxcomp.core.tree import PyTree


def split(name: str, x: PyTree) -> tuple[PyTree, list[Any] | None]:
    """The unknowns, with `None` in place of the other leaves, and those if there are any.

    A tree of numbers alone is all unknowns, its integers too. A model is told by a leaf that
    cannot be one: a function, a string, a flag or a random key.
    """
    leaves, structure = jax.tree.flatten(inputs.as_arrays(x))
    if not (any(map(_marks_a_model, leaves)) and any(map(_is_unknown, leaves))):
        return inputs.as_variable(name, x), None
    leaves, structure = jax.tree.flatten(x, lambda node: node is None)
    unknowns = structure.unflatten([leaf if _is_unknown(leaf) else None for leaf in leaves])
    return inputs.as_variable(name, unknowns), [None if _is_unknown(v) else v for v in leaves]


def join(unknowns: PyTree, others: list[Any] | None) -> PyTree:
    """The reverse of `split`."""
    if others is None:
        return unknowns
    leaves, structure = jax.tree.flatten(unknowns, lambda node: node is None)
    return structure.unflatten([b if a is None else a for a, b in zip(leaves, others, strict=True)])


def of_unknowns(f: Callable[..., Any], others: list[Any] | None) -> Callable[..., Any]:
    """f as a function of the unknowns alone."""
    return f if others is None else lambda x, *args: f(join(x, others), *args)


def _is_unknown(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray) and jnp.issubdtype(leaf.dtype, jnp.inexact)


def _marks_a_model(leaf: Any) -> bool:
    is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return is_key or isinstance(leaf, bool | str) or callable(leaf)
