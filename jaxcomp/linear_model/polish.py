"""A better dual point than the residual, for a solve that rounding has stopped.

Rounding x moves the residual's correlations by more than a weak penalty can absorb. But any dual
point proves a bound, so the residual may take the Newton step that is too short for x to take.
"""

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import tree
from jaxcomp.linalg.least_squares import least_squares
from jaxcomp.linear_model.block_penalty import free_coefficients
from jaxcomp.linear_model.generalised import Fit, Generalised
from jaxcomp.linear_model.model import Certificate, Iterate
from jaxcomp.operators.weighted import Curvature, Weighted


def polished(model: Generalised, x: Array, r: Array, fit: Fit) -> tuple[Array, Certificate]:
    """The residual after that step from `x`, and its certificate, whose gap may be NaN."""
    point = Iterate(x, r, model.correlations(r), fit)
    curvature = Curvature.of(point.fit.bend, model.family.is_coupled, model.has_intercept)
    A, norms = Weighted(model.A, curvature, model.outputs), model.quadratic(point)[0].norms
    moves = (x != 0) | (free_coefficients(model) & (not model.positive))
    scale = jnp.where(moves & (norms > 0), 1 / norms, 0)
    excess = jnp.where(moves, point.c - model.slope(x), 0)
    # The shortest change in the whitened residual that takes the excess off the correlations.
    v = least_squares(
        lambda v: scale * A.adjoint(v), lambda z: A.forward(scale * z), scale * excess, moves.sum()
    ).reshape(r.shape)
    u = r - curvature.transposed(v)
    proof = model.certify(point.replace(r=u, c=model.correlations(u)))
    # A change of under 1 in each score keeps u in the domain of the loss's conjugate.
    is_near = jnp.all(abs(v) <= curvature.roots / 4) | model.family.is_residual
    gap = jnp.where(is_near, 2 * (proof.gap + tree.inner(v, v)), jnp.nan)
    return u, proof.replace(gap=gap)
