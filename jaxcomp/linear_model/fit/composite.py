"""A linear model as f + Ψ, which gives `glm` its derivatives, and its way to `minimize`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core.penalty import Composed, Penalty, Sum, Zero
from jaxcomp.core.problem import Problem
from jaxcomp.core.solution import Solution
from jaxcomp.linear_model.families import Family
from jaxcomp.linear_model.fit.arguments import GLMRequest
from jaxcomp.linear_model.fit.design import Design
from jaxcomp.linear_model.model.convert import flatten
from jaxcomp.linear_model.solution import GLMSolution
from jaxcomp.operators.weighted import each_output
from jaxcomp.prox import sums
from jaxcomp.prox.blocks import PerLeaf


def as_problem(design: Design, family: Family, penalty: Penalty) -> Problem:
    """The fit as f + Ψ, in the coefficients and the centred problem's intercept."""
    return Problem(_loss_and_residual, _of_pair(penalty), args=(design, family), has_aux=True)


def reported(
    request: GLMRequest, design: Design, found: Solution, r: Array, gap: Array
) -> GLMSolution:
    """The solution for the data as given, from one for `as_problem` with the dual point `r`."""
    x, inner = found.x
    intercept = design.intercept(x, inner)
    if request.family.is_coupled:
        intercept -= jnp.mean(intercept)
    return GLMSolution(
        **vars(found.replace(x=design.in_own_units(x), aux=None)),
        intercept=intercept,
        dual=r.T.reshape(-1, *x.shape[1:]),
        gap=gap,
    )


def _loss_and_residual(
    params: tuple[Array, Array | None], design: Design, family: Family
) -> tuple[Array, Array]:
    """The loss at the coefficients and the centred problem's intercept, and minus its slope."""
    z = each_output(design.A.forward, flatten(params[0]), len(design.y))
    z = z if params[1] is None else z + params[1][:, None]
    z = z if design.offset is None else z + design.offset
    loss, slope = jax.value_and_grad(family.mean)(z, design.y, design.shares)
    return loss, -slope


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
