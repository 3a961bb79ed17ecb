"""Conversion and checking of what callers pass in.

A condition on a parameter is stated once, as a `Requirement`. It raises while the value is
concrete, and otherwise becomes the traced flag behind `Status.INVALID_INPUT`.
"""

import importlib
import numbers
import sys
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomp.core import tree
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import PyTree


class Requirement(NamedTuple):
    """`holds` must be true for every entry of `value`, the argument called `name`.

    `holds` receives NumPy or JAX arrays, so it should use operators only. NaN must fail it.
    """

    name: str
    value: PyTree
    holds: Callable[[Any], Any]
    description: str


def non_negative(name: str, value: PyTree) -> Requirement:
    """Entries in [0, ∞]."""
    return Requirement(name, value, lambda v: v >= 0, "non-negative")


def finite_non_negative(name: str, value: PyTree) -> Requirement:
    """Entries in [0, ∞)."""
    return Requirement(name, value, lambda v: (v >= 0) & (v < np.inf), "finite and non-negative")


def positive(name: str, value: PyTree) -> Requirement:
    """Entries in (0, ∞)."""
    return Requirement(name, value, lambda v: (v > 0) & (v < np.inf), "finite and positive")


def finite(name: str, value: PyTree) -> Requirement:
    """No NaN and no infinity."""
    return Requirement(name, value, lambda v: abs(v) < np.inf, "finite")


def is_traced(value: PyTree) -> bool:
    """Whether any leaf is under a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def is_readable(value: Any) -> bool:
    """Whether `value` is an array or a number that is neither traced nor on another host."""
    concrete = is_numeric(value) and not is_traced(value)
    return concrete and getattr(value, "is_fully_addressable", True)


def enforce(*requirements: Requirement) -> None:
    """Raise `ValueError` for the first requirement that a concrete value fails."""
    for name, value, holds, description in requirements:
        for leaf in jax.tree.leaves(value):
            if not is_numeric(leaf):
                raise TypeError(f"{name} must be numeric, got {type(leaf).__name__}")
            if is_readable(leaf) and not np.all(holds(np.asarray(leaf))):
                shown = f", got {leaf}" if np.ndim(leaf) == 0 else " in every entry"
                raise ValueError(f"{name} must be {description}{shown}")


def enforce_in(dtype: np.dtype, *requirements: Requirement) -> None:
    """The same, and also once the values have underflowed or overflowed in `dtype`."""
    enforce(*requirements)
    limits = jnp.finfo(dtype)
    least, most = np.float64(limits.tiny), np.float64(limits.max)

    def within_range(leaf: Any) -> Any:
        if not is_readable(leaf):
            return leaf
        size = np.abs(np.asarray(leaf))
        return np.select([size < least, size > most], [0.0, np.inf], np.asarray(leaf))

    for name, value, holds, description in requirements:
        description += f" in {limits.dtype}, which holds sizes from {least:.0e} to {most:.0e},"
        enforce(Requirement(name, [*map(within_range, jax.tree.leaves(value))], holds, description))


def satisfied(requirements: Iterable[Requirement]) -> Array:
    """Whether all requirements hold, as a traceable boolean."""
    return tree.all_true([jax.tree.map(each.holds, each.value) for each in requirements])


class Checked(Struct):
    """A record whose fields are checked on construction if concrete, and by `is_valid` if not."""

    def requirements(self) -> Iterable[Requirement]:
        """The conditions on the fields."""
        return ()

    def __post_init__(self) -> None:
        enforce(*self.requirements())

    def is_valid(self) -> Array:
        """Whether this record and the ones it holds meet their requirements."""
        parts = jax.tree.leaves(list(vars(self).values()), lambda node: isinstance(node, Checked))
        nested = [part.is_valid() for part in parts if isinstance(part, Checked)]
        return tree.all_true([satisfied(self.requirements()), nested])


def require_scalars(**values: Any) -> None:
    """Raise unless each named value is a real scalar or `None`."""
    for name, value in values.items():
        if value is None:
            continue
        if not is_numeric(value) or jnp.iscomplexobj(value):
            raise TypeError(f"{name} must be a real number, got {value!r}")
        if jnp.ndim(value) != 0:
            raise ValueError(f"{name} must be a scalar, got shape {jnp.shape(value)}")


def require_flags(**flags: Any) -> None:
    """Raise unless each named value is a boolean."""
    for name, flag in flags.items():
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, got {flag!r}")


def require_same_shape(demand: str, x: PyTree, result: PyTree) -> None:
    """Raise unless `result` has the structure and the shapes of `x`."""
    want, got = ([jax.tree.structure(v), *map(jnp.shape, jax.tree.leaves(v))] for v in (x, result))
    if want != got:
        shapes = [jax.tree.map(jnp.shape, v) for v in (x, result)]
        raise ValueError(f"{demand} {shapes[0]}, got {shapes[1]}")


def as_count(name: str, value: Any, minimum: int = 0) -> int:
    """`value` as a Python integer, which a shape or a static limit needs."""
    if isinstance(value, bool) or is_traced(value) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be a Python integer, got {value!r}")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return int(value)


def is_numeric(leaf: Any) -> bool:
    """Whether `leaf` is a number or an array that JAX can trace."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc" or jnp.issubdtype(leaf.dtype, jnp.number)
    return isinstance(leaf, jax.Array | int | float | complex)


def as_arrays(value: PyTree) -> PyTree:
    """Turn lists of numbers, and array-likes such as pandas objects, into NumPy arrays."""

    def convert(leaf: Any) -> Any:
        array_like = isinstance(leaf, list) or hasattr(leaf, "__array__")
        return np.asarray(leaf) if array_like and not is_numeric(leaf) else leaf

    return jax.tree.map(convert, value, is_leaf=_is_list_of_numbers)


def from_scipy(value: Any) -> Any:
    """A SciPy sparse matrix as a JAX one, and anything else as it is."""
    scipy_sparse = sys.modules.get("scipy.sparse")
    if scipy_sparse is None or not scipy_sparse.issparse(value):
        return value
    entries = value.tocoo()
    indices = np.stack(entries.coords, axis=1).astype(np.int32)
    kind = importlib.import_module("jax.experimental.sparse").BCOO
    return kind((entries.data, indices), shape=value.shape)


def _is_list_of_numbers(node: Any) -> bool:
    if not isinstance(node, list) or not node:
        return False
    if all(isinstance(item, numbers.Number) for item in node):
        return True
    return all(map(_is_list_of_numbers, node)) and len({np.shape(item) for item in node}) == 1


def working_dtype(*arrays: Any) -> np.dtype:
    """The real type to compute in: the widest floating type present, and at least float32.

    Integers, booleans and Python scalars do not count; on their own they get JAX's default.
    """
    widths = [
        jnp.finfo(array.dtype).bits
        for array in arrays
        if hasattr(array, "dtype")
        and jnp.issubdtype(array.dtype, jnp.inexact)
        and not getattr(array, "weak_type", False)
    ]
    return jax.dtypes.canonicalize_dtype(np.float64 if max(widths, default=64) > 32 else np.float32)


def with_precision(array: Any, dtype: np.dtype) -> Array:
    """`array` in the real type `dtype`, or in its complex counterpart if it is complex."""
    return jnp.asarray(array, np.result_type(dtype, 1j) if jnp.iscomplexobj(array) else dtype)


def as_variable(name: str, x: PyTree) -> PyTree:
    """A starting point as a pytree of floating arrays of one precision."""
    x = as_arrays(x)
    leaves = jax.tree.leaves(x)
    if not leaves or not all(map(is_numeric, leaves)):
        raise TypeError(f"{name} must be an array or a pytree of arrays, got {x!r}")
    dtype = working_dtype(*leaves)
    return jax.tree.map(lambda leaf: with_precision(leaf, dtype), x)


def as_multiplier(given: PyTree, z: PyTree) -> PyTree:
    """A caller's multiplier for a term whose K·x is z, or zero for `None`."""
    if given is None:
        return tree.zeros_like(z)
    require_same_shape("multipliers must have the shape of K·x,", z, given)
    return jax.tree.map(lambda y, z: y.astype(z.dtype), given, z)


def spread(name: str, parameter: PyTree, x: PyTree) -> PyTree:
    """A real parameter with the structure and precision of `x`, ready to combine leaf by leaf.

    The parameter is a scalar, an array that broadcasts to `x`, or a pytree prefix of those.
    """

    def over_leaf(value: Any, leaf: Any) -> Array:
        shape, target = jnp.shape(value), jnp.shape(leaf)
        pairs = zip(shape[::-1], target[::-1], strict=False)
        if len(shape) > len(target) or any(have not in (1, want) for have, want in pairs):
            raise ValueError(f"{name} has shape {shape}, which does not fit x's shape {target}")
        if jnp.iscomplexobj(value):
            raise TypeError(f"{name} must be real")
        value = jnp.asarray(value, tree.real_dtype(leaf))
        return jnp.expand_dims(value, range(len(target) - len(shape))) if shape else value

    def over_subtree(value: Any, subtree: PyTree) -> PyTree:
        if isinstance(subtree, list) and jnp.shape(value) == (len(subtree),):
            # `as_arrays` has turned a list with one number for each item into an array.
            return [over_subtree(*pair) for pair in zip(value, subtree, strict=True)]
        if jnp.ndim(value) > 0 and len(jax.tree.leaves(subtree)) > 1:
            raise ValueError(f"{name} is one array but x has several; give it x's structure")
        return jax.tree.map(lambda leaf: over_leaf(value, leaf), subtree)

    values, structure = jax.tree.flatten(parameter)
    try:
        subtrees = structure.flatten_up_to(x)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{name} has structure {structure}, which does not fit x's {jax.tree.structure(x)}"
        ) from error
    return structure.unflatten(list(map(over_subtree, values, subtrees)))


def with_float_scalars(value: PyTree) -> PyTree:
    """Python integers as floats, so that going from 1 to 0.5 does not recompile."""
    return jax.tree.map(lambda leaf: float(leaf) if type(leaf) is int else leaf, value)
