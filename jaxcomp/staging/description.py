"""Keys that are equal only for jaxprs that compute the same, custom rules included."""

import functools
import hashlib
import itertools
import os
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxcomp.staging.jaxprs import inputs_of, trace, unwrapped

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_OURS = "jaxcomp"
_ORDERS = 3  # of f's derivatives that a solution's own second derivatives use
LEAKED = (
    "f, a prox or an operator defines a custom_vjp or custom_jvp whose rule closes over one of its "
    "arguments: give that value to the custom function as an argument of its own"
)


class Description(NamedTuple):
    """All that a jaxpr computes, and its functions with custom rules, which that does not show."""

    key: Hashable
    customs: frozenset[tuple[str, Hashable]]


_described: weakref.WeakKeyDictionary[Any, Description] = weakref.WeakKeyDictionary()


def describe(jaxpr: Any) -> Description:
    if (known := _described.get(jaxpr)) is not None:
        return known
    body, customs = unwrapped(jaxpr), set[tuple[str, Hashable]]()
    numbers = {variable: index for index, variable in enumerate(inputs_of(body))}

    def atom(item: Any) -> Hashable:
        return (_value(item.val), item.aval) if isinstance(item, Literal) else numbers[item]

    def parameter(item: Any, is_custom: bool) -> Hashable:
        if hasattr(item, "eqns"):
            inner = describe(item)
            customs.update(inner.customs)
            return inner.key
        if isinstance(item, tuple | list):
            return tuple(parameter(each, is_custom) for each in item)
        if is_custom and not isinstance(item, int | None):  # A rule is a new object in each trace.
            return None
        return _value(item)

    lines = []
    for equation in body.eqns:
        is_custom = equation.primitive.name.startswith("custom_")
        options = tuple((name, parameter(v, is_custom)) for name, v in equation.params.items())
        if is_custom:
            customs.add((_OURS if _is_ours(equation) else equation.primitive.name, options))
        lines.append((equation.primitive, options, tuple(map(atom, equation.invars))))
        numbers.update(zip(equation.outvars, itertools.count(len(numbers))))
    kinds = tuple(variable.aval for variable in inputs_of(body))
    constants = tuple(map(_value, getattr(jaxpr, "consts", ())))
    key = hashed((kinds, constants, tuple(lines), tuple(map(atom, body.outvars))))
    _described[jaxpr] = Description(key, frozenset(customs))
    return _described[jaxpr]


def _is_ours(equation: Any) -> bool:
    """Whether this library gave the function its rule. A first derivative then shows all of it."""
    bodies = [unwrapped(item) for item in equation.params.values() if hasattr(item, "eqns")]
    return any(_PACKAGE in (body.debug_info.func_src_info or "") for body in bodies)


def describe_rules(traced: Any, example: tuple[Any, ...]) -> tuple[Hashable, ...]:
    """The code that custom rules make of a `Traced` function, with whatever they captured.

    A rule may call functions with rules of their own, so each derivative is described in turn for
    as long as it shows new ones.
    """
    function: Callable[..., Any] = lambda args, traced: traced(*args)  # noqa: E731
    keys, seen, found = [], frozenset[Any](), describe(traced.code.jaxpr).customs
    count = len(jax.tree.leaves(example[0]))

    def describe_first(candidates: Sequence[Callable[..., Any]]) -> tuple[Callable[..., Any], Any]:
        """The first that can be traced, and its custom functions."""
        for candidate in candidates:
            try:
                jaxpr, captured, _ = trace(candidate, example, traced)
            except jax.errors.UnexpectedTracerError as error:  # Later releases notice it here.
                raise TypeError(LEAKED) from error
            except Exception:  # A rule may refuse in any way that it likes.
                continue
            keys.append((describe(jaxpr).key, tuple(map(_value, captured))))
            return candidate, describe(jaxpr).customs
        return function, frozenset()

    for _ in range(_ORDERS):
        if not (new := found - seen):
            break
        if any(name.startswith("custom_vmap") for name, _ in new):
            describe_first([functools.partial(_batch, function)])
        ways = itertools.product((None, count), (True, False))
        candidates = [functools.partial(_derivative, function, *way) for way in ways]
        function, later = describe_first(candidates)
        seen, found = seen | found, frozenset(pair for pair in later if pair[0] != _OURS)
    return tuple(keys)


def _derivative(function: Callable[..., Any], count: int | None, reverse: bool, *given: Any) -> Any:
    """With respect to the first `count` leaves, or all."""
    leaves, structure = jax.tree.flatten(given)
    places = [index for index, leaf in enumerate(leaves[:count]) if _is_inexact(leaf)]

    def of_values(values: list[Any]) -> list[Any]:
        changed = dict(zip(places, values, strict=True))
        args = structure.unflatten([changed.get(*pair) for pair in enumerate(leaves)])
        return list(filter(_is_inexact, jax.tree.leaves(function(*args))))

    values = [leaves[index] for index in places]
    if not reverse:
        return jax.jvp(of_values, (values,), (values,))[1]
    results, pullback = jax.vjp(of_values, values)
    return pullback(results)


def _batch(function: Callable[..., Any], *given: Any) -> Any:
    return jax.vmap(function)(*jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), given))


def tracers_in(rules: tuple[Hashable, ...]) -> list["_Same"]:
    """Those that the rules captured."""
    captured = [item for item in jax.tree.leaves(rules) if isinstance(item, _Same)]
    return [same for same in captured if isinstance(same.item, jax.core.Tracer)]


def _is_inexact(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


class _Same:
    """Equal only for the very same object, which it keeps alive."""

    def __init__(self, item: Any) -> None:
        self.item = item

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.item is other.item

    def __hash__(self) -> int:
        return id(self.item)


def _value(item: Any) -> Hashable:
    """A key for a constant that is compiled in."""
    if isinstance(item, jax.Array):
        return _Same(item)
    if hasattr(item, "__array__") or isinstance(item, float | complex):
        array = np.asarray(item)
        return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()
    try:
        hash(item)
    except TypeError:
        return object()  # It may change, so it matches nothing.
    return item


def hashed(key: Hashable) -> Hashable:
    """A frozen set remembers its hash, where a tuple would go through its items each time."""
    return frozenset([key])
