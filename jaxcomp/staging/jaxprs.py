"""Making a jaxpr of a user's function, and reading one on any release of JAX."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def trace(function: Callable[..., Any], *example: Any) -> tuple[Any, list[Any], Any]:
    """A jaxpr that holds no array, what it captured, and the structure of its results."""
    # JAX would answer from its cache for a function that it has seen.
    closed, output = jax.make_jaxpr(functools.partial(function), return_shape=True)(*example)
    jaxpr = unwrapped(closed)
    if any(isinstance(jax.typeof(value), jax.ref.AbstractRef) for value in closed.consts):
        raise TypeError(
            "f, a prox or an operator uses a Ref from jax.new_ref, and a solve needs pure "
            "functions: read it first, and pass ref[...] in args or close over that"
        )
    # While JAX's conversion of a NumPy array lives, it is reused even if the array has changed.
    captured = [v if isinstance(v, jax.Array) else np.array(v) for v in closed.consts]
    return jaxpr.replace(constvars=jaxpr.constvars), captured, jax.tree.structure(output)


def unwrapped(jaxpr: Any) -> Any:
    """JAX 0.10 wraps a jaxpr that has constants, and later releases do not."""
    return jaxpr.jaxpr if type(jaxpr).__name__ == "ClosedJaxpr" else jaxpr


def inputs_of(jaxpr: Any) -> list[Any]:
    """Its variables for constants, and then for arguments."""
    return [*jaxpr.constvars, *jaxpr.invars]
