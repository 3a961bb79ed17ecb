"""Signs that φ has no minimum: it is lower still, far beyond x."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomp.core import tree
from jaxcomp.core.newton import Newton
from jaxcomp.core.problem import Problem
from jaxcomp.core.tree import PyTree


def rays(problem: Problem, x: PyTree, newton: Newton, large: Array) -> PyTree:
    """Three far points, stacked on a new axis.

    - x with its `large` coordinates doubled. They run away if φ is unbounded below.
    - A thousand times x, which is lower if x separates two classes.
    - A few times ‖x‖ along the Newton step, for a direction that separates only some rows.
    """
    step, D = newton.step, newton.scales.diagonal
    weighted = tree.multiply(x, D)
    reach = 4 * jnp.sqrt(tree.inner(weighted, x) / tree.inner(tree.multiply(step, D), step))
    reach = jnp.where((tree.inner(weighted, step) > 0) & (reach > 4), reach, jnp.nan)

    def far(x: Array, step: Array, weight: Array) -> Array:
        doubled = jnp.where(abs(x) * jnp.sqrt(weight) > large, 2 * x, x)
        return jnp.stack([doubled, 1000 * x, x + reach.astype(x.dtype) * step])

    return jax.tree.map(far, x, step, problem.metric.entries(x))


def are_lower(problem: Problem, x: PyTree, value: Array, points: PyTree) -> Array:
    """For each of the `rays`, whether it shows that there is no minimum."""
    f, psi = lax.map(lambda point: (problem.smooth(point), problem.psi(point)), points)
    # Where φ is levelling off, a penalty that grows will win in the end, however slight it is.
    levelling = (f + psi <= value) & (psi <= problem.psi(x))
    return jnp.where(jnp.arange(3) == 0, f + psi < value, levelling)
