"""What the engine solves: a loss of the scores Ax, plus a penalty by blocks of coefficients.

With hⱼ(x) = lamⱼ·|x| + (l2/2)·|x|² and F the loss, every u gives the lower bound

    D(u) = −F*(−u) − Σ hⱼ*(⟨aⱼ, u⟩),

where hⱼ*(c) = (|c| − lamⱼ)₊² / (2·l2), which for l2 = 0 is the constraint |c| ≤ lamⱼ. Under
`positive`, c stands for |c|. The dual point is a multiple of the residual r = −∇F(Ax). A group's
norm adds to the lamⱼ of its members.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomp.core import tree
from jaxcomp.core.struct import Struct, static
from jaxcomp.linear_model.groups import Groups
from jaxcomp.linear_model.inner.work import Work
from jaxcomp.operators.base import Operator
from jaxcomp.prox.separable import soft_threshold, weighted
from jaxcomp.staging.native import take

if TYPE_CHECKING:
    from jaxcomp.linear_model.problem import Lasso

T = TypeVar("T")


class Iterate(Struct):
    """Coefficients `x`, the residual r, and the correlations c = Aᴴr = −∇f(x).

    `fit` is whatever else a loss that is not quadratic keeps of the point.
    """

    x: Array
    r: Array
    c: Array
    fit: Any = None


class Certificate(Struct):
    """What is known of a point.

    Attributes:
        value: φ(x), less any constant that keeps it from being non-negative.
        gap: a bound on φ(x) − φ*.
        shrink: the dual point behind it is shrink·r.
        violation: how far r is from feasible. It shows progress where the gap cannot.
        first_order_gap: what the solvers drive down. It is at least the gap, and falls with the
            error in x where the gap falls with its square: with a ridge term or phases, and when
            a Newton step leaves all of the support pulling too hard by the same factor.
        noise: the rounding error to expect in ⟨aⱼ, r⟩ / ‖aⱼ‖.
        blur: that in the loss, if it is not quadratic.
    """

    value: Array
    gap: Array
    shrink: Array
    violation: Array
    first_order_gap: Array
    noise: Array
    blur: Array | None = None

    def is_worse_than(self, other: "Certificate") -> Array:
        """Whether φ is higher by more than rounding, or is not a number."""
        return ~(self.value <= other.value + other.value_noise)

    def improves_on(self, other: "Certificate") -> Array:
        """Whether any measure of the error is clearly smaller."""
        return (
            (self.first_order_gap < 0.9 * other.first_order_gap)
            | (self.violation < 0.9 * other.violation)
            | (self.value < (1 - 2 * tree.epsilon(self.value)) * other.value)
        )

    @property
    def value_noise(self) -> Array:
        """The rounding error to expect in a difference of two values."""
        blur = self.noise * jnp.sqrt(2 * self.value) if self.blur is None else self.blur
        return 4 * (tree.epsilon(self.value) * self.value + blur)


class Misfit(NamedTuple):
    """The loss's part in a certificate.

    Attributes:
        value: the loss.
        gap: its share of the gap when the dual point is so many times r.
        length: the norm of r, so that |⟨aⱼ, r⟩| ≤ ‖aⱼ‖·length.
        size: the same for the data that r is a difference of.
        noise: the rounding error of r, in that norm.
        is_expanded: whether the loss is minimised through its expansions.
    """

    value: Array
    gap: Callable[[Array], Array]
    length: Array
    size: Array
    noise: Array
    is_expanded: bool = False


# From a quadratic model, its iterate and the gap to reach, to x, perhaps b − Ax, the work, and
# whatever the solver carries from one call to the next.
InnerSolver = Callable[["Lasso", Iterate, Array, Work, T], tuple[Array, Array | None, Work, T]]


class Model(Struct):
    """The penalty and its certificate. A subclass adds the loss.

    With several outputs, x holds all coefficients of the first, then those of the second.

    Attributes:
        lam: a scalar, or a weight for each coefficient.
        norms: the norm of each coefficient's column.
        groups: the groups whose norms are penalised too, if any.
    """

    A: Operator
    lam: Array
    l2: Array
    norms: Array
    positive: bool = static()
    groups: Groups | None
    is_convex: ClassVar[bool] = True

    @property
    def outputs(self) -> int:
        """The number of coefficients that each of A's columns has."""
        return self.norms.size // self.A.shape[1]

    @property
    def dtype(self) -> np.dtype:
        """The type of x."""
        raise NotImplementedError

    @property
    def scale(self) -> Array:
        """The loss of a model without coefficients."""
        raise NotImplementedError

    def certify(self, point: Iterate) -> Certificate:
        """The gap φ(x) − D(u), as a sum of non-negative terms so that nothing large cancels."""
        raise NotImplementedError

    def correlations(self, r: Array) -> Array:
        """Aᴴr."""
        raise NotImplementedError

    def quadratic(self, point: Iterate) -> tuple["Lasso", Iterate]:
        """The model with the loss expanded to second order at `point`, and its iterate there."""
        raise NotImplementedError

    def propose(self, point: Iterate, x: Array, r: Array | None = None) -> Iterate:
        """The answer `x` to that expansion, where it has the residual `r`, ready for `search`."""
        raise NotImplementedError

    def search(self, point: Iterate, proposal: Iterate) -> Iterate:
        """The iterate at a proposal, or on the way there from `point` if that is better."""
        raise NotImplementedError

    def solved_by(
        self, solver: InnerSolver[T], point: Iterate, goal: Array, gap: Array, work: Work, carry: T
    ) -> tuple[Iterate, Work, T]:
        """A proposal from a solver of quadratic models, on the way from `gap` to `goal`."""
        raise NotImplementedError

    def minimise(
        self,
        solver: InnerSolver[T],
        point: Iterate,
        goal: Array,
        last: Certificate,
        work: Work,
        carry: T,
    ) -> tuple[Iterate, Work, T]:
        """The same, but repeated until the gap is `goal`. `last` is the certificate so far."""
        return self.solved_by(solver, point, goal, last.first_order_gap, work, carry)

    def for_steps(self, noise: Array) -> Operator:
        """A for the steps of FISTA, given the certificate's `noise`."""
        raise NotImplementedError

    def select(self, values: Array, indices: Array) -> Array:
        """Of `values` for all coefficients, those for the columns `indices`."""
        if self.outputs == 1:
            return take(values, indices)
        return values.reshape(self.outputs, -1).at[:, indices].get(mode="promise_in_bounds").ravel()

    def place(self, values: Array, indices: Array) -> Array:
        """The reverse, with zeros for the other columns."""
        if self.outputs == 1:
            return (
                jnp.zeros(self.norms.size, values.dtype)
                .at[indices]
                .set(values, unique_indices=True)
            )
        table = jnp.zeros((self.outputs, self.A.shape[1]), values.dtype)
        return (
            table.at[:, indices].set(values.reshape(self.outputs, -1), unique_indices=True).ravel()
        )

    def by_column(self, values: Array) -> Array:
        """The largest of `values` in each column, and in any group that it has a part in."""
        values = values if self.groups is None else self.groups.largest(values)
        return values if self.outputs == 1 else jnp.max(values.reshape(self.outputs, -1), axis=0)

    def restricted(self, indices: Array, densely: bool = False) -> Self:
        """The problem on some columns alone, perhaps as an array."""
        A, kept = (self.A.densified(indices), None) if densely else self.A.columns(indices)
        lam = self.select(self.lam, indices) if self.lam.ndim else self.lam
        lam = lam if kept is None else jnp.where(jnp.tile(kept, self.outputs), lam, jnp.inf)
        groups = self.groups and self.groups.restricted(indices)
        return self.replace(A=A, lam=lam, norms=self.select(self.norms, indices), groups=groups)

    def pull(self, c: Array) -> Array:
        """How hard each correlation pulls its coefficient off zero."""
        return c if self.positive else abs(c)

    def hold(self, c: Array) -> Array:
        """The pull that the penalty can resist: lamⱼ, and a share of the group's weight."""
        if self.groups is None:
            return self.lam
        return self.lam + self.groups.shares(jnp.maximum(self.pull(c) - self.lam, 0))

    def inverse_norms(self) -> Array:
        """1/‖aⱼ‖, or 0 for a zero column."""
        return jnp.where(self.norms > 0, 1 / self.norms, 0)

    def prox(self, v: Array, step: Array) -> Array:
        """The prox of the penalty, with a step for each coordinate."""
        x = soft_threshold(v, self.lam, step) / (1 + step * self.l2)
        x = jnp.where(x > 0, x, 0) if self.positive else x
        return x if self.groups is None else self.groups.prox(x, step / (1 + step * self.l2))

    def penalty(self, x: Array) -> Array:
        """The penalty on each coefficient."""
        return weighted(self._rates(x), abs(x)) + self.l2 / 2 * abs(x) ** 2

    def slope(self, x: Array) -> Array:
        """The penalty's gradient in the coefficients that are not zero."""
        return weighted(self._rates(x), jnp.sign(x)) + self.l2 * x

    def _rates(self, x: Array) -> Array:
        return self.lam if self.groups is None else self.lam + self.groups.shares(abs(x))

    def certify_with(self, x: Array, c: Array, misfit: Misfit) -> Certificate:
        """The certificate, given the loss's part in it."""
        pull, size, hold, noise = self.pull(c), abs(x), self.hold(c), misfit.noise
        excess = jnp.maximum(pull - hold, 0)
        # No multiple of r meets a weight of zero, or one that Aᴴb cannot resolve, so those count as
        # the noise. Nor is r shrunk to fit the mere rounding of its own correlations.
        rounding = 4 * tree.epsilon(x) * self.norms
        lam = jnp.where(hold <= rounding * misfit.size, 4 * noise * self.norms, hold)
        beyond = jnp.maximum(pull - lam - rounding * misfit.length, 0)
        drift = jnp.maximum(excess - self.l2 * size, 0) * self.inverse_norms()
        overshoot, beyond, violation, largest = maxima(
            jnp.where(pull > lam, pull / lam, 1), beyond, drift, size
        )
        overshoot = jnp.where(beyond > 0, overshoot, 1)
        shrink = 1 / overshoot

        penalty, ridge = self.penalty(x), self.l2 / 2 * size**2
        aligned = jnp.real(jnp.conj(c) * x)
        conjugate = excess * (excess / (2 * self.l2))
        penalty, shrunk, unshrunk, slackness = sums(
            penalty,
            abs(penalty - shrink * aligned),
            abs(penalty + conjugate - aligned),
            abs(penalty + ridge - jnp.conj(c) * x),
        )
        shrunk += misfit.gap(shrink)
        # With a ridge term r itself is feasible, and unless l2 is tiny it gives the smaller gap.
        better = (self.l2 > 0) & (unshrunk < shrunk)
        # Each term is known only to its own rounding, and so is the gap.
        gap = jnp.where(better, unshrunk, shrunk) + tree.epsilon(x) * penalty
        if self.outputs == 1 and (cancelled := self.A.cancelled(x)) is not None:
            gap += tree.epsilon(x) * cancelled * misfit.length
        # Data whose squares underflow proves nothing, and nor does data whose squares overflow.
        least = float(jnp.finfo(gap.dtype).tiny) / tree.epsilon(x)
        gap = jnp.where((overshoot > 1) | (largest > 0), jnp.maximum(gap, least), gap)
        gap = jnp.where(jnp.isfinite(noise), gap, jnp.nan)
        hides_error = better | (jnp.iscomplexobj(x) or misfit.is_expanded)
        first_order_gap = jnp.where(hides_error, jnp.maximum(gap, slackness), gap)
        shrink = jnp.where(better, 1, shrink)
        return Certificate(misfit.value + penalty, gap, shrink, violation, first_order_gap, noise)


def sums(*vectors: Array) -> tuple[Array, ...]:
    """The sum of each vector. Together they are one kernel, where `jnp.sum` makes three of each."""
    return _reduce(lax.add, vectors)


def count(mask: Array) -> Array:
    """The number of true entries."""
    return sums(mask.astype(np.int32))[0]


def maxima(*vectors: Array) -> tuple[Array, ...]:
    """The largest modulus in each vector, found by its bits: integer maxima are vectorised."""
    dtype = vectors[0].dtype
    bits = [lax.bitcast_convert_type(abs(v), np.dtype(f"int{8 * dtype.itemsize}")) for v in vectors]
    return tuple(lax.bitcast_convert_type(most, dtype) for most in _reduce(lax.max, tuple(bits)))


def _reduce(combine: Callable[[Array, Array], Array], vectors: tuple[Array, ...]) -> Any:
    zeros = tuple(np.zeros((), vector.dtype) for vector in vectors)
    return lax.reduce(vectors, zeros, lambda a, b: tuple(map(combine, a, b)), (0,))
