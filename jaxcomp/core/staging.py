"""Turn a user's problem into one compiled program whose arguments hold all of its data.

f and a custom prox may close over arrays. Tracing them once makes those arrays explicit, so they
can be differentiated and are never compiled in as constants. Programs are kept in a small cache
that owns them, so that solving with ever new functions does not fill memory.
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
from jax import Array

from jaxcomp.core import control, inputs
from jaxcomp.core.penalty import Penalty
from jaxcomp.core.problem import Problem, shaped_like
from jaxcomp.core.struct import Struct, static
from jaxcomp.core.tree import PyTree, Scalar

_CACHE_SIZE = 32


class _Traced(Struct):
    """A traced function, with the arrays that it closed over as leaves."""

    jaxpr: Any = static()
    output: Any = static()
    captured: list[Any]

    @staticmethod
    def of(function: Callable[..., Any], *example: Any) -> "_Traced":
        closed, output = jax.make_jaxpr(function, return_shape=True)(*example)
        return _Traced(closed.jaxpr, jax.tree.structure(output), list(closed.consts))

    def __call__(self, *args: Any) -> Any:
        results = jax.core.eval_jaxpr(self.jaxpr, self.captured, *jax.tree.leaves(args))
        return self.output.unflatten(results)


def _call(x: PyTree, traced: _Traced, data: list[Any]) -> Any:
    return traced(x, data)


class _TracedPenalty(Penalty):
    """A penalty reduced to three traced functions of its parameters."""

    traced_value: _Traced
    traced_prox: _Traced
    traced_facts: _Traced
    data: list[Any]

    def value(self, x: PyTree) -> Array:
        return self.traced_value(x, self.data)

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        return self.traced_prox(*control.vary_like((v, step)), self.data)

    @property
    def convexity(self) -> Scalar:
        return self.traced_facts(self.data)[0]

    def is_valid(self) -> Array:
        return self.traced_facts(self.data)[1]


class _Parts:
    """A pytree split into its arrays and everything else."""

    def __init__(self, value: PyTree) -> None:
        leaves, self.structure = jax.tree.flatten(value)
        # Booleans stay Python values, so that f can branch on them.
        numeric = [inputs.is_numeric(leaf) and not isinstance(leaf, bool) for leaf in leaves]
        self.arrays = [leaf for leaf, keep in zip(leaves, numeric, strict=True) if keep]
        self.others = [None if keep else leaf for leaf, keep in zip(leaves, numeric, strict=True)]

    def rebuild(self, arrays: list[Any]) -> PyTree:
        remaining = iter(arrays)
        return self.structure.unflatten([next(remaining) if o is None else o for o in self.others])

    def signature(self) -> Hashable:
        kinds = tuple(map(jax.typeof, self.arrays))
        return self.structure, kinds, tuple(map(_identity, self.others))


class _Program:
    """The traced functions of one problem, and the jitted solvers that were run on them."""

    def __init__(self, problem: Problem, x: PyTree, smooth: _Parts, penalty: _Parts) -> None:
        def f(x: PyTree, data: list[Any]) -> Any:
            function, args = smooth.rebuild(data)
            return problem.replace(f=function, args=args).smooth_with_aux(x)

        def value(x: PyTree, data: list[Any]) -> Array:
            return problem.replace(penalty=penalty.rebuild(data)).psi(x)

        def prox(v: PyTree, step: PyTree, data: list[Any]) -> PyTree:
            return shaped_like(v, penalty.rebuild(data).prox(v, step))

        def facts(data: list[Any]) -> tuple[Scalar, Array]:
            return penalty.rebuild(data).convexity, penalty.rebuild(data).is_valid()

        self.f = _Traced.of(f, x, smooth.arrays)
        self.value = _Traced.of(value, x, penalty.arrays)
        step = jax.eval_shape(
            lambda metric, x: control.vary_like(metric.step(1.0, x), x), problem.metric, x
        )
        self.prox = _Traced.of(prox, x, step, penalty.arrays)
        self.facts = _Traced.of(facts, penalty.arrays)
        self.solvers: dict[Callable[..., Any], Callable[..., Any]] = {}
        # Taken after tracing, and kept alive so that no other object can reuse an address.
        self.free_values = _free_values((smooth.others, penalty.others))

    def is_current(self, smooth: _Parts, penalty: _Parts) -> bool:
        now = _free_values((smooth.others, penalty.others))
        return list(map(id, now)) == list(map(id, self.free_values))

    def jit(self, solver: Callable[..., Any]) -> Callable[..., Any]:
        if solver not in self.solvers:
            # JAX's caches are keyed weakly on this new object, so they go when the program does.
            self.solvers[solver] = jax.jit(functools.wraps(solver)(functools.partial(solver)))
        return self.solvers[solver]


_programs: collections.OrderedDict[Any, _Program] = collections.OrderedDict()
_lock = threading.RLock()


def run_staged(solver: Callable[..., Any], problem: Problem, x0: PyTree, *rest: Any) -> Any:
    """`solver(problem, x0, *rest)` under `jit`, on a problem that closes over nothing."""
    smooth, penalty = _Parts((problem.f, problem.args)), _Parts(problem.penalty)
    program = _program(problem, x0, smooth, penalty)
    # Inside `shard_map`, JAX would sum over devices the gradient at an x0 that they all share.
    results = [out for traced in (program.f, program.value) for out in traced.jaxpr.outvars[:1]]
    varying = control.vary_over(x0, control.varying_axes([out.aval for out in results]))
    if control.varying_axes(varying) != control.varying_axes(x0):
        return run_staged(solver, problem, varying, *rest)
    staged = problem.replace(
        f=_call,
        args=(program.f, smooth.arrays),
        penalty=_TracedPenalty(program.value, program.prox, program.facts, penalty.arrays),
        has_aux=True,
        precision=None,
    )
    return program.jit(solver)(staged, x0, *rest)


def _program(problem: Problem, x: PyTree, smooth: _Parts, penalty: _Parts) -> _Program:
    key = (
        smooth.signature(),
        penalty.signature(),
        _Parts((x, problem.metric)).signature(),
        (problem.has_aux, problem.precision),
        tuple(
            getattr(jax.config, name) for name in ("jax_enable_x64", "jax_default_matmul_precision")
        ),
        jax.sharding.get_abstract_mesh(),
    )
    with _lock:
        program = _programs.pop(key, None)
    if program is None or not program.is_current(smooth, penalty):
        program = _Program(problem, x, smooth, penalty)
    # A tracer that f closed over is valid for this call only.
    if not inputs.is_traced((program.f, program.value, program.prox, program.facts)):
        with _lock:
            _programs[key] = program
            while len(_programs) > _CACHE_SIZE:
                _programs.popitem(last=False)
    return program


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
            if any(reference is part for signature in key[:2] for part in signature[2]):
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
