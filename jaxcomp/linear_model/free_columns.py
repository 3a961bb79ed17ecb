"""What the columns of weight zero explain of b, which must not loosen the tolerance.

They are fitted alone first, and `tol` is relative to what they leave. Unless a ridge term or a
sign constraint ties them to the origin, their fit also comes off b, so that the solver's rounding
is that of the remainder too.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomp.core import control, tree
from jaxcomp.core.solution import Solution, Status
from jaxcomp.core.struct import Struct
from jaxcomp.linear_model import policy
from jaxcomp.linear_model.model import Certificate
from jaxcomp.linear_model.problem import Lasso


class Baseline(Struct):
    """The fit that a solve is measured from.

    Attributes:
        b: the right-hand side to solve for.
        shift: the coefficients whose fit has come off it; `None` for a scalar weight.
        goal: the gap to aim for.
        limit: the gap that will do if rounding allows no less. It counts the fit's ridge term,
            and all of b if the free columns are the whole solution, with no other at stake.
        doubt: what the rounding of `b` and of x + `shift` may add to φ.
        products: the pairs of products spent on the fit.
    """

    b: Array
    shift: Array | None
    goal: Array
    limit: Array
    doubt: Array
    products: Array

    @staticmethod
    def of(lasso: Lasso, tol: Array) -> "Baseline":
        """For a relative tolerance `tol`."""
        b, eps = lasso.b, tree.epsilon(lasso.b)
        whole, zero = tree.inner(b, b) / 2, jnp.zeros_like(tol)
        least = policy.LEAST_UNEXPLAINED * whole
        if lasso.lam.ndim == 0:  # All columns are free or none is, and neither needs a fit.
            left = jnp.where((lasso.lam == 0) & (lasso.l2 == 0), least, whole)
            return Baseline(b, None, tol * left, tol * whole, zero, jnp.int32(0))

        usable = (lasso.norms > 0) & (lasso.lam < jnp.inf)
        # A ridge term alone treats all columns alike.
        free = usable & (lasso.lam == 0) & ((lasso.l2 == 0) | jnp.any(usable & (lasso.lam > 0)))

        def fitted() -> Baseline:
            z, products = fit(lasso, free)
            point = lasso.at(z)
            left = jnp.minimum(tree.inner(point.r, point.r) / 2, whole)
            is_exact = left <= lasso.noise(z) ** 2 / 2
            is_all = is_exact | jnp.all(free | (lasso.pull(point.c) <= lasso.lam))
            goal = tol * jnp.where(is_exact, jnp.maximum(left, least), left)
            limit = tol * jnp.where(is_all, whole, left + lasso.l2 * tree.inner(z, z) / 2)
            # Overflow is for the solver to report, from the data as given.
            moves = (lasso.l2 == 0) & (not lasso.positive) & jnp.isfinite(whole)
            rest, shift = jnp.where(moves, point.r, b), jnp.where(moves, z, 0)
            doubt = (eps * tree.norm(lasso.norms * abs(shift))) ** 2 / 2
            goal = jnp.maximum(goal - doubt, goal / 2)
            return Baseline(rest, shift, goal, limit, doubt, products + 1)

        origin = jnp.zeros(lasso.lam.shape, b.dtype)
        plain = Baseline(b, origin, tol * whole, tol * whole, zero, jnp.int32(0))
        return control.when(jnp.any(free), fitted, control.vary_like(plain, lasso))

    def shifted(self, x: Array) -> Array:
        """A warm start for `b`. A free coefficient of zero starts from its fit."""
        return x if self.shift is None else jnp.where(x != 0, x - self.shift, 0)

    def restore(self, solution: Solution, proof: Certificate) -> tuple[Solution, Certificate]:
        """The solution and the certificate of the problem as given, from those for `b`."""
        status = solution.status
        # φ is never negative, so the dual point zero proves the most of a fit that is exact.
        # Squares that underflow prove nothing.
        bound = jnp.maximum(proof.value, jnp.finfo(proof.gap.dtype).tiny / tree.epsilon(proof.gap))
        is_exact = (status == Status.STALLED.value) & (bound < proof.gap)
        proof = tree.where(is_exact, proof.replace(gap=bound, shrink=0 * proof.shrink), proof)
        solution = solution.replace(residual=jnp.where(is_exact, proof.gap, solution.residual))
        gap = proof.gap + self.doubt
        will_do = (status == Status.STALLED.value) & (gap <= self.limit)
        status = jnp.where(will_do, jnp.int32(Status.CONVERGED), status)
        if self.shift is None:
            return solution.replace(status=status), proof
        unproved = (status == Status.CONVERGED.value) & (self.doubt > 0) & (gap > self.limit)
        return solution.replace(
            x=solution.x + self.shift,
            status=jnp.where(unproved, jnp.int32(Status.STALLED), status),
            residual=solution.residual + self.doubt,
            counts=solution.counts.plus(self.products, self.products),
        ), proof.replace(gap=gap)


def fit(lasso: Lasso, free: Array) -> tuple[Array, Array]:
    """Nearly the best coefficients on the `free` columns alone, and the pairs of products spent."""
    if not lasso.positive:
        return _least_squares(lasso, free)

    def without_negatives(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        z, products, kept = carry
        kept &= z >= 0
        z, more = _least_squares(lasso, kept)
        return z, products + more, kept

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[1] == 0) | jnp.any(carry[0] < 0)

    first = control.vary_like((jnp.zeros_like(lasso.norms), jnp.int32(0), free), lasso)
    return control.while_loop(unfinished, without_negatives, first)[:2]


def _least_squares(lasso: Lasso, columns: Array) -> tuple[Array, Array]:
    """Conjugate gradients on columns of norm one. Stopping early leaves more to the solver."""
    A, l2, eps = lasso.A, lasso.l2, tree.epsilon(lasso.b)
    scales = jnp.where(columns, lax.rsqrt(lasso.norms**2 + l2), 0).astype(lasso.b.dtype)
    count, bb = jnp.sum(columns, dtype=np.int32), tree.inner(lasso.b, lasso.b)

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        z, r, p, before, steps, _ = carry
        slope = scales * (A.adjoint(r) - tree.scale(l2, z))
        ss, rr = tree.inner(slope, slope), tree.inner(r, r)
        p = tree.add_scaled(scales * slope, ss / before, p)
        image = A.forward(p)
        curvature = tree.inner(image, image) + l2 * tree.inner(p, p)
        # Beyond rounding, dependent columns would drift apart without bound.
        moves = (ss > 16 * eps**2 * count.astype(rr.dtype) * rr) & (rr > eps**2 * bb / 16)
        moves &= curvature > (16 * eps) ** 2 * tree.inner(*[lasso.norms * abs(p)] * 2)
        length = ss / curvature
        moved = tree.add_scaled(z, length, p), tree.add_scaled(r, -length, image)
        z, r = tree.where(moves, moved, (z, r))
        return z, r, p, ss, steps + 1, moves & (steps < policy.baseline_steps(count))

    zero = jnp.zeros_like(scales)
    first: tuple[Array, ...] = (zero, lasso.b, zero, bb + jnp.inf, jnp.int32(0), jnp.asarray(True))
    z, *_, steps, _ = control.while_loop(
        lambda carry: carry[-1], step, control.vary_like(first, lasso)
    )
    return z, steps
