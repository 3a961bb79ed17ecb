"""What the functions that users call have in common."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """JAX's default rules for mixing dtypes and ranks, whichever the caller has chosen."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def front_door(function: Callable[P, T]) -> Callable[P, T]:
    """`function` under standard promotion, naming any argument whose symbolic size it fails on."""

    @functools.wraps(function)
    def call(*args: P.args, **options: P.kwargs) -> T:
        try:
            with standard_promotion():
                return function(*args, **options)
        except Exception as error:
            given = dict(zip(inspect.signature(function).parameters, args, strict=False)) | options
            if names := [name for name, value in given.items() if _has_symbolic_size(value)]:
                raise ValueError(
                    f"{', '.join(names)} must have a fixed shape, which picks the solver; only the "
                    "size of a vmap's batch may be symbolic"
                ) from error
            raise

    return call


def _has_symbolic_size(value: Any) -> bool:
    arrays = [leaf for leaf in jax.tree.leaves(value) if isinstance(leaf, jax.Array)]
    return any(jax.export.is_symbolic_dim(size) for array in arrays for size in array.shape)
