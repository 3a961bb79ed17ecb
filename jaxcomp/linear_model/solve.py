"""From checked arguments to a differentiable solution, for one lam or along a path."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomp.core import control, inputs, tree
from jaxcomp.core.driver import Options
from jaxcomp.core.solution import Solution
from jaxcomp.core.struct import Struct
from jaxcomp.implicit.linear import LinearSolver
from jaxcomp.implicit.rule import frozen
from jaxcomp.linear_model import by_method, derivative, engine, placement, policy
from jaxcomp.linear_model.arguments import Arguments
from jaxcomp.linear_model.batching import rule
from jaxcomp.linear_model.batching.task import Task
from jaxcomp.linear_model.free_columns import Baseline
from jaxcomp.linear_model.model import Certificate, Iterate
from jaxcomp.linear_model.problem import Lasso
from jaxcomp.linear_model.solution import LassoPath, LassoSolution
from jaxcomp.operators.centred import centre, centre_array


def single(
    given: Arguments,
    lam: Array,
    chosen: by_method.MethodOptions | None,
    options: Options,
    solver: LinearSolver | None,
) -> LassoSolution:
    """The body of `lasso`."""
    if placement.is_explicit(given, lam):
        return placement.automatically(
            single, given.A, given.b, given, lam, chosen, options, solver
        )
    lasso, means = _assemble(given, lam)
    fixed, given, chosen = frozen((lasso, given, chosen))
    valid = inputs.satisfied(given.requirements(fixed.lam)) & fixed.A.is_valid()
    tol = jnp.asarray(given.tol, fixed.l2.dtype)
    baseline = Baseline.of(fixed, tol) if chosen is None or chosen.stops_on_gap else None
    x0, goal = given.x0, tol
    extras: dict[str, Array] = {}
    if baseline is not None:
        fixed, goal = fixed.replace(b=baseline.b), baseline.goal
        x0 = None if x0 is None else baseline.shifted(x0.astype(given.dtype))
    start = _start(fixed, x0)
    if chosen is None:
        result = rule.solve(_task(fixed, given, start, goal, valid, options))
        solution, r, proof = result.solution, result.r, result.certificate
    else:
        x0 = start.point(fixed).x
        solution, extras = by_method.solve(fixed, x0, chosen, tol, goal, options, valid)
        point = fixed.at(solution.x)
        solution = solution.replace(counts=solution.counts.plus(f=1, grad=1))
        r, proof = point.r, fixed.certify(point)
    if baseline is not None:
        solution, proof = baseline.restore(solution, proof)
    return _finish(lasso, means, solution, r, proof, solver, given.batching).replace(**extras)


def path(
    given: Arguments,
    lams: Array | None,
    fractions: Array | None,
    options: Options,
    solver: LinearSolver | None,
) -> LassoPath:
    """The body of `lasso_path`, on `lams` or else on `fractions` of lam_max."""
    if placement.is_explicit(given, lams):
        return placement.automatically(
            path, given.A, given.b, given, lams, fractions, options, solver
        )
    lasso, means = _assemble(given, jnp.zeros(()))
    fixed, given = frozen((lasso, given))
    if lams is None:
        lams = jnp.max(lasso.pull(lasso.A.adjoint(lasso.b)), initial=0) * jnp.asarray(
            fractions, fixed.l2.dtype
        )
    lams = lams.astype(fixed.l2.dtype)
    weights = lams, jnp.broadcast_to(lasso.l2, len(lams))
    linear, tol = fixed.A.is_valid(), jnp.asarray(given.tol, fixed.l2.dtype)

    def posed(lasso: Lasso, lam: Array, l2: Array) -> tuple[Lasso, Baseline, Array]:
        valid = inputs.satisfied(given.replace(l2=l2).requirements(lam)) & linear
        baseline = Baseline.of(lasso.replace(lam=lam, l2=l2), tol)
        return lasso.replace(lam=lam, l2=l2, b=baseline.b), baseline, valid

    def at_once(solve: rule.Solve) -> Any:
        def one_point(lam: Array, l2: Array) -> Any:
            problem, baseline, valid = posed(fixed, lam, l2)
            x0 = None if given.x0 is None else baseline.shifted(given.x0.astype(given.dtype))
            start = _start(problem, x0)
            result = solve(_task(problem, given, start, baseline.goal, valid, options))
            return *baseline.restore(result.solution, result.certificate), result.r

        return jax.vmap(one_point)(*frozen(weights))

    def in_turn(solve: rule.Solve) -> Any:
        shared = fixed.replace(A=fixed.A.for_many_solves())

        def one_point(start: engine.Start, at: tuple[Array, Array]) -> tuple[engine.Start, Any]:
            problem, baseline, valid = posed(shared, *at)
            last, here = start.point(shared), start
            if baseline.shift is not None:
                # A column that was free at the last point may be barred at this one.
                stale = jnp.any((jnp.isinf(problem.lam) & (last.x != 0)) | (baseline.shift != 0))
                here = control.when(stale, lambda: _start(problem, baseline.shifted(last.x)), start)
            result = solve(_task(problem, given, here, baseline.goal, valid, options))
            solution, proof = baseline.restore(result.solution, result.certificate)
            assert result.c is not None
            point = Iterate(solution.x, result.r, result.c)
            point = tree.where(valid & tree.all_finite(point), point, last)
            following = control.vary_like(start.replace(warm=point, mode=result.mode), start)
            return following, (solution, proof, result.r)

        start = _start(shared, given.x0)
        start = control.vary_like(start.replace(warm=start.point(shared)), shared, lams)
        return lax.scan(one_point, start, frozen(weights))[1]

    found = rule.along_path(in_turn, at_once, fixed, options, given.batching)

    def finish(lam: Array, l2: Array, *found: Any) -> LassoSolution:
        solution, proof, r = found
        problem = lasso.replace(lam=lam, l2=l2)
        return _finish(problem, means, solution, r, proof, solver, given.batching)

    return LassoPath(**vars(jax.vmap(finish)(*weights, *found)), lams=lams)


class _Means(Struct):
    """What centring took from A's columns and from b."""

    columns: Array
    b: Array

    def intercept(self, x: Array) -> Array:
        """The best one for `x`. In reverse mode, a failed solve's NaNs stay out of shared data."""
        columns, finite = (jnp.where(jnp.isfinite(v), v, 0) for v in (self.columns, x))
        return self.b - jnp.sum(columns * finite + frozen(0 * self.columns * x))


def _assemble(given: Arguments, lam: Array) -> tuple[Lasso, _Means | None]:
    """The problem to solve. With an intercept that is the centred one, which has the same x."""
    real, means = jnp.finfo(given.dtype).dtype, None
    A, b = control.opaque(given.A).astype(given.dtype), given.b.astype(given.dtype)
    if given.intercept:
        (A, columns), (b, level) = centre(A, given.dtype), centre_array(control.opaque(b))
        means = _Means(columns, level)
    A = A.prepared()
    norms, l2 = jnp.sqrt(frozen(A).squared_norms()), jnp.asarray(given.l2).astype(real)
    return Lasso(A, lam.astype(real), l2, norms, given.positive, None, b), means


def _start(lasso: Lasso, x0: Array | None) -> engine.Start:
    target, point = lasso.A.adjoint(lasso.b), None
    if x0 is not None:
        x = x0.astype(target.dtype)
        # Multiplying keeps a NaN, which must be reported rather than dropped.
        allowed = (lasso.norms > 0) & jnp.isfinite(lasso.lam)
        point = lasso.at(x * (allowed & (x > 0) if lasso.positive else allowed).astype(x.dtype))
    return engine.Start(point, target, policy.first_mode(lasso))


def _task(
    lasso: Lasso, given: Arguments, start: engine.Start, goal: Array, valid: Array, options: Options
) -> Task:
    return control.vary_like(Task(lasso, start, goal, valid, options, given.batching))


def _finish(
    lasso: Lasso,
    means: _Means | None,
    solution: Solution,
    r: Array,
    certificate: Certificate,
    solver: LinearSolver | None,
    batching: str | None,
) -> LassoSolution:
    found = (solution.x, r, certificate.value)
    x, r, value = derivative.differentiable(lasso, found, solution.status, solver, batching)
    intercept = jnp.zeros_like(certificate.value, x.dtype)
    if means is not None:
        # A dual point must sum to zero, and r does so only to the rounding of b.
        intercept, r = means.intercept(x), r - jnp.mean(r)
    return LassoSolution(
        **vars(solution.replace(x=x, value=value)),
        dual=tree.scale(certificate.shrink, r),
        gap=certificate.gap,
        averaged_dual=None,
        infeasibility=None,
        intercept=intercept,
    )
