"""The best model without penalised coefficients, which `tol` and a path's scales refer to.

The loss is bounded below and the penalty grows, so φ has a minimum exactly when this fit has one.
"""

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, tree
from jaxcomp.core.struct import Struct
from jaxcomp.linear_model import free_columns
from jaxcomp.linear_model.block_penalty import free_coefficients
from jaxcomp.linear_model.generalised import Generalised
from jaxcomp.linear_model.model import Iterate

_MAX_STEPS = 100  # On the way to no minimum, a Newton step divides the loss by about e.
_FAR = 40.0  # a change in a score that takes any probability to its limit


class NullFit(Struct):
    """The fit by the intercept and the free columns.

    Attributes:
        constant: the loss with the intercept alone, above its infimum.
        recedes: whether the loss falls for ever along some direction.
    """

    point: Iterate
    constant: Array
    recedes: Array

    @property
    def loss(self) -> Array:
        """The loss of this fit, above its infimum."""
        return jnp.sum(self.point.fit.excess)

    @staticmethod
    def of(model: Generalised, lean: bool) -> "NullFit":
        """By Newton steps, each from conjugate gradients. A `lean` program takes none."""
        point, free = model.at_origin(), fitted_coefficients(model)
        constant, eps = jnp.sum(point.fit.excess), tree.epsilon(point.x)
        lopsided = _is_lopsided(model) & model.has_intercept
        if lean:
            return NullFit(point, constant, lopsided)

        def newton_step(carry: tuple[NullFit, Array]) -> tuple[NullFit, Array]:
            now, steps = carry
            lasso, start = model.quadratic(now.point)
            if model.positive:
                x = free_columns.fit(lasso, free)[0]
            else:  # Solving for the change keeps the rounding of x out of it.
                x = start.x + free_columns.fit(lasso.replace(b=start.r), free)[0]
            new = now.replace(point=model.search(now.point, model.propose(now.point, x)))
            goes_on = (now.loss - new.loss > 16 * eps * now.loss) & (new.loss > eps**2 * constant)
            if model.family.may_recede:
                new = new.replace(recedes=now.recedes | is_receding(model, now.point, new.point))
                goes_on &= ~new.recedes | (now.loss - new.loss > eps**0.5 * constant)
            return new, jnp.where(goes_on, steps + 1, _MAX_STEPS)

        steps = jnp.int32(jnp.where(jnp.any(free) & ~lopsided, 0, _MAX_STEPS))
        first = control.vary_like((NullFit(point, constant, lopsided), steps), model)
        return control.while_loop(lambda carry: carry[1] < _MAX_STEPS, newton_step, first)[0]


def fitted_coefficients(model: Generalised) -> Array:
    """Those that have no penalty at all."""
    return free_coefficients(model) & (model.l2 == 0)


def _is_lopsided(model: Generalised) -> Array:
    """Whether some output's targets all lie at one end of their range, as with a single class."""
    seen = jnp.broadcast_to(model.shares > 0, model.y.shape)
    highest = model.family.link(jnp.max(model.y, axis=1, where=seen, initial=-jnp.inf))
    lowest = model.family.link(jnp.min(model.y, axis=1, where=seen, initial=jnp.inf))
    return jnp.any((highest == -jnp.inf) | (lowest == jnp.inf))


def is_receding(model: Generalised, before: Iterate, after: Iterate) -> Array:
    """Whether the step between two points, carried far beyond them, raises no sample's loss."""
    old, new, eps = before.fit, after.fit, tree.epsilon(after.x)
    change = (new.scores - old.scores) + (new.intercept - old.intercept)
    if model.family.is_coupled:
        change -= jnp.mean(change, axis=0, keepdims=True)
    length = tree.max_abs(jnp.where(model.shares > 0, change, 0))
    far, _ = model.fitted(new.scores + _FAR / length * change, new.intercept, new.trust)
    rise = far.excess - new.excess
    is_lower = jnp.sum(rise) <= 16 * eps * jnp.sum(new.excess)
    is_allowed = ~jnp.any(after.x < before.x - eps**0.5 * before.x) | (not model.positive)
    return (length > 0.1) & is_lower & is_allowed & jnp.all(rise <= eps**0.5 * model.shares)
