"""What a Newton step shows of the point that it starts from, in no variable's units."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import tree
from jaxcomp.core.method import State
from jaxcomp.core.metric import Measured
from jaxcomp.core.problem import Problem
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import PyTree
from jaxcomp.newton import verdict
from jaxcomp.newton.step import Newton, Request

_PATIENCE = 8  # Newton steps in a row that achieve nothing, after which a solve is stuck


class Progress(Struct):
    """The lowest φ and the least gain at any Newton step, and the steps since either improved.

    Those at which φ was clearly below the `last` do not count: after a rise in a narrow valley, it
    may take many to regain the lowest.
    """

    value: Array
    gain: Array
    last: Array
    futile: Array

    @staticmethod
    def at(value: Array) -> "Progress":
        """Before any step."""
        never = jnp.full_like(value, jnp.inf)
        return Progress(never, never, never, jnp.int32(0))

    def after(self, value: Array, newton: Newton) -> "Progress":
        """With a step from where φ is `value`."""
        fell = value + 16 * tree.epsilon(value) * abs(value) < self.value
        nearer = newton.solved & (2 * newton.gain < self.gain)
        recovers = value + tree.epsilon(value) ** 0.5 * abs(value) < self.last
        return Progress(
            value=jnp.where(fell, value, self.value),
            gain=jnp.where(nearer, newton.gain, self.gain),
            last=value,
            futile=jnp.where(fell | nearer, 0, self.futile + ~recovers),
        )

    def ended(self, condition: Array) -> "Progress":
        """For a method that takes no such steps, and is stuck if the condition holds."""
        return self.replace(futile=_PATIENCE * jnp.int32(condition))

    @property
    def is_slow(self) -> Array:
        """Whether the last step achieved nothing."""
        return self.futile > 0

    @property
    def is_stuck(self) -> Array:
        """Whether no more will."""
        return self.futile >= _PATIENCE


@dataclasses.dataclass(frozen=True)
class Evidence:
    """A Newton step, with each variable in the measured metric, where ½·length² is a change in φ.

    Attributes:
        sizes, slopes, steps: the moduli of each variable's.
        rounding: the length by which rounding may have moved x.
    """

    request: Request
    newton: Newton
    sizes: PyTree
    slopes: PyTree
    steps: PyTree
    rounding: Array

    @staticmethod
    def of(request: Request, newton: Newton) -> "Evidence":
        """From the step at `request.x`."""
        root = jax.tree.map(jnp.sqrt, newton.scales.diagonal)
        sizes = tree.multiply(newton.scales.sizes, root)
        slopes = jax.tree.map(jnp.abs, tree.divide(newton.slope, root))
        steps = jax.tree.map(jnp.abs, tree.multiply(newton.step, root))
        rounding = verdict.rounding_error(newton.size + jnp.sqrt(abs(request.value)))
        return Evidence(request, newton, sizes, slopes, steps, rounding)

    def is_minimum(self, progress: Progress, is_far: Array) -> Array:
        """Whether the gain is allowed, in all and for each variable.

        After a step that achieved nothing, a gain within the cost of rounding x passes too,
        unless x `is_far` and that cost exceeds |φ| plus its fall.
        """
        request, newton = self.request, self.newton
        excused = progress.is_slow & (~is_far | (self.rounding**2 <= request.height))
        rounding = jnp.where(excused, self.rounding, 0)
        is_small = abs(newton.gain) + newton.doubt <= jnp.maximum(newton.allowed, rounding**2)
        is_possible = (request.tol >= tree.epsilon(request.x)) | (newton.gain == 0)
        is_known = newton.solved & (newton.size < jnp.inf)
        # A small block of variables may still be improving under the others' rounding.
        is_even = self._is_even(jnp.where(progress.futile > 3, rounding, 0))
        return is_small & is_even & is_known & is_possible

    def _is_even(self, rounding: Array) -> Array:
        """Whether each variable's slope, and √(slope·step), is within about √tol of its size.

        So no block of variables hides behind a larger one, or behind a constant in φ.
        """
        request, eps = self.request, tree.epsilon(rounding)
        each = jnp.sqrt(self.newton.allowed * tree.real_size(request.x)) / tree.norm(self.sizes)
        each = jnp.maximum(jnp.fmin(jnp.sqrt(request.tol), each), 16 * eps)
        # A constant in φ may have rounded its fall away.
        least = rounding + verdict.negligible(request.fall + eps * abs(request.value))

        def is_even(slope: Array, step: Array, size: Array) -> Array:
            return jnp.sqrt(slope) * jnp.sqrt(jnp.maximum(slope, step)) <= each * size + least

        return tree.all_true(jax.tree.map(is_even, self.slopes, self.steps, self.sizes))

    @property
    def is_stationary(self) -> Array:
        """Whether a relative change of `tol` in x could explain the slope."""
        return tree.norm(self.slopes) <= 4 * self.request.tol * tree.norm(self.sizes)

    @property
    def is_long(self) -> Array:
        """Whether the step would change some variable by much of its size."""
        share = jnp.sqrt(self.request.tol)
        is_short = jax.tree.map(lambda step, size: step <= share * size, self.steps, self.sizes)
        return self.newton.solved & ~tree.all_true(is_short)

    def is_rounded(self, problem: Problem, state: State) -> Array:
        """Whether rounding explains the slope and the gain, rather than a kink or a wrong ∇f."""
        eps, scales, norm = tree.epsilon(state.x), self.newton.scales, problem.metric.dual_norm
        # A prox rounds its result at the scale of the metric that it takes.
        pull = Measured.of(problem.penalty, scales.diagonal).apply(scales.sizes)
        level = jnp.sqrt(abs(state.value))
        terms = jax.tree.map(
            lambda p, d, g: p + jnp.sqrt(d) * level + abs(g),
            pull,
            scales.diagonal,
            state.oracle.grad,
        )
        is_level = norm(self.newton.slope) <= eps ** (2 / 3) * norm(terms)
        return is_level & (self.newton.gain <= self.rounding * (self.rounding + level))
