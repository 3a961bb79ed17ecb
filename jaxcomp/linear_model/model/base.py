"""A loss of the scores Ax plus a penalty, and its quadratic case, which inner solvers work on."""

import functools
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomp.core import tree
from jaxcomp.core.problem import Problem
from jaxcomp.core.struct import Struct
from jaxcomp.linear_model.model.certificate import Certificate, Misfit
from jaxcomp.linear_model.model.penalty import BlockPenalty
from jaxcomp.operators.base import Operator, abs_squared
from jaxcomp.operators.dense import Dense
from jaxcomp.operators.weighted import Curvature
from jaxcomp.staging.native import take
from jaxcomp.staging.reductions import sums


class Iterate(Struct):
    """Coefficients `x`, the residual r, and the correlations c = Aᴴr = −∇f(x).

    `fit` is whatever else a loss that is not quadratic keeps of the point.
    """

    x: Array
    r: Array
    c: Array
    fit: Any = None


class Model(Struct):
    """The matrix and the penalty. A subclass adds the loss.

    With several outputs, x holds all coefficients of the first, then those of the second.

    Attributes:
        norms: the norm of each coefficient's column.
        is_quadratic: whether the model is its own expansion, so that one Newton step solves it.
    """

    A: Operator
    norms: Array
    penalty: BlockPenalty
    is_quadratic: ClassVar[bool]

    @property
    def outputs(self) -> int:
        """The number of coefficients that each of A's columns has."""
        return self.norms.size // self.A.shape[1]

    @property
    def dtype(self) -> np.dtype:
        """The type of x."""
        raise NotImplementedError

    @property
    def has_separate_rows(self) -> bool:
        """Whether the loss is a sum over the rows."""
        return True

    @property
    def scale(self) -> Array:
        """The loss of a model without coefficients."""
        raise NotImplementedError

    def value(self, point: Iterate) -> Array:
        """φ, less any constant that keeps it from being non-negative."""
        raise NotImplementedError

    def certify(self, point: Iterate) -> Certificate:
        """The value and the gap."""
        raise NotImplementedError

    def stress(self, value: Array) -> Array | float:
        """The factor by which the gap must fall below the goal, where φ has this value."""
        return 1.0

    def correlations(self, r: Array) -> Array:
        """Aᴴr."""
        raise NotImplementedError

    def hessian(self, point: Iterate) -> Curvature:
        """That of the loss in the scores."""
        raise NotImplementedError

    def is_near(self, v: Array, hessian: Curvature) -> Array | bool:
        """Whether r − Sᵀv is surely in the domain of the loss's conjugate, for `hessian` SᵀS."""
        return True

    def expansion(self, point: Iterate) -> tuple["Quadratic", Iterate]:
        """The model with the loss expanded to second order at `point`, and its iterate there."""
        raise NotImplementedError

    def propose(
        self, point: Iterate, x: Array, r: Array | None = None, c: Array | None = None
    ) -> Iterate:
        """The answer `x` to that expansion, ready for `search`. Its r and c there may be known."""
        raise NotImplementedError

    def search(self, point: Iterate, proposal: Iterate) -> Iterate:
        """The iterate at a proposal, or on the way there from `point` if that is better."""
        raise NotImplementedError

    def for_steps(self, noise: Array) -> Operator:
        """A for the steps of FISTA, given the certificate's `noise`."""
        raise NotImplementedError

    def free(self) -> Array:
        """The coefficients that have no kink at zero."""
        return (self.penalty.kinks(self.norms) == 0) & (self.norms > 0)

    def allowed(self, x: Array) -> Array:
        """A caller's start, within bounds, and zero where the penalty or a zero column bars it."""
        usable = (self.norms > 0) & jnp.isfinite(self.penalty.kinks(self.norms))
        # Multiplying keeps a NaN, which must be reported rather than dropped.
        return x * 0 + self.penalty.clipped(x * usable.astype(x.dtype))

    def select(self, values: Array, indices: Array) -> Array:
        """Of `values` for all coefficients, those for the columns `indices`."""
        if self.outputs == 1:
            return take(values, indices)
        return values.reshape(self.outputs, -1).at[:, indices].get(mode="promise_in_bounds").ravel()

    def place(self, values: Array, indices: Array) -> Array:
        """The reverse, with zeros for the other columns."""
        zeros = jnp.zeros(self.norms.size, values.dtype)
        if self.outputs == 1:
            return zeros.at[indices].set(values, unique_indices=True)
        table, rows = zeros.reshape(self.outputs, -1), values.reshape(self.outputs, -1)
        return table.at[:, indices].set(rows, unique_indices=True).ravel()

    def by_column(self, values: Array) -> Array:
        """The largest of `values` in each column, and in any group that it has a part in."""
        groups = self.penalty.groups
        values = values if groups is None else groups.largest(values)
        return values if self.outputs == 1 else jnp.max(values.reshape(self.outputs, -1), axis=0)

    def restricted(self, indices: Array, densely: bool = False) -> Self:
        """The problem on some columns alone, perhaps as an array."""
        A, kept = (Dense.of(self.A, indices), None) if densely else self.A.columns(indices)
        select = functools.partial(self.select, indices=indices)
        penalty = self.penalty.restricted(indices, select)
        if kept is not None:
            lam = jnp.where(jnp.tile(kept, self.outputs), penalty.lam, jnp.inf)
            penalty = penalty.replace(lam=lam)
        return self.replace(A=A, norms=select(self.norms), penalty=penalty)


class Expanded(Struct):
    """What an expansion needs of its loss, to measure the gap as that will.

    Its own b and r are huge where there is little curvature, but A is as small there.

    Attributes:
        length, size: those of the loss's `Misfit`, in the expansion's norms.
        straight: the loss of the samples that have no curvature. Their share of the gap falls only
            in proportion to the dual point's infeasibility.
    """

    length: Array
    size: Array
    straight: Array


class Quadratic(Model):
    """½‖Ax − b‖² plus the penalty. The residual is r = b − Ax."""

    b: Array
    expanded: Expanded | None = None
    is_quadratic = True

    @property
    def dtype(self) -> np.dtype:
        return self.b.dtype

    @property
    def scale(self) -> Array:
        return tree.inner(self.b, self.b) / 2

    def at(self, x: Array) -> Iterate:
        """The iterate at `x`, for one forward and one adjoint product."""
        r = self.b - self.A.forward(x)
        return Iterate(x, r, self.A.adjoint(r))

    def value(self, point: Iterate) -> Array:
        return sums(abs_squared(point.r))[0] / 2 + self.penalty.total(point.x)

    def correlations(self, r: Array) -> Array:
        return self.A.adjoint(r)

    def hessian(self, point: Iterate) -> Curvature:
        return Curvature.of(jnp.ones_like(self.b)[None], coupled=False, intercept=False)

    def expansion(self, point: Iterate) -> tuple["Quadratic", Iterate]:
        return self, point

    def propose(
        self, point: Iterate, x: Array, r: Array | None = None, c: Array | None = None
    ) -> Iterate:
        r = self.b - self.A.forward(x) if r is None else r
        return Iterate(x, r, self.A.adjoint(r) if c is None else c)

    def search(self, point: Iterate, proposal: Iterate) -> Iterate:
        return proposal

    def for_steps(self, noise: Array) -> Operator:
        return self.A.for_steps(self.norms, noise / tree.epsilon(noise))

    def noise(self, x: Array) -> Array:
        """The rounding error to expect in b − Ax, and so in ⟨aⱼ, r⟩ / ‖aⱼ‖."""
        (xx,) = sums(abs_squared(self.norms * x))
        size, cancelled = self._size() + jnp.sqrt(xx), self.A.cancelled(x)
        return tree.epsilon(x) * (size if cancelled is None else size + cancelled)

    def certify(self, point: Iterate) -> Certificate:
        (rr,) = sums(abs_squared(point.r))
        return self.certify_given(point.x, point.c, rr, self.noise(point.x))

    def certify_given(self, x: Array, c: Array, rr: Array, noise: Array) -> Certificate:
        """The same from the correlations, ‖r‖² and the noise."""
        loss = self.expanded

        def gap(shrink: Array) -> Array:
            own = (1 - shrink) ** 2 * rr / 2
            return own if loss is None else own + (1 - shrink) * loss.straight

        length = jnp.sqrt(rr) if loss is None else loss.length
        misfit = Misfit(rr / 2, gap, length, self._size(), noise, self.A.cancelled(x))
        return self.penalty.certify(x, c, self.norms, misfit)

    def as_problem(self, metric: Array | None = None) -> Problem:
        """The same as f + Ψ."""
        return Problem(_half_square, self.penalty, args=(self.A, self.b), metric=metric)

    def _size(self) -> Array:
        if self.expanded is not None:
            return self.expanded.size
        return jnp.sqrt(sums(abs_squared(self.b))[0])


def _half_square(x: Array, A: Operator, b: Array) -> Array:
    r = A.forward(x) - b
    return tree.inner(r, r) / 2
