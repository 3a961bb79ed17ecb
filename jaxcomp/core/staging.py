"""Compiled programs for users' functions, with all of their data as arguments.

f, a custom prox or an operator may close over arrays. Tracing them once makes those arrays
explicit, so they can be differentiated and are never compiled in as constants. Programs are kept in
a small cache that owns them, so that solving with ever new functions does not fill memory.
"""

import collections
import contextlib
import functools
import threading
import types
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np

from jaxcomp.core import inputs
from jaxcomp.core.struct import Struct, static
from jaxcomp.core.tree import PyTree

_CACHE_SIZE = 32


class Traced(Struct):
    """A traced function, with the arrays that it closed over as leaves."""

    jaxpr: Any = static()
    output: Any = static()
    captured: list[Any]

    @staticmethod
    def of(function: Callable[..., Any], *example: Any) -> "Traced":
        """Trace `function` for arguments of the types of `example`."""
        closed, output = jax.make_jaxpr(function, return_shape=True)(*example)
        return Traced(closed.jaxpr, jax.tree.structure(output), list(closed.consts))

    def __call__(self, *args: Any) -> Any:
        results = jax.core.eval_jaxpr(self.jaxpr, self.captured, *jax.tree.leaves(args))
        return self.output.unflatten(results)


class Parts:
    """A pytree split into its arrays and everything else."""

    def __init__(self, value: PyTree) -> None:
        leaves, self.structure = jax.tree.flatten(value)
        # Booleans stay Python values, so that f can branch on them.
        numeric = [inputs.is_numeric(leaf) and not isinstance(leaf, bool) for leaf in leaves]
        self.arrays = [leaf for leaf, keep in zip(leaves, numeric, strict=True) if keep]
        self.others = [None if keep else leaf for leaf, keep in zip(leaves, numeric, strict=True)]

    def rebuild(self, arrays: list[Any]) -> PyTree:
        """The pytree with other arrays."""
        remaining = iter(arrays)
        return self.structure.unflatten([next(remaining) if o is None else o for o in self.others])

    def signature(self) -> Hashable:
        """All that tracing can depend on."""
        kinds = tuple(map(jax.typeof, self.arrays))
        return self.structure, kinds, tuple(map(_identity, self.others))


class Program:
    """The traced functions of one problem, and the jitted solvers that were run on them."""

    def __init__(self, traced: PyTree, sources: list[Parts]) -> None:
        self.traced = traced
        self._solvers: dict[Callable[..., Any], Callable[..., Any]] = {}
        # Taken after tracing, and kept alive so that no other object can reuse an address.
        self._free = _free_values([source.others for source in sources])

    def is_current(self, sources: list[Parts]) -> bool:
        """Whether the functions still reach the values that they were traced with."""
        now = _free_values([source.others for source in sources])
        return list(map(id, now)) == list(map(id, self._free))

    def jit(self, solver: Callable[..., Any]) -> Callable[..., Any]:
        """`solver` under `jit`, with compiled code that lasts only as long as this program."""
        if solver not in self._solvers:
            # JAX's caches are keyed weakly on the function, so it has to be a new object.
            self._solvers[solver] = jax.jit(functools.wraps(solver)(functools.partial(solver)))
        return self._solvers[solver]


_programs: collections.OrderedDict[Any, Program] = collections.OrderedDict()
_lock = threading.RLock()


def program(trace: Callable[[], PyTree], sources: list[Parts], options: Hashable) -> Program:
    """The program of `trace()`, which depends on `sources` and `options` and runs only if new."""
    settings = ("jax_enable_x64", "jax_default_matmul_precision")
    key = (
        tuple(source.signature() for source in sources),
        options,
        tuple(getattr(jax.config, name) for name in settings),
        jax.sharding.get_abstract_mesh(),
    )
    with _lock:
        found = _programs.pop(key, None)
    if found is None or not found.is_current(sources):
        found = Program(trace(), sources)
    # A tracer that a function closed over is valid for this call only.
    if not inputs.is_traced(found.traced):
        with _lock:
            _programs[key] = found
            while len(_programs) > _CACHE_SIZE:
                _programs.popitem(last=False)
    return found


def _identity(leaf: Any) -> Any:
    """A cache key for a static value. A function's programs are dropped when it is."""
    if isinstance(leaf, types.FunctionType | functools.partial):
        return weakref.ref(leaf, _forget_dead)
    try:
        hash(leaf)
    except TypeError:
        return object()  # It may have changed since the last call, so it matches nothing.
    return type(leaf), leaf


def _forget_dead(reference: weakref.ref) -> None:
    with _lock:
        for key in list(_programs):
            if any(reference is part for signature in key[0] for part in signature[2]):
                _programs.pop(key, None)


def _free_values(functions: PyTree) -> list[Any]:
    """The arrays and floats that these functions reach by name or through `self`.

    Rebinding one, as re-running a notebook cell does, must not return the old problem's answer.
    """
    values, seen, pending = [], set(), jax.tree.leaves(functions)
    homes = {getattr(function, "__module__", None) for function in pending}
    while pending:
        item = pending.pop()
        if isinstance(item, jax.Array | np.ndarray | np.generic | float):
            values.append(item)
        elif id(item) not in seen:
            seen.add(id(item))
            pending.extend(_references(item, homes))
    return values


def _references(item: Any, homes: set[Any]) -> Iterator[Any]:
    if isinstance(item, types.FunctionType) and item.__module__ in homes:
        for cell in item.__closure__ or ():
            with contextlib.suppress(ValueError):  # The variable has no value yet.
                yield cell.cell_contents
        yield from (item.__globals__.get(name) for name in _names(item.__code__))
    elif isinstance(item, types.MethodType):
        yield from (item.__func__, item.__self__)
    elif isinstance(item, functools.partial):
        yield from (item.func, *item.args, *item.keywords.values())
    elif isinstance(item, dict | list | tuple) and len(item) <= 100:
        yield from item.values() if isinstance(item, dict) else item
    elif type(item).__module__ in homes:
        yield from getattr(item, "__dict__", {}).values()


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
