"""From checked arguments to a differentiable solution, for one lam or along a path."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomp.core import control, inputs, tree
from jaxcomp.core.driver import Options
from jaxcomp.core.solution import Solution
from jaxcomp.implicit.linear import LinearSolver
from jaxcomp.implicit.rule import frozen
from jaxcomp.linear_model import by_method, derivative, engine, placement, policy
from jaxcomp.linear_model.arguments import Arguments
from jaxcomp.linear_model.batching import rule
from jaxcomp.linear_model.batching.task import Task
from jaxcomp.linear_model.problem import Certificate, Iterate, Lasso
from jaxcomp.linear_model.solution import LassoPath, LassoSolution


def single(
    given: Arguments,
    lam: Array,
    chosen: by_method.MethodOptions | None,
    options: Options,
    solver: LinearSolver | None,
) -> LassoSolution:
    """The body of `lasso`."""
    if placement.is_explicit(given, lam):
        return placement.automatically(single, given, lam, chosen, options, solver)
    lasso = _assemble(given, lam)
    fixed, given, chosen = frozen((lasso, given, chosen))
    valid = inputs.satisfied(given.requirements(fixed.lam)) & fixed.A.is_valid()
    start = _start(fixed, given.x0)
    if chosen is None:
        result = rule.solve(_task(fixed, given, start, valid, options))
        return _finish(lasso, result.solution, result.r, result.certificate, solver, given.batching)
    tol = jnp.asarray(given.tol, fixed.l2.dtype)
    solution, extras = by_method.solve(fixed, start.point(fixed).x, chosen, tol, options, valid)
    point = fixed.at(solution.x)
    solution = solution.replace(counts=solution.counts.plus(f=1, grad=1))
    return _finish(lasso, solution, point.r, fixed.certify(point), solver, given.batching).replace(
        **extras
    )


def path(
    given: Arguments,
    lams: Array | None,
    fractions: Array | None,
    options: Options,
    solver: LinearSolver | None,
) -> LassoPath:
    """The body of `lasso_path`, on `lams` or else on `fractions` of lam_max."""
    if placement.is_explicit(given, lams):
        return placement.automatically(path, given, lams, fractions, options, solver)
    lasso = _assemble(given, jnp.zeros(()))
    fixed, given = frozen((lasso, given))
    fixed = fixed.replace(A=fixed.A.for_many_solves())
    start = _start(fixed, given.x0)
    start = start.replace(warm=start.point(fixed))
    if lams is None:
        lams = jnp.max(lasso.pull(lasso.A.adjoint(lasso.b)), initial=0) * jnp.asarray(
            fractions, fixed.l2.dtype
        )
    lams = lams.astype(fixed.l2.dtype)
    linear = fixed.A.is_valid()

    def one_point(start: engine.Start, lam: Array) -> tuple[engine.Start, Any]:
        valid = inputs.satisfied(given.requirements(lam)) & linear
        problem = fixed.replace(lam=lam)
        last = start.point(fixed)
        if lam.ndim:  # A column that was free at the last point may be barred at this one.
            barred = jnp.any(jnp.isinf(lam) & (last.x != 0))
            start = control.when(barred, lambda: _start(problem, last.x), start)
        result = rule.solve(_task(problem, given, start, valid, options))
        assert result.c is not None
        point = Iterate(result.solution.x, result.r, result.c)
        point = tree.where(valid & tree.all_finite(point), point, last)
        following = control.vary_like(start.replace(warm=point, mode=result.mode), start)
        return following, (result.solution, result.r, result.certificate)

    _, found = lax.scan(one_point, control.vary_like(start, fixed, lams), frozen(lams))

    def finish(lam: Array, solution: Solution, r: Array, proof: Certificate) -> LassoSolution:
        return _finish(lasso.replace(lam=lam), solution, r, proof, solver, given.batching)

    return LassoPath(**vars(jax.vmap(finish)(lams, *found)), lams=lams)


def _assemble(given: Arguments, lam: Array) -> Lasso:
    real = jnp.finfo(given.dtype).dtype
    A = control.opaque(given.A).astype(given.dtype).prepared()
    norms = jnp.sqrt(frozen(A).squared_norms())
    b, l2 = given.b.astype(given.dtype), jnp.asarray(given.l2).astype(real)
    return Lasso(A, b, lam.astype(real), l2, norms, given.positive)


def _start(lasso: Lasso, x0: Array | None) -> engine.Start:
    target, point = lasso.A.adjoint(lasso.b), None
    if x0 is not None:
        x = x0.astype(target.dtype)
        # Multiplying keeps a NaN, which must be reported rather than dropped.
        allowed = (lasso.norms > 0) & jnp.isfinite(lasso.lam)
        point = lasso.at(x * (allowed & (x > 0) if lasso.positive else allowed).astype(x.dtype))
    return engine.Start(point, target, policy.first_mode(lasso))


def _task(
    lasso: Lasso, given: Arguments, start: engine.Start, valid: Array, options: Options
) -> Task:
    goal = jnp.asarray(given.tol, lasso.l2.dtype) * tree.inner(lasso.b, lasso.b) / 2
    return control.vary_like(Task(lasso, start, goal, valid, options, given.batching))


def _finish(
    lasso: Lasso,
    solution: Solution,
    r: Array,
    certificate: Certificate,
    solver: LinearSolver | None,
    batching: str | None,
) -> LassoSolution:
    found = (solution.x, r, certificate.value)
    x, r, value = derivative.differentiable(lasso, found, solution.status, solver, batching)
    return LassoSolution(
        **vars(solution.replace(x=x, value=value)),
        dual=tree.scale(certificate.shrink, r),
        gap=certificate.gap,
        averaged_dual=None,
        infeasibility=None,
    )
