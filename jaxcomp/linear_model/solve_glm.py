"""From checked data to a differentiable solution by the engine, for one penalty or along a path."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomp.core import control, inputs, tree
from jaxcomp.core.driver import Options
from jaxcomp.core.penalty import Composed, Penalty, Sum, Zero
from jaxcomp.core.problem import Problem
from jaxcomp.core.solution import Solution, Status
from jaxcomp.core.stopping import first_status
from jaxcomp.core.struct import Struct, static
from jaxcomp.core.tree import Scalar
from jaxcomp.implicit import fixed_point
from jaxcomp.implicit.rule import frozen
from jaxcomp.linear_model import block_penalty, engine, placement, policy
from jaxcomp.linear_model.batching import rule
from jaxcomp.linear_model.batching.task import Result, Task
from jaxcomp.linear_model.block_penalty import BlockPenalty, flatten, unflatten
from jaxcomp.linear_model.data import Data, Design, loss_and_residual
from jaxcomp.linear_model.families import Family
from jaxcomp.linear_model.folded import FoldedModel
from jaxcomp.linear_model.generalised import Generalised
from jaxcomp.linear_model.model import Iterate
from jaxcomp.linear_model.null_fit import NullFit, fitted_coefficients, is_receding
from jaxcomp.linear_model.polish import polished
from jaxcomp.linear_model.solution import GLMPath, GLMSolution
from jaxcomp.prox import sums
from jaxcomp.prox.blocks import PerLeaf
from jaxcomp.prox.separable import L1
from jaxcomp.staging import lean


class Request(Struct):
    """All that `glm` was given. `blocks` is the same penalty in the engine's form."""

    data: Data
    family: Family
    penalty: Penalty
    blocks: BlockPenalty | None
    x0: Array | None
    tol: Scalar
    options: Options
    batching: str | None = static()

    @property
    def has_gap(self) -> bool:
        """Whether the engine can take this loss and penalty."""
        return self.blocks is not None and self.family.has_gap

    def is_valid(self) -> Array:
        """Whether the arguments meet their requirements."""
        own = [*self.data.requirements(self.family), inputs.finite_non_negative("tol", self.tol)]
        parts = self.family.is_valid(), self.penalty.is_valid(), self.data.A.is_valid()
        return tree.all_true([inputs.satisfied(own), parts])


def as_problem(design: Design, family: Family, penalty: Penalty) -> Problem:
    """The fit as f + Ψ, in the coefficients and the centred problem's intercept."""
    return Problem(loss_and_residual, _of_pair(penalty), args=(design, family), has_aux=True)


def _of_pair(penalty: Penalty) -> Penalty:
    if not isinstance(penalty, Sum):
        return PerLeaf((penalty, Zero()))

    def lifted(term: Composed) -> Composed:
        if term is penalty.terms[0] and term.function is None:
            return term.replace(penalty=_of_pair(term.penalty))
        return sums.as_term(sums.composed(term if term.function else term.penalty, _first))

    return Sum(tuple(map(lifted, penalty.terms)))


def _first(pair: tuple[Array, Any]) -> Array:
    return pair[0]


def barred(free: Array, shape: tuple[int, ...]) -> Penalty:
    """The penalty that leaves the `free` coefficients alone, and keeps the others at zero."""
    return L1(unflatten(jnp.where(free, 0.0, jnp.inf), shape))


def reported(
    request: Request, design: Design, found: Solution, r: Array, gap: Array
) -> GLMSolution:
    """The solution for the data as given, from one for `as_problem` with the dual point `r`."""
    x, inner = found.x
    return GLMSolution(
        **vars(found.replace(x=x, aux=None)),
        intercept=design.intercept(x, inner, request.family),
        dual=r.T.reshape(-1, *x.shape[1:]),
        gap=gap,
    )


def single(request: Request) -> GLMSolution:
    """The body of `glm`."""
    if placement.is_explicit(request):
        return placement.automatically(single, request.data.A, request.data.y, request)
    fit = _Fit.of(request)
    return fit.finish(request.penalty, fit.solve(rule.solve, fit.model, fit.start())[0])


def path(request: Request, scales: Array | None, fractions: Array | None) -> GLMPath:
    """The body of `glm_path`, on `scales` or else on `fractions` of the largest useful one."""
    if placement.is_explicit(request, scales):
        data = request.data
        return placement.automatically(path, data.A, data.y, request, scales, fractions)
    fit = _Fit.of(request)
    if scales is None:
        assert fractions is not None
        scales = fit.largest_scale() * fractions
    scales = scales.astype(fit.model.dtype)

    first = control.vary_like(fit.start(), fit.model, scales)

    def one_point(
        solve: rule.Solve, model: Generalised, start: engine.Start, scale: Array
    ) -> tuple[engine.Start, Result]:
        valid = inputs.satisfied([inputs.positive("scales", scale)])
        result, end = fit.solve(solve, block_penalty.times(model, scale), start, valid)
        assert end.c is not None
        point = Iterate(end.solution.x, end.r, end.c, end.fit)
        point = tree.where(valid & tree.all_finite(point), point, start.warm)
        mode = result.mode if model.is_convex else start.mode
        following = control.vary_like(start.replace(warm=point, mode=mode), start)
        fitted = result.fit.replace(scores=None, excess=None, bend=None)
        return following, result.replace(c=None, fit=fitted)

    def in_turn(solve: rule.Solve) -> Result:
        model = fit.model.replace(A=fit.model.A.for_many_solves())
        return lax.scan(functools.partial(one_point, solve, model), first, frozen(scales))[1]

    def at_once(solve: rule.Solve) -> Result:
        return jax.vmap(lambda scale: one_point(solve, fit.model, first, scale)[1])(frozen(scales))

    found = rule.along_path(in_turn, at_once, fit.model, request.options, request.batching)

    def finish(scale: Array, result: Result) -> GLMSolution:
        return fit.finish(block_penalty.scaled(request.penalty, scale), result)

    return GLMPath(**vars(jax.vmap(finish)(scales, found)), scales=scales)


class _Fit(Struct):
    """What all solves on the same data share. Only `request` and `design` carry derivatives."""

    request: Request
    design: Design
    model: Generalised
    null: NullFit
    valid: Array

    @staticmethod
    def of(request: Request) -> "_Fit":
        design = Design.of(request.data, request.family.is_residual)
        given, fixed = frozen((request, design))
        assert given.blocks is not None
        penalty = given.blocks.on(fixed.A, fixed.norms, given.data.shape)
        if given.data.sample_weight is not None:  # Such a column is rounding where it has weight.
            penalty = penalty.replace(lam=jnp.where(fixed.norms > 0, penalty.lam, jnp.inf))
        model = Generalised(
            **vars(penalty),
            family=given.family,
            y=fixed.y,
            shares=fixed.shares,
            offset=fixed.offset,
            null=jnp.ones((), fixed.y.dtype),
            small=jnp.zeros((), fixed.y.dtype),
            has_intercept=given.data.intercept,
        )
        if (folded := given.blocks.folded) is not None:
            gamma = folded.parameters(jnp.zeros(given.data.shape, model.dtype))[1]
            gamma = flatten(jnp.broadcast_to(gamma, given.data.shape)) if gamma.ndim else gamma
            model = FoldedModel(**vars(model), kind=type(folded), gamma=gamma)
        null = NullFit.of(model, given.options.lean)
        return _Fit(request, design, model.replace(null=null.constant), null, given.is_valid())

    def start(self) -> engine.Start:
        """The caller's start, unless the null fit is better."""
        model, point = self.model, self.null.point
        if self.request.x0 is not None:
            x = flatten(frozen(self.request.x0).astype(model.dtype))
            # Multiplying keeps a NaN, which must be reported rather than dropped.
            allowed = (model.norms > 0) & jnp.isfinite(model.penalty(jnp.ones_like(x)))
            x = x * (allowed & (x > 0) if model.positive else allowed).astype(x.dtype)
            warm = model.at(x, model.scores(x), point.fit.intercept)
            value = model.value(warm)
            point = tree.where((value <= self.null.loss) | ~tree.all_finite(x), warm, point)
        return engine.Start(point, self.null.point.c, policy.first_mode(model))

    def solve(
        self, solve: rule.Solve, model: Generalised, start: engine.Start, valid: Any = True
    ) -> tuple[Result, Result]:
        """What to report, and where the engine stopped."""
        given, null, valid = frozen(self.request), self.null, self.valid & valid
        tol = jnp.asarray(given.tol, model.dtype)
        goal = tol * jnp.maximum(null.loss, policy.LEAST_UNEXPLAINED * null.constant)
        if not given.family.is_residual:
            model = model.replace(small=jnp.sqrt(tol) * null.loss)
        task = Task(model, start, goal, valid & ~null.recedes, given.options, given.batching)
        result = solve(control.vary_like(task))
        stalled = result.solution.status == Status.STALLED.value
        r, proof, incomplete = result.r, result.certificate, jnp.asarray(False)
        recedes = null.recedes
        if not model.is_convex and model.family.may_recede:  # Its penalty is bounded.
            end = null.point.replace(x=result.solution.x, fit=result.fit)
            recedes |= is_receding(model, null.point, end)
        if given.options.lean:
            incomplete = stalled | jnp.any(fitted_coefficients(model))
        elif model.is_convex:
            x, plain = result.solution.x, (r, proof)
            refined = control.when(stalled, lambda: polished(model, x, plain[0], result.fit), plain)
            r, proof = tree.where(refined[1].gap < proof.gap, refined, plain)
        found = result.solution.replace(residual=proof.gap)
        # If the free columns are the whole solution, no other is at stake in what they explain.
        will_do = (found.residual <= tol * null.constant) & ~jnp.any(model.penalty(found.x) > 0)
        status = first_status(
            (valid & incomplete, lean.INCOMPLETE),
            (valid & recedes, Status.NO_MINIMUM),
            (stalled & (will_do | (proof.gap <= goal)), Status.CONVERGED),
            (True, found.status),
        )
        least = jnp.sum(model.shares * model.family.least(model.y))
        history = found.history and found.history.replace(value=found.history.value + least)
        found = found.replace(status=status, value=found.value + least, history=history)
        return result.replace(solution=found, r=r, certificate=proof), result

    def finish(self, penalty: Penalty, result: Result) -> GLMSolution:
        """The solution, with its derivatives."""
        found, proof = result.solution, result.certificate
        x, value, r = self._differentiable(penalty, found.x, result, found.value, found.status)
        dual = tree.scale(proof.shrink, r)
        gap = jnp.full_like(proof.gap, jnp.inf) if penalty.nonconvex else proof.gap
        return reported(self.request, self.design, found.replace(x=x, value=value), dual, gap)

    def largest_scale(self) -> Array:
        """The least multiple of the penalty at which only free coefficients are not zero."""
        request, design, point = self.request, self.design, self.null.point
        assert request.blocks is not None
        shape, free = request.data.shape, block_penalty.free_coefficients(self.model)
        penalty = barred(free & (point.x != 0), shape)
        r = self._differentiable(penalty, point.x, point, self.null.loss, jnp.int32(0))[2]
        c = self.model.replace(A=design.A).correlations(r)
        return block_penalty.largest_scale(request.blocks.on(design.A, design.norms, shape), c)

    def _differentiable(
        self, penalty: Penalty, x: Array, at: Iterate | Result, value: Array, status: Array
    ) -> tuple[Any, Array, Array]:
        data, design = self.request.data, self.design
        params = unflatten(x, data.shape), at.fit.intercept[:, 0] if data.intercept else None
        problem = as_problem(design, self.request.family, penalty)
        # The mean curvature of each output, which only preconditions the derivative's system.
        bends = jnp.sum(self.null.point.fit.bend, axis=1)
        bends = jnp.where(bends > 0, bends, 1)
        squares = frozen(design.norms).reshape(len(bends), -1) ** 2
        squares = bends[:, None] * jnp.where(squares > 0, squares, 1)
        diagonal = unflatten(squares, data.shape), bends if data.intercept else None
        return fixed_point.differentiable(problem, params, status, None, diagonal, (value, at.r))
