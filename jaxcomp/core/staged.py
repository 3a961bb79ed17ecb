"""A `Problem` that closes over nothing, and its compiled solver."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxcomp.core import control, staging
from jaxcomp.core.metric import Metric
from jaxcomp.core.penalty import Penalty
from jaxcomp.core.problem import Problem, shaped_like
from jaxcomp.core.staging import Parts, Traced
from jaxcomp.core.struct import static
from jaxcomp.core.tree import PyTree, Scalar


def _call(x: PyTree, traced: Traced, data: list[Any]) -> Any:
    return traced(x, data)


def _shapes(x: PyTree) -> tuple[tuple[int, ...], ...]:
    return tuple(leaf.shape for leaf in jax.tree.leaves(x))


def _step_type(metric: Metric, x: PyTree) -> PyTree:
    return jax.eval_shape(lambda B, x: control.vary_like(B.step(1.0, x), x), metric, x)


class _TracedPenalty(Penalty):
    """A penalty reduced to traced functions of its parameters."""

    traced_value: Traced
    traced_prox: Traced
    traced_measured_prox: Traced
    traced_coarsen: Traced
    traced_facts: Traced
    data: list[Any]
    step_shapes: Any = static()

    def value(self, x: PyTree) -> Array:
        return self.traced_value(x, self.data)

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        prox = self.traced_prox if _shapes(step) == self.step_shapes else self.traced_measured_prox
        return prox(*control.vary_like((v, step)), self.data)

    def coarsen(self, diagonal: PyTree) -> PyTree:
        return self.traced_coarsen(diagonal, self.data)

    @property
    def convexity(self) -> Scalar:
        return self.traced_facts(self.data)[0]

    def is_valid(self) -> Array:
        return self.traced_facts(self.data)[1]


def _trace(problem: Problem, x: PyTree, smooth: Parts, penalty: Parts) -> list[Traced]:
    def f(x: PyTree, data: list[Any]) -> Any:
        function, args = smooth.rebuild(data)
        return problem.replace(f=function, args=args).smooth_with_aux(x)

    def value(x: PyTree, data: list[Any]) -> Array:
        return problem.replace(penalty=penalty.rebuild(data)).psi(x)

    def prox(v: PyTree, step: PyTree, data: list[Any]) -> PyTree:
        return shaped_like(v, penalty.rebuild(data).prox(v, step))

    def facts(data: list[Any]) -> tuple[Scalar, Array]:
        return penalty.rebuild(data).convexity, penalty.rebuild(data).is_valid()

    def coarsen(diagonal: PyTree, data: list[Any]) -> PyTree:
        return penalty.rebuild(data).coarsen(diagonal)

    diagonal = _step_type(Metric(1.0), x)
    step, measured = (
        _step_type(problem.metric, x),
        jax.eval_shape(coarsen, diagonal, penalty.arrays),
    )
    return [
        Traced.of(f, x, smooth.arrays),
        Traced.of(value, x, penalty.arrays),
        Traced.of(prox, x, step, penalty.arrays),
        Traced.of(prox, x, measured, penalty.arrays),
        Traced.of(coarsen, diagonal, penalty.arrays),
        Traced.of(facts, penalty.arrays),
    ]


def run(solver: Callable[..., Any], problem: Problem, x0: PyTree, *rest: Any) -> Any:
    """`solver(problem, x0, *rest)` under `jit`, with everything that varies among its leaves."""
    smooth = Parts((problem.f, problem.args))
    penalty = Parts(problem.penalty)
    x0, smooth.arrays, penalty.arrays = control.on_mesh((x0, smooth.arrays, penalty.arrays))
    program = staging.program(
        lambda: _trace(problem, x0, smooth, penalty),
        [smooth, penalty, Parts((x0, problem.metric))],
        (problem.has_aux, problem.precision),
    )
    f, value, prox, measured, coarsen, facts = program.traced
    # Inside `shard_map`, JAX would sum over devices the gradient at an x0 that they all share.
    axes = control.varying_axes([traced.jaxpr.outvars[0].aval for traced in (f, value, prox)])
    if axes - control.varying_axes(x0):
        function, args = smooth.rebuild(control.vary_over(smooth.arrays, axes))
        own = penalty.rebuild(control.vary_over(penalty.arrays, axes))
        problem = problem.replace(f=function, args=args, penalty=own)
        return run(solver, problem, control.vary_over(x0, axes), *rest)
    shapes = ((),) if problem.metric.diagonal is None else _shapes(x0)
    explicit = problem.replace(
        f=_call,
        args=(f, smooth.arrays),
        penalty=_TracedPenalty(value, prox, measured, coarsen, facts, penalty.arrays, shapes),
        has_aux=True,
        precision=None,
    )
    return program.jit(solver)(explicit, x0, *rest)
