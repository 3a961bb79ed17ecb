"""The compiled solvers, of which only the latest are kept.

A user's function is traced in every call, so no change in what it reads goes unseen. The arrays
that it captures become arguments: they can be differentiated, and new ones compile nothing.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
from jax import Array

from jaxcomp.core import control, inputs
from jaxcomp.core.metric import Metric
from jaxcomp.core.penalty import Composed, Penalty, Sum
from jaxcomp.core.problem import Problem, shaped_like
from jaxcomp.core.struct import static
from jaxcomp.core.tree import PyTree, Scalar
from jaxcomp.staging.traced import Traced

T = TypeVar("T")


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

    def has_users_code(self) -> bool:
        """Whether a penalty may depend on more than its arrays."""
        return _has_users_code(self.structure) or any(other is not None for other in self.others)


def jit(solver: Callable[..., T], static_argnames: tuple[str, ...] = ()) -> Callable[..., T]:
    """`jax.jit`, but old programs are let go.

    JAX keeps thousands. Each takes tens of megabytes and hundreds of memory maps, and Linux allows
    a process 65,530 maps.
    """

    def call(*args: Any, **options: Any) -> T:
        # The structure holds the code of users' functions.
        leaves, structure = jax.tree.flatten((args, options))
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        return compiled(solver, static_argnames, (structure, shapes))(*args, **options)

    return call


@functools.lru_cache(maxsize=32)
def compiled(
    solver: Callable[..., Any], static_argnames: tuple[str, ...], kind: Hashable
) -> Callable[..., Any]:
    """`solver` under a `jax.jit` that serves only one `kind` of arguments."""
    # JAX's caches are keyed weakly on the function, so it has to be a new object.
    fresh = functools.wraps(solver)(functools.partial(solver))
    return jax.jit(fresh, static_argnames=static_argnames)


def run(solver: Callable[..., Any], problem: Problem, x0: PyTree, *rest: Any) -> Any:
    """`solver(problem, x0, *rest)` under `jit`, with everything that varies among its leaves."""
    with problem.products():  # Custom derivative rules are traced later than their functions.
        return _run(solver, problem, x0, *rest)


def _run(solver: Callable[..., Any], problem: Problem, x0: PyTree, *rest: Any) -> Any:
    smooth, parts = Parts((problem.f, problem.args)), Parts(problem.penalty)
    x0, smooth.arrays, parts.arrays = control.on_mesh((x0, smooth.arrays, parts.arrays))

    def evaluate(x: PyTree, data: list[Any]) -> Any:
        function, args = smooth.rebuild(data)
        return problem.replace(f=function, args=args).smooth_with_aux(x)

    f, penalty = Traced.of(evaluate, x0, smooth.arrays), parts.rebuild(parts.arrays)
    axes = control.varying_axes((f.first_output, parts.arrays))
    if isinstance(penalty, Sum):
        penalty = Sum(tuple(_traced_term(problem, term, x0) for term in penalty.terms))
        axes |= control.varying_axes(penalty)  # What it captured is among its leaves now.
    elif parts.has_users_code():
        penalty = _TracedPenalty.of(problem.replace(penalty=penalty), x0, compare=True)
        axes |= control.varying_axes([penalty.psi.first_output, penalty.plain.first_output])
    # Inside `shard_map`, JAX would sum over devices the gradient at an x0 that they all share.
    if axes - control.varying_axes(x0):
        function, args = smooth.rebuild(control.vary_over(smooth.arrays, axes))
        own = parts.rebuild(control.vary_over(parts.arrays, axes))
        problem = problem.replace(f=function, args=args, penalty=own)
        return _run(solver, problem, control.vary_over(x0, axes), *rest)
    problem = problem.replace(f=_call, args=(f, smooth.arrays), penalty=penalty, has_aux=True)
    return jit(solver)(problem, x0, *rest)


def _call(x: PyTree, traced: Traced, data: list[Any]) -> Any:
    return traced(x, data)


def _traced_term(problem: Problem, term: Composed, x: PyTree) -> Composed:
    if term.function is not None:
        parts = Parts(term.args)
        K = Traced.of(
            lambda x, data: term.replace(args=parts.rebuild(data)).apply(x), x, parts.arrays
        )
        term = term.replace(function=_call, args=(K, parts.arrays))
    is_users = Parts(term.penalty).has_users_code()
    return _with_traced_prox(problem, term, x, compare=True) if is_users else term


def _with_traced_prox(problem: Problem, term: Composed, x: PyTree, compare: bool) -> Composed:
    if isinstance(term.penalty, _TracedPenalty):
        return term
    z = jax.eval_shape(lambda x: control.vary_like(term.apply(x), x), x)
    alone = problem.replace(penalty=term.penalty)
    return term.replace(penalty=_TracedPenalty.of(alone, z, compare))


def _has_users_code(structure: Any) -> bool:
    """Whether a penalty of this structure may depend on more than its leaves."""
    kind, fixed = structure.node_data() or (tuple, ())
    if issubclass(kind, Penalty) and not kind.__module__.startswith("jaxcomp."):
        return True
    return any(map(callable, jax.tree.leaves(fixed))) or any(
        map(_has_users_code, structure.children())
    )


def with_traced_proxes(problem: Problem, x: PyTree) -> Problem:
    """For a solver that calls the prox in many places, and so should trace it only once."""
    penalty = problem.penalty
    if isinstance(penalty, Sum):
        terms = (_with_traced_prox(problem, term, x, compare=False) for term in penalty.terms)
        return problem.replace(penalty=Sum(tuple(terms)))
    if isinstance(penalty, _TracedPenalty):
        return problem
    return problem.replace(penalty=_TracedPenalty.of(problem, x, compare=False))


def _shapes(x: PyTree) -> tuple[tuple[int, ...], ...]:
    return tuple(leaf.shape for leaf in jax.tree.leaves(x))


def _step_type(metric: Metric, x: PyTree) -> PyTree:
    return jax.eval_shape(lambda B, x: control.vary_like(B.step(1.0, x), x), metric, x)


class _TracedPenalty(Penalty):
    """A penalty reduced to traced functions of its parameters, `data`.

    Attributes:
        plain: the prox in the problem's own metric, whose steps have `step_shapes`.
        measured: the prox in a metric from `coarsen`.
        facts: the convexity, and whether the parameters are valid.
    """

    psi: Traced
    plain: Traced
    measured: Traced
    coarse: Traced
    facts: Traced
    data: list[Any]
    step_shapes: Any = static()
    nonconvex_part: str | None = static()
    is_separable: bool = static()

    @staticmethod
    def of(problem: Problem, x: PyTree, compare: bool) -> "_TracedPenalty":
        parts = Parts(problem.penalty)

        def trace(method: Callable[..., Any], *example: PyTree) -> Traced:
            def function(*args: Any) -> Any:
                return method(parts.rebuild(args[-1]), *args[:-1])

            return Traced.of(function, *example, parts.arrays, compare=compare)

        def prox(penalty: Penalty, v: PyTree, step: PyTree) -> PyTree:
            return shaped_like(v, penalty.prox(v, step))

        step, diagonal = _step_type(problem.metric, x), _step_type(Metric(1.0), x)
        psi = trace(lambda penalty, x: problem.replace(penalty=penalty).psi(x), x)
        plain = trace(prox, x, step)
        coarse = trace(lambda penalty, diagonal: penalty.coarsen(diagonal), diagonal)
        other = jax.eval_shape(lambda *args: coarse(*args), diagonal, parts.arrays)
        measured = plain if _shapes(other) == _shapes(step) else trace(prox, x, other)
        facts = trace(lambda penalty: (penalty.convexity, penalty.is_valid()))
        fixed = _shapes(step), problem.penalty.nonconvex, bool(problem.penalty.separable)
        return _TracedPenalty(psi, plain, measured, coarse, facts, parts.arrays, *fixed)

    def value(self, x: PyTree) -> Array:
        return self.psi(x, self.data)

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        prox = self.plain if _shapes(step) == self.step_shapes else self.measured
        return prox(*control.vary_like((v, step)), self.data)

    def coarsen(self, diagonal: PyTree) -> PyTree:
        return self.coarse(diagonal, self.data)

    @property
    def convexity(self) -> Scalar:
        return self.facts(self.data)[0]

    @property
    def separable(self) -> bool:
        return self.is_separable

    @property
    def nonconvex(self) -> str | None:
        return self.nonconvex_part

    def is_valid(self) -> Array:
        return self.facts(self.data)[1]
