"""ADMM on f's quadratic model, with a weight ρ for each row of K that follows g's curvature.

    d  = −(H + KᵀρK + δ·D)⁻¹·(∇f(x) + Kᵀ(y + ρ·(Kx − z)))
    z⁺ = prox(K(x + d) + y/ρ, 1/ρ),    y⁺ = y + ρ·(K(x + d) − z⁺)

Each ρ then moves towards |y⁺ − y| / |z⁺ − z|. So it grows where a kink or a constraint holds z, and
falls where g is flat, and the step turns into Newton's as the active set settles. An interior-point
method has weights that do the same, but needs a barrier where this needs only a prox.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import tree
from jaxcomp.core.hessian import Hessian
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import PyTree
from jaxcomp.splitting.problem import Iterate, Parts, Split, moduli
from jaxcomp.splitting.state import SplitState
from jaxcomp.splitting.system import System
from jaxcomp.splitting.units import Units

FIRST_DAMPING = 1e-3
_PACE = 1.4  # the most that log ρ changes in a step
_SETTLING = 200  # the steps after which that limit falls, so that ρ and the method converge
_FORCING, _BUDGET = 1e-3, 400  # the residual at which a solve ends, and its most products


class Weights(Struct):
    """The method's own state.

    Attributes:
        rho: ρ.
        pace: the limit on the last change in each log ρ, with its sign. It halves at each turn.
        ceiling: the largest ρ, as a multiple of that in `Units`. A hard solve lowers it.
        count: the steps so far.
    """

    rho: Parts
    pace: Parts
    ceiling: Array
    count: Array

    @staticmethod
    def first(rho: Parts) -> "Weights":
        """Before any step."""
        pace = jax.tree.map(lambda leaf: jnp.full_like(leaf, _PACE), rho)
        ceiling = jnp.asarray(_highest(rho), tree.real_dtype(rho))
        return Weights(rho, pace, ceiling, jnp.int32(0))


def step(split: Split, state: SplitState, H: Hessian) -> SplitState:
    """The state after a step. It is rejected, and δ raised, if f departs from its model."""
    old, units, weights, delta = state.point, state.units, state.weights, state.L
    eps = tree.epsilon(old.x)
    rho = jax.tree.map(
        lambda rho, unit: jnp.clip(rho, unit * eps, unit * weights.ceiling), weights.rho, units.rho
    )
    r = tree.sub(split.apply(old.x), old.z)
    pull = split.adjoint(tree.add(old.y, tree.multiply(r, rho)), old.x)
    system = System(split, H, lambda u: tree.multiply(u, rho), rho, units.D, delta)
    inverse = system.inverse()
    run = system.solve(
        inverse, tree.add(old.oracle.grad, pull), _BUDGET, lambda run: run.energy <= _FORCING**2
    )

    # Only differences enter y, since ρ would magnify the rounding of x + d.
    r = tree.add(r, split.linear(run.d))
    z = split.prox(tree.add(old.z, tree.add(r, tree.divide(old.y, rho))), rho)
    y = tree.add(old.y, tree.multiply(tree.add(r, tree.sub(old.z, z)), rho))
    new = Iterate(split.problem.evaluate(z[0] if split.has_own_term else tree.add(old.x, run.d)), z, y)

    needed = _needed_damping(old, new, H, units)
    finite = tree.all_finite((new.oracle.f, needed, tree.total(y))) & ~run.is_indefinite
    accepted = finite & (needed <= delta)
    raised = jnp.maximum(4 * delta, jnp.where(finite, jnp.minimum(needed, 1), FIRST_DAMPING))
    # With less, the gradient's rounding would move x far in any direction where φ is flat.
    noise = (units.force(old) + jnp.sqrt(abs(old.oracle.f))) / units.primal(old.x)
    least = eps * jnp.maximum(64 * jnp.fmin(noise, 1), eps)
    lowered = jnp.maximum(jnp.maximum(delta / 8, jnp.minimum(2 * needed, delta)), least)
    ceiling = jnp.where(run.solved, weights.ceiling * 2, _stiffest(rho, units) / 4)
    weights = _adapted(split, weights.replace(rho=rho), old, new, units)
    weights = weights.replace(ceiling=jnp.clip(ceiling, 16, _highest(rho)))
    # The first term's prox moves x too, whatever δ is.
    stiffer = (tree.scale(4.0, rho[0]), *rho[1:]) if split.has_own_term else rho
    products = inverse.products + run.products + 1
    return state.replace(
        point=tree.where(accepted, new, old),
        L=jnp.where(accepted, lowered, raised),
        accepted=accepted,
        counts=state.counts.plus(f=1, grad=1, prox=1, hessian=products),
        weights=tree.where(accepted, weights, state.weights.replace(rho=stiffer)),
    )


def _highest(like: PyTree) -> float:
    """The ceiling above which H would be lost in the rounding of KᵀρK."""
    return 0.02 / tree.epsilon(like)


def _stiffest(rho: Parts, units: Units) -> Array:
    return tree.max_abs(tree.divide(rho, units.rho))


def _needed_damping(old: Iterate, new: Iterate, H: Hessian, units: Units) -> Array:
    """The δ at which the model's curvature along the step is twice its error there."""
    move = tree.sub(new.x, old.x)
    length = units.primal(move)
    move = tree.scale(1 / jnp.where(length > 0, length, 1), move)
    model = tree.inner(move, H.times(move))
    slope = tree.inner(move, tree.sub(new.oracle.grad, old.oracle.grad))
    noise = units.primal(old.x) + units.dual(old.oracle.grad) + jnp.sqrt(abs(old.oracle.f))
    error = jnp.maximum(abs(slope - length * model) - 16 * tree.epsilon(move) * noise, 0)
    return jnp.where(length > 0, 2 * error / length - model, 0) + 0 * slope


def _adapted(split: Split, weights: Weights, old: Iterate, new: Iterate, units: Units) -> Weights:
    """The weights after the step from `old` to `new`. Changes within rounding move none."""
    eps, count = tree.epsilon(new.x), weights.count + 1
    fastest = _PACE / (1 + (count.astype(weights.ceiling.dtype) / _SETTLING) ** 2)
    dy = split.pooled(tree.add_scaled(moduli(tree.sub(new.y, old.y)), eps, moduli(new.y)))
    dz = split.pooled(tree.add_scaled(moduli(tree.sub(new.z, old.z)), eps, units.terms))

    def wish(rho: Array, dy: Array, dz: Array) -> Array:
        ratio = jnp.log(dy / (rho * dz))
        return jnp.where(jnp.isnan(ratio), 0, ratio)

    def paced(wish: Array, pace: Array) -> Array:
        size = jnp.where((wish > 0) == (pace > 0), 1.2, 0.5) * abs(pace)
        return jnp.where(wish > 0, 1, -1) * jnp.clip(size, fastest / 16, fastest)

    wishes = jax.tree.map(wish, weights.rho, dy, dz)
    pace = jax.tree.map(paced, wishes, weights.pace)
    rho = jax.tree.map(
        lambda rho, wish, pace: rho * jnp.exp(jnp.clip(wish, -abs(pace), abs(pace))),
        weights.rho,
        wishes,
        pace,
    )
    return weights.replace(rho=rho, pace=pace, count=count)
