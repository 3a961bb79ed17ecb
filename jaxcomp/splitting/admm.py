"""ADMM on f's quadratic model, with a weight ρ for each row of K that follows g's curvature.

    d  = −(H + KᵀρK + δ·D)⁻¹·(∇f(x) + Kᵀ(y + ρ·(Kx − z)))
    z⁺ = prox(K(x + d) + y/ρ, 1/ρ),    y⁺ = y + ρ·(K(x + d) − z⁺)

x then goes as far towards x + d as f's model holds, or towards the first term's z if that has no K.
Each ρ moves towards |y⁺ − y| / |z⁺ − z|. So it grows where a kink or a constraint holds z, and
falls where g is flat, and the step turns into Newton's as the active set settles. An interior-point
method has weights that do the same, but needs a barrier where this needs only a prox.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, tree
from jaxcomp.core.problem import Point
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import PyTree
from jaxcomp.newton.hessian import Hessian
from jaxcomp.splitting.problem import Iterate, Parts, Split, moduli, roots
from jaxcomp.splitting.state import SplitState
from jaxcomp.splitting.system import System
from jaxcomp.splitting.units import Units

FIRST_DAMPING = 1e-3
_HALVINGS = 12  # of a step, after which it is rejected
_BALANCE = 3e-3  # A row whose change is this share of the others' needs no more extreme a ρ.
_PACE = 1.4  # the most that log ρ changes in a step
_SETTLING = 200  # the steps after which that limit falls, so that ρ and the method converge
_CALM = 4  # the same for a term whose rows share one ρ,
_PLAIN = 4  # unless log ρ is off by this much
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
    """The state after a step. δ rises if the model is not convex, or holds only very near x."""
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
    target = z[0] if split.has_own_term else tree.add(old.x, run.d)
    oracle, share, trials = _trusted(split, old.oracle, target, H, units, delta)
    new = Iterate(oracle, z, y)

    accepted = tree.all_finite((target, tree.total(y))) & ~run.is_indefinite & (share > 0)
    # With less, the gradient's rounding would move x far in any direction where φ is flat.
    noise = (units.force(old) + jnp.sqrt(abs(old.oracle.f))) / units.primal(old.x)
    least = eps * jnp.maximum(64 * jnp.fmin(noise, 1), eps)
    lowered = jnp.where(share == 1, jnp.maximum(delta / 8, least), delta)
    ceiling = jnp.where(run.solved, weights.ceiling * 2, _stiffest(rho, units) / 4)
    weights = _adapted(split, weights.replace(rho=rho), old, new, units)
    weights = weights.replace(ceiling=jnp.clip(ceiling, 16, _highest(rho)))
    products = inverse.products + run.products + 1
    return state.replace(
        point=tree.where(accepted, new, old),
        L=jnp.where(accepted & (share > 0.1), lowered, jnp.maximum(4 * delta, FIRST_DAMPING)),
        accepted=accepted,
        counts=state.counts.plus(f=trials, grad=trials, prox=1, hessian=products),
        weights=tree.where(accepted, weights, state.weights),
    )


def _highest(like: PyTree) -> float:
    """The largest ceiling. Factors lose H beyond 1/ε, and conjugate gradients recover it."""
    return tree.epsilon(like) ** -1.9


def _stiffest(rho: Parts, units: Units) -> Array:
    return tree.max_abs(tree.divide(rho, units.rho))


def _trusted(
    split: Split, old: Point, target: PyTree, H: Hessian, units: Units, delta: Array
) -> tuple[Point, Array, Array]:
    """The point as far towards `target` as f's model holds, that share of the way, and the trials.

    It holds while its error in the slope is under half of the change that it predicts.
    """
    eps, move = tree.epsilon(target), tree.sub(target, old.x)
    length = units.primal(move)
    unit = tree.scale(1 / jnp.where(length > 0, length, 1), move)
    curvature = tree.inner(unit, H.times(unit))
    noise = 16 * eps * (units.primal(old.x) + units.dual(old.grad) + jnp.sqrt(abs(old.f)))

    def trial(carry: tuple[Point, Array, Array, Array]) -> tuple[Point, Array, Array, Array]:
        share = carry[1] / 2
        x = tree.where(share == 1, target, tree.add_scaled(old.x, share, move))
        new, distance = split.problem.evaluate(x), share * length
        error = abs(tree.inner(unit, tree.sub(new.grad, old.grad)) - distance * curvature)
        holds = (error <= distance * (abs(curvature) + delta) / 2 + noise) & jnp.isfinite(new.f)
        return new, share, carry[2] + 1, holds

    first = old, jnp.full_like(length, 2), jnp.int32(0), jnp.asarray(False)
    new, share, trials, holds = control.while_loop(
        lambda carry: ~carry[3] & (carry[2] < _HALVINGS), trial, first
    )
    return new, jnp.where(holds, share, 0), trials


def _adapted(split: Split, weights: Weights, old: Iterate, new: Iterate, units: Units) -> Weights:
    """The weights after the step from `old` to `new`. Changes within rounding move none."""
    eps, count = tree.epsilon(new.x), weights.count + 1
    fastest = _PACE / (1 + (count.astype(weights.ceiling.dtype) / _SETTLING) ** 2)
    root = roots(units.rho)

    def change(after: Parts, before: Parts, size: Parts, unit: Parts) -> tuple[Parts, Parts]:
        """It is at least rounding; and the same, but at least a share of the other rows'."""
        moved = moduli(tree.sub(after, before))
        typical = tree.norm(tree.divide(moved, unit)) / tree.size(moved) ** 0.5
        moved = tree.add_scaled(moved, eps, size)
        return split.pooled(moved), split.pooled(tree.add_scaled(moved, _BALANCE * typical, unit))

    dy = change(new.y, old.y, moduli(new.y), root)
    dz = change(new.z, old.z, units.terms, jax.tree.map(jnp.reciprocal, root))

    def wish(rho: Array, dy: Array, most_dy: Array, dz: Array, most_dz: Array) -> Array:
        ratio = jnp.fmin(jnp.fmax(1, dy / (rho * most_dz)), most_dy / (rho * dz))
        return jnp.log(ratio)

    def paced(usual: Array, wish: Array, pace: Array) -> Array:
        limit = jnp.where(abs(wish) > _PLAIN, fastest, usual)
        pace *= jnp.where(wish * pace < 0, -0.5, 1.2)
        return jnp.sign(pace) * jnp.clip(abs(pace), limit / 16, limit)

    wishes = jax.tree.map(wish, weights.rho, *dy, *dz)
    # A ρ shared by active and inactive rows would oscillate, so its changes shrink as 1/count.
    calm = fastest * jnp.minimum(1, _CALM / count.astype(fastest.dtype))
    pace = tuple(
        jax.tree.map(functools.partial(paced, calm if shared else fastest), *parts)
        for shared, *parts in zip(split.shares_step(weights.rho), wishes, weights.pace, strict=True)
    )
    rho = jax.tree.map(
        lambda rho, wish, pace: rho * jnp.exp(jnp.clip(wish, -abs(pace), abs(pace))),
        weights.rho,
        wishes,
        pace,
    )
    return weights.replace(rho=rho, pace=pace, count=count)
