"""The null fit of least squares.

Unless a ridge term or a sign constraint ties the free columns to the origin, their fit comes off b,
so that the solver's rounding is that of the remainder too. No other loss allows that.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, tree
from jaxcomp.core.solution import Status
from jaxcomp.core.struct import Struct
from jaxcomp.linear_model.batching.task import Result
from jaxcomp.linear_model.engine import policy
from jaxcomp.linear_model.engine.state import Start
from jaxcomp.linear_model.fit import free_columns
from jaxcomp.linear_model.fit.null_fit import LEAST_UNEXPLAINED, NullFit
from jaxcomp.linear_model.model.base import Iterate, Quadratic


class _Free(Struct):
    """The fit by some columns.

    Attributes:
        columns, l2: the mask of those columns, and the ridge weight that they had.
        x, c: their coefficients, and all correlations there.
        left: the loss there.
        is_exact: whether that is only rounding.
        shift: the coefficients whose fit has come off the right-hand side, which leaves `b`.
        doubt: what the rounding of `b` and of x + `shift` may add to φ.
        products: the pairs of products spent.
    """

    columns: Array
    l2: Array
    x: Array
    c: Array
    left: Array
    is_exact: Array
    shift: Array
    b: Array
    doubt: Array
    products: Array

    @staticmethod
    def none(model: Quadratic) -> "_Free":
        """By no column."""
        no, origin = jnp.zeros(model.norms.shape, bool), jnp.zeros(model.norms.shape, model.dtype)
        l2, whole = model.penalty.l2, model.scale
        zero, count = jnp.zeros_like(whole), jnp.int32(0)
        plain = _Free(no, l2, origin, origin, whole, no[0], origin, model.b, zero, count)
        return control.vary_like(plain, model)

    @staticmethod
    def of(model: Quadratic, columns: Array) -> "_Free":
        """By the `columns`."""
        penalty, whole = model.penalty, model.scale
        x, products = free_columns.fit(
            model, columns, jnp.zeros_like(model.norms, model.dtype), model.b
        )
        point = model.at(x)
        left = jnp.minimum(tree.inner(point.r, point.r) / 2, whole)
        is_exact = jnp.any(columns) & (left <= model.noise(x) ** 2 / 2)
        # Overflow is for the solver to report, from the data as given.
        moves = ~jnp.any(columns & (penalty.l2 > 0)) & (not penalty.positive) & jnp.isfinite(whole)
        b, shift = jnp.where(moves, point.r, model.b), jnp.where(moves, x, 0)
        doubt = (tree.epsilon(b) * tree.norm(model.norms * abs(shift))) ** 2 / 2
        return _Free(columns, penalty.l2, x, point.c, left, is_exact, shift, b, doubt, products + 1)


class QuadraticNull(NullFit):
    """`free` is `None` if all columns are known to be alike: then none is fitted."""

    free: _Free | None

    @staticmethod
    def none(tol: Array) -> "QuadraticNull":
        """By no column, for a relative tolerance `tol`."""
        return QuadraticNull(tol, None)

    @staticmethod
    def of(model: Quadratic, tol: Array) -> "QuadraticNull":
        """By the free columns."""
        if model.penalty.kinks(model.norms).ndim == model.penalty.l2.ndim == 0:
            return QuadraticNull.none(tol)
        return QuadraticNull.none(tol).replace(free=_Free.none(model)).updated(model)

    def updated(self, model: Any) -> "QuadraticNull":
        if self.free is None:
            return self
        kinks, l2 = model.penalty.kinks(model.norms), model.penalty.l2
        # A ridge term alone treats all columns alike.
        is_mixed = jnp.any((model.norms > 0) & (kinks > 0) & (kinks < jnp.inf))
        bare = model.free() & (l2 == 0)
        columns = jnp.where(jnp.any(bare), bare, model.free() & is_mixed)
        changed = jnp.any((columns != self.free.columns) | (columns & (l2 != self.free.l2)))
        same = control.vary_like(self.free.replace(products=jnp.int32(0)), model)
        return self.replace(free=control.when(changed, lambda: _Free.of(model, columns), same))

    def point(self, model: Any) -> Iterate:
        if self.free is None:
            return Iterate(jnp.zeros_like(model.norms), model.b, model.correlations(model.b))
        return model.at(jnp.where(model.penalty.l2 == 0, self.free.x, 0))

    def start(self, model: Any, x0: Array | None) -> Start:
        posed, warm = self._remainder(model), None
        if x0 is not None:
            warm = posed.at(model.allowed(self._shifted(x0.astype(model.dtype))))
        return Start(warm, posed.correlations(posed.b), policy.first_mode(model))

    def resumed(self, model: Any, last: Any, start: Start) -> Start:
        if self.free is None:
            return start
        x = start.point(model).x
        # A column that was free at the last point may be barred at this one.
        is_barred = jnp.isinf(model.penalty.lam) & (x != 0)
        is_stale = jnp.any(is_barred | (self.free.shift != last.free.shift))

        def anew() -> Start:
            return self.start(model, x + last.free.shift).replace(trend=start.trend)

        return control.when(is_stale, anew, start)

    def posed(self, model: Any) -> tuple[Quadratic, Array]:
        free, least = self.free, LEAST_UNEXPLAINED * model.scale
        if free is None:
            has_no_penalty = ~jnp.any(model.penalty.kinks(model.norms) + model.penalty.l2 > 0)
            return model, self.tol * jnp.where(has_no_penalty, least, model.scale)
        goal = self.tol * jnp.where(free.is_exact, jnp.maximum(free.left, least), free.left)
        return self._remainder(model), jnp.maximum(goal - free.doubt, goal / 2)

    def limit(self, model: Any, x: Array) -> Array:
        """`tol` times φ at this fit; or times ½‖b‖², if the fit is exact or is the solution."""
        free, penalty = self.free, model.penalty
        if free is None:
            return self.tol * model.scale
        is_held = free.columns | (penalty.pull(free.c) <= penalty.hold(free.c))
        left = free.left + tree.inner(free.x, tree.scale(penalty.l2, free.x)) / 2
        return self.tol * jnp.where(free.is_exact | jnp.all(is_held), model.scale, left)

    def settled(self, model: Any, result: Result, valid: Array) -> Result:
        found, proof, free = result.solution, result.certificate, self.free
        stalled, limit = found.status == Status.STALLED.value, self.limit(model, found.x)
        # φ* ≥ 0, so φ itself is a gap, with dual point zero. For an exact fit it is the least.
        # Squares that underflow prove nothing.
        bound = jnp.maximum(proof.value, jnp.finfo(proof.gap.dtype).tiny / tree.epsilon(proof.gap))
        is_exact = stalled & (bound < proof.gap)
        proof = tree.where(is_exact, proof.replace(gap=bound, shrink=0 * proof.shrink), proof)
        found = found.replace(residual=jnp.where(is_exact, proof.gap, found.residual))
        if free is not None:
            proof = proof.replace(gap=proof.gap + free.doubt)
            unproved = found.converged & (free.doubt > 0) & (proof.gap > limit)
            found = found.replace(
                x=found.x + free.shift,
                status=jnp.where(unproved, jnp.int32(Status.STALLED), found.status),
                residual=found.residual + free.doubt,
                counts=found.counts.plus(free.products, free.products),
            )
        status = jnp.where(
            stalled & (proof.gap <= limit), jnp.int32(Status.CONVERGED), found.status
        )
        return result.replace(solution=found.replace(status=status), certificate=proof)

    def _remainder(self, model: Quadratic) -> Quadratic:
        return model if self.free is None else model.replace(b=self.free.b)

    def _shifted(self, x: Array) -> Array:
        """A start for the remainder. A free coefficient of zero starts from its fit."""
        return x if self.free is None else jnp.where(x != 0, x - self.free.shift, 0)
