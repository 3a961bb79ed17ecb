"""The values that users' functions reach by name or through `self`.

Changing one, as re-running a notebook cell does, must not return the old problem's answer.
"""

import argparse
import collections
import contextlib
import dataclasses
import functools
import types
import zlib
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np

from jaxcomp.core.tree import PyTree

_LONGEST = 100  # the length above which a list or a dict is not looked into
_SAMPLE = 2**20  # about the most entries of a NumPy array that are checked for a change in place
_SCALARS = int | float | complex | str

Path = tuple[Hashable, ...]


class Surroundings:
    """A snapshot of the arrays, numbers and strings that a pytree of functions reaches."""

    def __init__(self, functions: PyTree) -> None:
        self._values = dict(_reachable(functions))  # kept so that no object reuses an address
        self._marks = {path: _mark(value) for path, value in self._values.items()}

    def changes(self, functions: PyTree) -> list[Path]:
        """The ways to values that now differ from the snapshot."""
        now = dict(_reachable(functions))
        marks = self._marks.items()
        return [path for path, mark in marks if path not in now or _mark(now[path]) != mark]

    def ignore_changes(self, functions: PyTree) -> None:
        """Stop watching the values that have changed since the snapshot."""
        for path in self.changes(functions):
            del self._marks[path], self._values[path]


def _mark(value: Any) -> Hashable:
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        stride = value.size // _SAMPLE + 1
        entries = value.ravel("K") if stride == 1 else value.flat[::stride]
        return id(value), zlib.crc32(np.asarray(entries).data)
    return id(value) if isinstance(value, jax.Array | np.ndarray) else repr(value)


def _reachable(functions: PyTree) -> Iterator[tuple[Path, Any]]:
    """Each value with the way to it. Only code from the functions' own modules is read."""
    roots = jax.tree.leaves(functions)
    homes = {getattr(getattr(root, "func", root), "__module__", None) for root in roots}
    homes.discard("builtins")
    pending: list[tuple[Path, Any]] = [((index,), root) for index, root in enumerate(roots)]
    # An attribute waits until some code names it, so that a model's bookkeeping is not watched.
    waiting: list[tuple[Path, Any]] = []
    seen, named = set(), {"__call__"}
    while pending:
        path, item = pending.pop()
        if item is None or isinstance(item, jax.Array | np.ndarray | np.generic | _SCALARS):
            yield path, item
        elif id(item) not in seen:
            seen.add(id(item))
            if isinstance(item, types.FunctionType) and item.__module__ in homes:
                names = set(_names(item.__code__))
                named |= names
                pending += [((*path, key), value) for key, value in _variables(item, names)]
            elif _is_plain(item, homes):
                waiting += [((*path, name), value) for name, value in _attributes(item)]
            else:
                contents = _contents(item, homes, by_identity=len(path) > 1)
                pending += [((*path, key), value) for key, value in contents]
        if not pending:
            pending = [entry for entry in waiting if entry[0][-1] in named]
            waiting = [entry for entry in waiting if entry[0][-1] not in named]


def _variables(function: types.FunctionType, names: set[str]) -> Iterator[tuple[Hashable, Any]]:
    # A helper that is defined again may reach the same values and do something else.
    yield hash, hash(function.__code__)
    for index, cell in enumerate(function.__closure__ or ()):
        with contextlib.suppress(ValueError):  # The variable has no value yet.
            yield index, cell.cell_contents
    for name in sorted(names & function.__globals__.keys()):
        value = function.__globals__[name]
        if isinstance(value, types.ModuleType):
            yield from (((name, n), vars(value)[n]) for n in sorted(names & vars(value).keys()))
        else:
            yield name, value


def _is_plain(item: Any, homes: set[Any]) -> bool:
    """Whether only code that is read here can use the attributes of `item`."""
    kinds = (item if isinstance(item, type) else type(item)).__mro__[:-1]
    own = bool(kinds) and all(kind.__module__ in homes for kind in kinds)
    return own or isinstance(item, types.SimpleNamespace | argparse.Namespace)


def _attributes(item: Any) -> Iterator[tuple[str, Any]]:
    owners = item.__mro__ if isinstance(item, type) else (item, *type(item).__mro__)
    return iter(collections.ChainMap(*(getattr(o, "__dict__", {}) for o in owners)).items())


def _contents(item: Any, homes: set[Any], by_identity: bool) -> Iterator[tuple[Hashable, Any]]:
    if isinstance(item, types.MethodType):
        yield from enumerate((item.__func__, item.__self__))
    elif isinstance(item, functools.partial):
        yield from enumerate((item.func, item.args, item.keywords))
    elif isinstance(item, property):
        yield 0, item.fget
    elif isinstance(item, dict | list | tuple):
        yield len, len(item)
        if len(item) <= _LONGEST:
            yield from item.items() if isinstance(item, dict) else enumerate(item)
    else:
        if by_identity:
            yield id, id(item)
        if type(item).__module__ in homes or dataclasses.is_dataclass(type(item)):
            yield from getattr(item, "__dict__", {}).items()


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
