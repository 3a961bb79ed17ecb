"""The quadratic case: least squares, which every inner solver works on."""

from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomp.core import tree
from jaxcomp.linear_model.inner.work import Work
from jaxcomp.linear_model.model import Certificate, InnerSolver, Iterate, Misfit, Model, sums
from jaxcomp.operators.base import Operator, abs_squared

T = TypeVar("T")


class Lasso(Model):
    """½‖Ax − b‖² plus the penalty. The residual is r = b − Ax.

    Attributes:
        size: the norm that the rounding of b is relative to, if that is not its own.
    """

    b: Array
    size: Array | None = None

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

    def correlations(self, r: Array) -> Array:
        return self.A.adjoint(r)

    def quadratic(self, point: Iterate) -> tuple["Lasso", Iterate]:
        return self, point

    def propose(self, point: Iterate, x: Array, r: Array | None = None) -> Iterate:
        return self.at(x) if r is None else Iterate(x, r, self.A.adjoint(r))

    def search(self, point: Iterate, proposal: Iterate) -> Iterate:
        return proposal

    def solved_by(
        self, solver: InnerSolver[T], point: Iterate, goal: Array, gap: Array, work: Work, carry: T
    ) -> tuple[Iterate, Work, T]:
        x, r, work, carry = solver(self, point, goal, work, carry)
        return self.propose(point, x, r), work, carry

    def densified(self) -> "Lasso":
        """The same problem on an array of columns, with their exact norms."""
        A = self.A.densified(None)
        return self.replace(A=A, norms=jnp.sqrt(A.squared_norms()))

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
        size = self._size()
        misfit = Misfit(
            rr / 2, lambda shrink: (1 - shrink) ** 2 * rr / 2, jnp.sqrt(rr), size, noise
        )
        return self.certify_with(x, c, misfit)

    def _size(self) -> Array:
        return jnp.sqrt(sums(abs_squared(self.b))[0]) if self.size is None else self.size
