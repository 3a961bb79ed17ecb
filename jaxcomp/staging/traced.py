"""A user's function, split into its code and the arrays that it captured.

Two functions with equal code share a compiled program, whatever they captured. Only this file and
`dependence` know what a jaxpr holds.
"""

import contextlib
import functools
import hashlib
import itertools
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxcomp.core.struct import Struct, static


class Code:
    """A jaxpr whose first inputs are what was captured, equal to any other that has its `key`."""

    def __init__(self, jaxpr: Any, output: Any, key: Hashable) -> None:
        self.jaxpr, self.output, self._key = jaxpr, output, _hashed((key, output))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


class Traced(Struct):
    """A traced function, with the arrays that it closed over as leaves."""

    code: Code = static()
    captured: list[Any]

    @staticmethod
    def of(function: Callable[..., Any], *example: Any, compare: bool = True) -> "Traced":
        """Run `function` on the types of `example`. Unless `compare`, its code equals no other."""
        jaxpr, captured, output = _trace(function, *example)
        traced = Traced(Code(jaxpr, output, object()), captured)
        if not compare:
            return traced
        key, has_rules = _describe(jaxpr)
        rules = _describe_rules(traced, example) if has_rules else None
        return traced.replace(code=Code(jaxpr, output, (key, rules)))

    @property
    def first_input(self) -> Any:
        """The type of the function's first argument."""
        return inputs_of(self.code.jaxpr)[len(self.captured)].aval

    @property
    def first_output(self) -> Any:
        """The type of its first result."""
        return self.code.jaxpr.outvars[0].aval

    def __call__(self, *args: Any) -> Any:
        results = jax.core.eval_jaxpr(self.code.jaxpr, self.captured, *jax.tree.leaves(args))
        return self.code.output.unflatten(results)


def _trace(function: Callable[..., Any], *example: Any) -> tuple[Any, list[Any], Any]:
    """A jaxpr that holds no array, what it captured, and the structure of its results."""
    # JAX would answer from its cache for a function that it has seen.
    closed, output = jax.make_jaxpr(functools.partial(function), return_shape=True)(*example)
    jaxpr = unwrapped(closed)
    # While JAX's conversion of a NumPy array lives, it is reused even if the array has changed.
    captured = [v if isinstance(v, jax.Array) else np.array(v) for v in closed.consts]
    return jaxpr.replace(constvars=jaxpr.constvars), captured, jax.tree.structure(output)


def unwrapped(jaxpr: Any) -> Any:
    """JAX 0.10 wraps a jaxpr that has constants, and later releases do not."""
    return jaxpr.jaxpr if type(jaxpr).__name__ == "ClosedJaxpr" else jaxpr


def inputs_of(jaxpr: Any) -> list[Any]:
    """Its variables for constants, and then for arguments."""
    return [*jaxpr.constvars, *jaxpr.invars]


class _Description(NamedTuple):
    """All that a jaxpr computes, and whether it has custom rules, which that does not show."""

    key: Hashable
    has_rules: bool


_described: weakref.WeakKeyDictionary[Any, _Description] = weakref.WeakKeyDictionary()


def _describe(jaxpr: Any) -> _Description:
    if (known := _described.get(jaxpr)) is not None:
        return known
    body, has_rules = unwrapped(jaxpr), False
    numbers = {variable: index for index, variable in enumerate(inputs_of(body))}

    def atom(item: Any) -> Hashable:
        return (_value(item.val), item.aval) if isinstance(item, Literal) else numbers[item]

    def parameter(item: Any, is_custom: bool) -> Hashable:
        nonlocal has_rules
        if hasattr(item, "eqns"):
            inner = _describe(item)
            has_rules |= inner.has_rules
            return inner.key
        if isinstance(item, tuple | list):
            return tuple(parameter(each, is_custom) for each in item)
        if is_custom and not isinstance(item, int | None):  # A rule is a new object in each trace.
            has_rules = True
            return None
        return _value(item)

    lines = []
    for equation in body.eqns:
        is_custom = equation.primitive.name.startswith("custom_")
        options = tuple((name, parameter(v, is_custom)) for name, v in equation.params.items())
        lines.append((equation.primitive, options, tuple(map(atom, equation.invars))))
        numbers.update(zip(equation.outvars, itertools.count(len(numbers))))
    kinds = tuple(variable.aval for variable in inputs_of(body))
    constants = tuple(map(_value, getattr(jaxpr, "consts", ())))
    key = _hashed((kinds, constants, tuple(lines), tuple(map(atom, body.outvars))))
    _described[jaxpr] = _Description(key, has_rules)
    return _described[jaxpr]


def _describe_rules(traced: Traced, example: tuple[Any, ...]) -> Hashable:
    """The code of the fullest derivative that JAX can take, with whatever its rules captured."""

    def derivative(reverse: bool, count: int | None, *given: Any) -> Any:
        leaves, structure = jax.tree.flatten(given)
        places = [index for index, leaf in enumerate(leaves[:count]) if _is_inexact(leaf)]

        def function(values: list[Any]) -> list[Any]:
            changed = dict(zip(places, values, strict=True))
            args, whole = structure.unflatten([changed.get(*pair) for pair in enumerate(leaves)])
            return list(filter(_is_inexact, jax.tree.leaves(whole(*args))))

        values = [leaves[index] for index in places]
        if not reverse:
            return jax.jvp(function, (values,), (values,))[1]
        results, pullback = jax.vjp(function, values)
        return pullback(results)

    for count, reverse in itertools.product((None, len(jax.tree.leaves(example[0]))), (1, 0)):
        with contextlib.suppress(Exception):  # A rule may refuse in any way that it likes.
            function = functools.partial(derivative, bool(reverse), count)
            jaxpr, captured, _ = _trace(function, example, traced)
            return _describe(jaxpr).key, tuple(map(_value, captured))
    return None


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


def _hashed(key: Hashable) -> Hashable:
    """A frozen set remembers its hash, where a tuple would go through its items each time."""
    return frozenset([key])
