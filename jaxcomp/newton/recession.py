"""Signs that φ has no minimum: it is lower still, far beyond x."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomp.core import control, tree
from jaxcomp.core.method import State
from jaxcomp.core.problem import Problem
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import PyTree
from jaxcomp.newton.evidence import Evidence
from jaxcomp.newton.step import Newton
from jaxcomp.newton.verdict import FAR, Origin

_FAR = 1000


class Signs(Struct):
    """Which of the three `_rays` lead lower, and the values of f that looking took."""

    found: Array
    values: Array

    @property
    def levels_off(self) -> Array:
        """Whether φ nears a lowest value that it never reaches."""
        return jnp.any(self.found[1:])


def signs(
    problem: Problem, state: State, evidence: Evidence, origin: Origin, seen_before: Array
) -> Signs:
    """Look along each ray if x has grown far, or its steps are long and gain little."""
    request, newton = evidence.request, evidence.newton
    faded = jnp.minimum(newton.gain, abs(state.value)) <= request.tol * request.height
    suspect = tree.stack(
        [
            origin.is_far(problem.metric.norm(state.x)),
            evidence.is_long & faded,
            evidence.is_long & (newton.gain <= newton.allowed),
        ]
    )
    # In float32 a loss that cancels is soon mere noise, most of all at the farthest point.
    noise = jnp.where(seen_before, 32 * _FAR * tree.epsilon(state.x) * request.height, 0)
    ceiling = state.value + jnp.where(jnp.arange(3) == 1, noise, 0)

    def look() -> Array:
        points = _rays(problem, state.x, newton, FAR**0.5 * origin.norm)
        return suspect & _are_lower(problem, state.x, ceiling, points, newton.scales.diagonal)

    found = control.when(jnp.any(suspect), look, jnp.zeros(3, bool))
    return Signs(found, jnp.where(jnp.any(suspect), jnp.int32(3), jnp.int32(0)))


def _rays(problem: Problem, x: PyTree, newton: Newton, large: Array) -> PyTree:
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
        return jnp.stack([doubled, _FAR * x, x + reach.astype(x.dtype) * step])

    return jax.tree.map(far, x, step, problem.metric.entries(x))


def _are_lower(problem: Problem, x: PyTree, value: Array, points: PyTree, D: PyTree) -> Array:
    """Whether φ is under `value` at each point, for all that the Hessian's diagonal foretells."""

    def measure(point: PyTree) -> tuple[Array, Array, Array]:
        move = tree.sub(point, x)
        return problem.smooth(point), problem.psi(point), tree.inner(tree.multiply(move, D), move)

    f, psi, rise = lax.map(measure, points)
    # Where φ is levelling off, a penalty that grows will win in the end, however slight it is.
    levelling = (f + psi <= value) & (psi <= problem.psi(x))
    # Next to a minimum at the origin, the points are too near for φ's rise to show.
    levelling &= rise > 64 * tree.epsilon(x) * abs(value)
    return jnp.where(jnp.arange(3) == 0, f + psi < value, levelling)
