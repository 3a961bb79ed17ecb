"""The null fit of a loss that is not quadratic.

The loss is bounded below and a convex penalty grows, so φ has a minimum exactly when this fit has.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, tree
from jaxcomp.core.solution import Status
from jaxcomp.core.stopping import first_status
from jaxcomp.linear_model.batching.task import Result
from jaxcomp.linear_model.engine import policy
from jaxcomp.linear_model.engine.state import Start
from jaxcomp.linear_model.fit import free_columns
from jaxcomp.linear_model.fit.null_fit import LEAST_UNEXPLAINED, NullFit
from jaxcomp.linear_model.model.base import Iterate
from jaxcomp.linear_model.model.generalised import Generalised
from jaxcomp.linear_model.model.loss import Loss
from jaxcomp.staging import lean

_MAX_STEPS = 100  # On the way to no minimum, a Newton step divides the loss by about e.
_FAR = 40.0  # a change in a score that takes any probability to its limit


class GeneralisedNull(NullFit):
    """The iterate `best`, and what finding it has shown.

    Attributes:
        recedes: whether the loss falls for ever along some direction.
        is_missing: whether there are free columns, which a lean program has not fitted.
        constant: the loss with the intercept alone, above its infimum.
    """

    recedes: Array
    is_missing: Array
    best: Iterate
    constant: Array

    @staticmethod
    def of(model: Generalised, tol: Array, may_be_free: bool, is_lean: bool) -> "GeneralisedNull":
        """For a relative tolerance `tol`. A lean program fits the intercept alone."""
        loss, free = model.loss, model.free() & (model.penalty.l2 == 0)
        point = model.at(
            jnp.zeros_like(model.norms), jnp.zeros_like(loss.y), loss.first_intercept()
        )
        constant, recedes = _loss(point), _is_lopsided(loss) & loss.has_intercept
        if model.penalty.box is not None:
            nearest = model.penalty.clipped(point.x)
            point = model.at(nearest, model.scores(nearest), point.fit.intercept)
        if may_be_free and not is_lean:
            point, recedes = _fit_columns(model, free, point, recedes)
        is_missing = jnp.any(free) if may_be_free and is_lean else jnp.asarray(False)
        return GeneralisedNull(tol, recedes, is_missing, point, constant)

    def has_minimum(self, valid: Array) -> Array:
        return valid & ~self.recedes

    def point(self, model: Any) -> Iterate:
        return self.best

    def start(self, model: Any, x0: Array | None) -> Start:
        """The caller's start, unless this fit is better."""
        point = self.best
        if x0 is not None:
            x = model.allowed(x0.astype(model.dtype))
            warm = model.at(x, model.scores(x), point.fit.intercept)
            is_better = model.value(warm) <= model.value(point)
            point = tree.where(is_better | ~tree.all_finite(x), warm, point)
        return Start(point, self.best.c, policy.first_mode(model))

    def posed(self, model: Any) -> tuple[Generalised, Array]:
        model = model.replace(null=self.constant)
        if not model.loss.family.is_residual:
            model = model.replace(small=jnp.sqrt(self.tol) * _loss(self.best))
        return model, self._goal

    def limit(self, model: Any, x: Array) -> Array:
        """The goal; or `tol` times the intercept-only loss, if the penalty is zero at `x`."""
        return jnp.where(jnp.any(model.penalty.terms(x) > 0), self._goal, self.tol * self.constant)

    def settled(self, model: Any, result: Result, valid: Array) -> Result:
        found, loss, recedes = result.solution, model.loss, self.recedes
        if not model.penalty.is_convex and loss.family.may_recede:  # Its penalty is bounded.
            recedes |= _is_receding(model, self.best, self.best.replace(x=found.x, fit=result.fit))
        will_do = result.certificate.gap <= self.limit(model, found.x)
        status = first_status(
            (valid & self.is_missing, lean.INCOMPLETE),
            (valid & recedes, Status.NO_MINIMUM),
            ((found.status == Status.STALLED.value) & will_do, Status.CONVERGED),
            (True, found.status),
        )
        least = loss.family.mean_least(loss.y, loss.shares)
        history = found.history and found.history.replace(value=found.history.value + least)
        found = found.replace(status=status, value=found.value + least, history=history)
        return result.replace(solution=found)

    @property
    def _goal(self) -> Array:
        return self.tol * jnp.clip(
            _loss(self.best), LEAST_UNEXPLAINED * self.constant, self.constant
        )


def _loss(point: Iterate) -> Array:
    return jnp.sum(point.fit.excess)


def _fit_columns(
    model: Generalised, free: Array, point: Iterate, recedes: Array
) -> tuple[Iterate, Array]:
    """Newton steps on the `free` columns, each by conjugate gradients, and whether they recede."""
    constant, eps = _loss(point), tree.epsilon(point.x)

    def newton_step(carry: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        now, recedes, steps = carry
        quadratic, start = model.expansion(now)
        x = free_columns.fit(quadratic, free, start.x, start.r)[0]
        new = model.search(now, model.propose(now, x))
        gain = _loss(now) - _loss(new)
        goes_on = (gain > 16 * eps * _loss(now)) & (_loss(new) > eps**2 * constant)
        if model.loss.family.may_recede:
            recedes |= _is_receding(model, now, new)
            goes_on &= ~recedes | (gain > eps**0.5 * constant)
        return new, recedes, jnp.where(goes_on, steps + 1, _MAX_STEPS)

    steps = jnp.int32(jnp.where(jnp.any(free) & ~recedes, 0, _MAX_STEPS))
    first = control.vary_like((point, recedes, steps), model)
    return control.while_loop(lambda carry: carry[2] < _MAX_STEPS, newton_step, first)[:2]


def _is_lopsided(loss: Loss) -> Array:
    """Whether some output's targets all lie at one end of their range, as with a single class."""
    seen = jnp.broadcast_to(loss.shares > 0, loss.y.shape)
    highest = loss.family.link(jnp.max(loss.y, axis=1, where=seen, initial=-jnp.inf))
    lowest = loss.family.link(jnp.min(loss.y, axis=1, where=seen, initial=jnp.inf))
    return jnp.any((highest == -jnp.inf) | (lowest == jnp.inf))


def _is_receding(model: Generalised, before: Iterate, after: Iterate) -> Array:
    """Whether the step between two points, carried far beyond them, raises no sample's loss."""
    loss, old, new, eps = model.loss, before.fit, after.fit, tree.epsilon(after.x)
    change = (new.scores - old.scores) + (new.intercept - old.intercept)
    if loss.family.is_coupled:
        change -= jnp.mean(change, axis=0, keepdims=True)
    length = tree.max_abs(jnp.where(loss.shares > 0, change, 0))
    far, _ = loss.at(new.scores + _FAR / length * change, new.intercept, new.trust)
    rise = far.excess - new.excess
    is_lower = jnp.sum(rise) <= 16 * eps * jnp.sum(new.excess)
    recedes = (length > 0.1) & is_lower & jnp.all(rise <= eps**0.5 * loss.shares)
    if (bounds := model.penalty.bounds) is None:
        return recedes
    has_moved = abs(after.x - before.x) > eps**0.5 * abs(before.x)
    ahead = jnp.where(after.x < before.x, bounds.lower, bounds.upper)
    return recedes & ~jnp.any(has_moved & jnp.isfinite(ahead))
