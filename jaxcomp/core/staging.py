"""Compiled programs for users' functions, with all of their data as arguments.

f, a custom prox or an operator may close over arrays. Tracing them once makes those arrays
explicit, so they can be differentiated and are never compiled in as constants. Programs are kept in
a small cache that owns them, so that solving with ever new functions does not fill memory.
"""

import collections
import functools
import threading
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax

from jaxcomp.core import inputs
from jaxcomp.core.struct import Struct, static
from jaxcomp.core.surroundings import Surroundings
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
        # Newer JAX keeps the arrays in the jaxpr too, where its caches would hold them for ever.
        # Replacing the variables detaches them.
        jaxpr = closed.jaxpr.replace(constvars=closed.jaxpr.constvars)
        return Traced(jaxpr, jax.tree.structure(output), list(closed.consts))

    @property
    def first_input(self) -> Any:
        """The type of the function's first argument."""
        return [*self.jaxpr.constvars, *self.jaxpr.invars][len(self.captured)].aval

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

    def __init__(self, trace: Callable[[], PyTree], functions: PyTree) -> None:
        self.surroundings = Surroundings(functions)
        self.traced = trace()
        # What tracing itself changes, such as a count of calls, is not data.
        self.surroundings.ignore_changes(functions)
        self._solvers: dict[Callable[..., Any], Callable[..., Any]] = {}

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
    functions = [source.others for source in sources]
    if found is None or found.surroundings.changes(functions):
        del found  # While it lives, JAX reuses its copy of a NumPy array that has changed since.
        found = Program(trace, functions)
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
