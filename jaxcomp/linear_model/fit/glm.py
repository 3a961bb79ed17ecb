"""The bodies of `glm`, `glm_path` and `glm_cv`, for the models that the engine takes."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomp.core import control, inputs, tree
from jaxcomp.core.penalty import Penalty
from jaxcomp.core.solution import Status
from jaxcomp.core.struct import Struct
from jaxcomp.implicit import fixed_point
from jaxcomp.implicit.rule import frozen
from jaxcomp.linear_model.batching.task import Result
from jaxcomp.linear_model.families import LeastSquares
from jaxcomp.linear_model.fit import placement, scales
from jaxcomp.linear_model.fit.arguments import GLMRequest
from jaxcomp.linear_model.fit.composite import as_problem, reported
from jaxcomp.linear_model.fit.design import Design
from jaxcomp.linear_model.fit.solve import Fitting
from jaxcomp.linear_model.model.base import Model
from jaxcomp.linear_model.model.convert import as_blocks, unflatten
from jaxcomp.linear_model.model.penalty import BlockPenalty
from jaxcomp.linear_model.solution import GLMPath, GLMSolution


def single(request: GLMRequest) -> GLMSolution:
    """The body of `glm`."""
    if placement.is_explicit(request):
        return placement.automatically(single, request)
    prepared = _Prepared.of(request)
    return prepared.finish(request.penalty, prepared.fitting.single())


def path(request: GLMRequest, factors: Array | None, fractions: Array | None) -> GLMPath:
    """The body of `glm_path`, on `factors` or else on `fractions` of the largest useful one."""
    if placement.is_explicit(request, factors):
        return placement.automatically(path, request, factors, fractions)
    prepared = _Prepared.of(request)
    fitting = prepared.fitting
    if factors is None:
        assert fractions is not None
        factors = prepared.largest_scale() * fractions
    factors = factors.astype(request.data.dtype)

    def penalty_at(factor: Array) -> tuple[BlockPenalty, Array]:
        valid = inputs.satisfied([inputs.positive("scales", factor)])
        return fitting.model.penalty.times(factor), valid

    def finish(factor: Array, result: Result) -> GLMSolution:
        return prepared.finish(scales.scaled(request.penalty, factor), result)

    found = fitting.path(penalty_at, frozen(factors))
    return GLMPath(**vars(jax.vmap(finish)(factors, found)), scales=factors)


def paths(
    request: GLMRequest, weights: Array, factors: Array | None, fractions: Array | None
) -> GLMPath:
    """A `path` for each row of `weights`. Default factors are those of the `request` itself."""
    if placement.is_explicit(request, weights, factors):
        return placement.automatically(paths, request, weights, factors, fractions)
    if factors is None:
        assert fractions is not None
        factors = _Prepared.of(request).largest_scale() * fractions
    members = weights, jnp.broadcast_to(factors, (len(weights), factors.shape[-1]))

    def fit(may_copy: bool, member: tuple[Array, Array]) -> GLMPath:
        weights, factors = member
        data = request.data.weighted(weights, may_copy)
        return path(request.replace(data=data), factors, None)

    def in_turn() -> GLMPath:
        return lax.map(functools.partial(fit, True), members)

    def together() -> GLMPath:
        return jax.vmap(functools.partial(fit, False))(members)

    if request.settings.batching == "wide":
        return together()
    if request.settings.batching == "sequential" or request.settings.options.lean:
        return in_turn()
    return control.on_platform(in_turn, together)


def _model(request: GLMRequest, design: Design) -> Model:
    """Least squares is the lasso's model, which sums over rows that carry their own weights."""
    data, family = request.data, request.family
    penalty = as_blocks(request.penalty, data.shape, data.dtype)
    is_lasso = isinstance(family, LeastSquares) and data.outputs == 1
    is_lasso &= penalty.is_convex and penalty.box is None
    if is_lasso and (data.sample_weight is None or data.absorbs_weights):
        return design.least_squares(penalty.times(len(data.y)))
    if data.sample_weight is not None:  # A column of weighted norm zero would fit mere rounding.
        penalty = penalty.barred(~(design.norms > 0))
    return design.generalised(penalty, family)


class _Prepared(Struct):
    """What all solves on the same data share. Only `request` and `design` carry derivatives."""

    request: GLMRequest
    design: Design
    fitting: Fitting

    @staticmethod
    def of(request: GLMRequest) -> "_Prepared":
        design = Design.of(request.data, request.family.is_residual)
        given, fixed = frozen((request, design))
        may_be_free = request.has_free is not False
        settings = given.settings.replace(x0=fixed.standardised(given.settings.x0))
        fitting = Fitting.of(_model(given, fixed), settings, given.is_valid(), may_be_free)
        return _Prepared(request, design, fitting)

    def finish(self, penalty: Penalty, result: Result) -> GLMSolution:
        """The solution, with its derivatives."""
        found, proof, mean = result.solution, result.certificate, self._mean
        history = found.history and found.history.replace(
            value=mean(found.history.value), residual=mean(found.history.residual)
        )
        x, value, r = self._differentiable(penalty, found.x, result, found.value, found.status)
        found = found.replace(x=x, value=value, residual=mean(proof.gap), history=history)
        gap = jnp.full_like(proof.gap, jnp.inf) if penalty.nonconvex else found.residual
        return reported(self.request, self.design, found, tree.scale(proof.shrink, r), gap)

    def largest_scale(self) -> Array:
        """The least multiple of the penalty at which only free coefficients are not zero."""
        model, data = self.fitting.model, self.request.data
        point, free = self.fitting.null.point(model), model.free()
        blocks = as_blocks(self.request.penalty, data.shape, data.dtype)
        penalty = scales.barred(blocks, free & (point.x != 0), data.shape)
        value = model.value(point)
        status = jnp.where(jnp.isnan(value), Status.NON_FINITE.value, Status.CONVERGED.value)
        r = self._differentiable(penalty, point.x, point, value, status)[2]
        c = self.design.correlations(r)
        return scales.largest(blocks, free, c)

    def _mean(self, amount: Array) -> Array:
        """In the units of the mean loss."""
        return amount / len(self.request.data.y) if self.fitting.model.is_quadratic else amount

    def _differentiable(
        self, penalty: Penalty, x: Array, at: Any, value: Array, status: Array
    ) -> tuple[Any, Array, Array]:
        """The parameters, φ and the residual, from the engine's x, iterate or result, and φ."""
        data, design, model = self.request.data, self.design, self.fitting.model
        if model.is_quadratic:
            intercept, r = jnp.zeros(1, data.dtype), design.balanced(at.r)[None]
        else:
            intercept, r = at.fit.intercept[:, 0], at.r
        params = unflatten(x, data.shape), intercept if data.intercept else None
        # The mean curvature of each output, which only preconditions the derivative's system.
        bends = self._mean(jnp.sum(model.hessian(self.fitting.null.point(model)).weights, axis=1))
        bends = jnp.where(bends > 0, bends, 1)
        squares = frozen(design.norms).reshape(len(bends), -1) ** 2
        squares = bends[:, None] * jnp.where(squares > 0, squares, 1)
        diagonal = unflatten(squares, data.shape), bends if data.intercept else None
        problem = as_problem(design, self.request.family, penalty)
        known = self._mean(value), self._mean(r)
        return fixed_point.differentiable(problem, params, status, None, diagonal, known)
