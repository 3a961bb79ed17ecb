"""From a guess at the active rows to a verdict: the minimum, a proof, or a better guess."""

from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import inputs, tree
from jaxcomp.core.stopping import StoppingRule
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import Scalar
from jaxcomp.polyhedral import proofs
from jaxcomp.polyhedral.face import Face, System, Weights
from jaxcomp.polyhedral.model import Damping, Model, positive_or, rounding
from jaxcomp.polyhedral.path import Path
from jaxcomp.polyhedral.rows import finite


class Answer(Struct):
    """A candidate for the minimum.

    Attributes:
        weights: those that solved its system, for a derivative to use again.
        value: φ, by the model.
        error: a bound on how far that is from the model's minimum, beyond what rounding explains.
        defect: the worst violation of an optimality condition, relative to the size of its terms.
    """

    face: Face
    weights: Weights
    value: Array
    error: Array
    defect: Array

    def is_near(self, model: Model, expected: Array) -> Array:
        """Whether it has half of the dtype's digits. Far beyond its `expected` size, φ is noise."""
        limit = tree.epsilon(self.value) ** 0.5
        is_moderate = limit * model.length(self.face.u) <= expected
        return is_moderate & (self.defect <= limit) & (self.error <= limit * abs(self.value))


class Tolerance(StoppingRule):
    """`tol` and `atol`."""

    tol: Scalar
    atol: Scalar

    def requirements(self) -> Iterable[inputs.Requirement]:
        yield inputs.finite_non_negative("tol", self.tol)
        yield inputs.finite_non_negative("atol", self.atol)

    def relative(self, like: Array) -> Array:
        """`tol`, as an array."""
        return jnp.asarray(self.tol, like.dtype)

    def allowed(self, value: Array) -> Array:
        """The error that φ may have."""
        return self.relative(value) * abs(value) + jnp.asarray(self.atol, value.dtype)

    def admits(self, answer: Answer) -> Array:
        """Whether that is the model's minimum."""
        is_met = answer.defect <= self.relative(answer.defect)
        return is_met & (answer.error <= self.allowed(answer.value))


class Attempt(Struct):
    """What a solve on one face found. The answer's `is_active` is the next guess.

    Attributes:
        ray: the last step, which is the direction of descent if the face has no minimum.
        is_near: whether u moved by less than its own size, so that it has all of its digits.
    """

    answer: Answer
    ray: Array
    is_definite: Array
    is_infeasible: Array
    is_feasible: Array
    rows_lag: Array
    has_changed: Array
    is_near: Array


def attempt(
    model: Model, damping: Damping, path: Path, guess: Face, f: Array, g: Array, delta: Array
) -> Attempt:
    """Solve on the face of `guess`, where the smooth part has the value f and the gradient g.

    `delta` is δ, relative to the problem's own sizes. A smaller one meets the rows in fewer steps,
    and loses more of H in the rounding of the matrix.
    """
    # If the path's y is nearly a proof of infeasibility, the solve completes that instead.
    is_suspect, proof = proofs.conflict(model, path.y, path.length)
    guess = tree.where(is_suspect, Face(guess.u, proof, proof != 0), guess)
    pulled = jnp.where(is_suspect, 0, g + damping.gradient(model, guess.u))
    r, z = pulled + model.K.transposed(guess.y), jnp.where(is_suspect, 0, model.rows(guess.u))

    length = jnp.where(jnp.any(guess.u != 0), model.size(guess.u, path.length), path.length)
    force = positive_or(model.force(pulled, guess.y), path.force)
    stiffness = model.curvature + damping.weight + force / length
    rho = tree.epsilon(g) / jnp.maximum(delta, tree.epsilon(g) ** 0.5)
    weights = Weights(stiffness, delta, rho * force / length, damping.weight)
    system = System.of(model, guess.is_active, weights)
    solved = system.solve(r, z, length, force)

    u, unclipped = guess.u + solved.du, guess.y + solved.dy
    y = jnp.clip(unclipped, model.lower, model.upper)
    r = solved.r + model.K.transposed(y - unclipped)
    f += tree.inner(g + model.H.times(solved.du) / 2, solved.du)
    sizes = _Sizes.of(model, damping, abs(u) + abs(guess.u), abs(y) + abs(guess.y), g, path)
    is_wrong, error, defect = _errors(model, sizes, Face(u, y, guess.is_active), f, g, r, solved.z)

    below, above = y - model.lower, model.upper - y
    is_inside = jnp.minimum(below, above) * model.Z > tree.epsilon(y) * force
    is_active = jnp.where(guess.is_active, is_inside, is_wrong)
    y = jnp.where(is_active, y, jnp.where(below < above, model.lower, model.upper))
    defect = jnp.where(is_suspect, jnp.inf, defect)
    return Attempt(
        answer=Answer(Face(u, y, is_active), weights, f + tree.inner(y, solved.z), error, defect),
        ray=solved.last_du,
        is_definite=system.is_definite,
        is_infeasible=proofs.is_infeasible(model, jnp.where(is_suspect, y, solved.last_dy)),
        is_feasible=~is_suspect & ~jnp.any(is_wrong & (model.violation(solved.z) > 0)),
        rows_lag=solved.z_left > solved.r_left,
        has_changed=jnp.any(is_active != guess.is_active),
        is_near=model.length(solved.du) <= model.size(u, path.length),
    )


class _Sizes(Struct):
    """Sums of the moduli of the terms: in u, in each row, in H·u, and in the rest of each slope."""

    u: Array
    z: Array
    bend: Array
    pull: Array
    length: Array  # of u as a whole

    @staticmethod
    def of(model: Model, damping: Damping, u: Array, y: Array, g: Array, path: Path) -> "_Sizes":
        K, H = model.K.map(abs), model.H.map(abs)
        bend = H.times(u) + damping.diagonal(model) * u
        z, pull = K.times(u) + abs(model.offset), abs(g) + K.transposed(y)
        return _Sizes(u, z, bend, pull, model.size(u, path.length))


def _errors(
    model: Model, sizes: _Sizes, at: Face, f: Array, g: Array, r: Array, z: Array
) -> tuple[Array, Array, Array]:
    """The rows whose z contradicts their y, and an answer's `error` and `defect`.

    Rounding spreads from the largest unknowns to those that should be zero.
    """
    eps, slope = tree.epsilon(r), sizes.bend + sizes.pull
    z_noise = rounding(z) * (sizes.z + sizes.length * model.Z)
    r_noise = rounding(r) * tree.max_abs(slope * model.X) / model.X
    is_wrong = jnp.where(z > 0, at.y < model.upper, at.y > model.lower) & (abs(z) > z_noise)
    defects = jnp.where(is_wrong, z / sizes.z, 0), jnp.where(abs(r) > r_noise, r / slope, 0)

    price = jnp.where(at.is_active, abs(at.y), finite(model.upper - model.lower))
    error = tree.inner(abs(r), sizes.u) + jnp.sum(jnp.where(is_wrong, price * abs(z), 0))
    energy = tree.inner(sizes.bend, sizes.u)
    # Constraints whose multipliers cancel can have any size, which must not excuse any error.
    kinks = tree.inner(jnp.minimum(abs(at.y), finite(model.upper)), sizes.z)
    work = tree.inner(abs(g), sizes.u) + kinks
    work = jnp.minimum(
        tree.inner(sizes.pull, sizes.u), jnp.where(work > 0, work / eps**0.5, jnp.inf)
    )
    noise = eps * (work + jnp.sqrt(abs(f)) * jnp.sqrt(energy))
    return is_wrong, jnp.maximum(error - noise - eps**2 * energy, 0), tree.max_abs(defects)
