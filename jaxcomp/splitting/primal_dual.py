"""The primal-dual method of Condat and Vũ, with steps that balance themselves.

    x⁺ = prox₀(x − τ·(∇f(x) + Kᵀy), τ)
    y⁺ = y + σ·(K(2x⁺ − x) − z⁺),    z⁺ = prox(K(2x⁺ − x) + y/σ, 1/σ)

It converges if 1/τ > L/2 + Σ σᵢ‖Kᵢ‖². The ratio of σ to τ follows the distances that y and x have
lately moved, as in Applegate and others' PDLP. A step has no reduction and no test in it.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, tree
from jaxcomp.core.penalty import Composed, Sum
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import PyTree
from jaxcomp.linalg.jacobians import Product
from jaxcomp.prox import common
from jaxcomp.splitting.problem import Iterate, Parts, Split
from jaxcomp.splitting.state import SplitState

BLOCK = 16  # the steps in an iteration
POWERS = 8  # steps of the power method. It then falls short by less than the margin in τ.
_SPACING = 1.3  # the factor by which the count of iterations grows between two balancings


class Steps(Struct):
    """The method's own state.

    Attributes:
        norms: each ‖Kᵢ‖².
        weight: Σ σᵢ‖Kᵢ‖², of which each term has an equal part.
        x, y: where they were last balanced.
        count: the iterations so far.
        due: the count at which to balance again.
    """

    norms: Array
    weight: Array
    x: PyTree
    y: Parts
    count: Array
    due: Array


def start(split: Split, point: Iterate, hessian: Product) -> tuple[Steps, Array]:
    """The state at the first point, and L."""
    x = point.x

    def squared_norm(term: Composed) -> Array:
        if term.function is None:
            return jnp.ones_like(point.oracle.f)
        alone = Split(split.problem.replace(penalty=Sum((term,))))
        return _norm(lambda d: alone.adjoint(alone.linear(d), d), x)

    L, size, slope = _norm(hessian, x), tree.norm(x), tree.norm(point.oracle.grad)
    weight = jnp.where(L > 0, L, jnp.where(slope > 0, slope, 1) / jnp.where(size > 0, size, 1))
    norms = jnp.stack(list(map(squared_norm, split.terms)))
    return Steps(jnp.where(norms > 0, norms, 1), weight, x, point.y, jnp.int32(0), jnp.int32(1)), L


def sigmas(split: Split, steps: Steps) -> Array:
    """Each term's σ."""
    return steps.weight / (len(split.terms) - split.has_own_term) / steps.norms


def step(split: Split, state: SplitState) -> SplitState:
    """The state after a block of steps. It is rejected, and L raised, if f's curvature asks."""
    steps, problem, own = state.steps, split.problem, split.has_own_term
    tau, sigma = 1 / (0.55 * state.L + steps.weight), sigmas(split, steps)

    def advance(x: PyTree, y: Parts) -> tuple[PyTree, Parts, Parts]:
        coupled = (tree.zeros_like(x), *y[1:]) if own else y
        v = tree.add_scaled(x, -tau, tree.add(problem.evaluate(x).grad, split.adjoint(coupled, x)))
        new = split.terms[0].penalty.prox(v, tau) if own else v
        images = split.apply(tree.interpolate(x, new, 2.0))
        pairs = [(new, tree.scale(1 / tau, tree.sub(v, new)))] if own else []
        for i in range(own, len(y)):
            v = tree.add_scaled(images[i], 1 / sigma[i], y[i])
            z = split.terms[i].penalty.prox(v, 1 / sigma[i])
            pairs.append((z, tree.scale(sigma[i], tree.sub(v, z))))
        return new, *map(tuple, zip(*pairs, strict=True))  # type: ignore[return-value]

    def without_z(carry: tuple[PyTree, Parts]) -> tuple[PyTree, Parts]:
        x, _, y = advance(carry[0], (*old.y[:own], *carry[1]))
        return x, y[own:]

    old = state.point
    with jax.named_scope("primal_dual_steps"):
        x, y = control.repeat(BLOCK - 1, without_z, (old.x, old.y[own:]))
    x, z, y = advance(x, (*old.y[:own], *y))
    new = Iterate(problem.evaluate(x), z, y)

    move, turn = tree.sub(x, old.x), tree.sub(new.oracle.grad, old.oracle.grad)
    blur = 64 * tree.epsilon(x) * (tree.norm(x) + tau * tree.norm(old.oracle.grad))
    curvature = tree.norm(turn) / (tree.norm(move) + blur)
    finite = tree.all_finite((new.oracle.f, tree.total(y))) & ~jnp.isnan(tree.norm(turn))
    # A step that lands beside a pole of f throws x far away, where f may be flat again. Only the
    # forces at the block's ends then show it: they are far too weak for such a move.
    reach = tree.norm(old.x) + BLOCK * tau * (_force(steps, old) + _force(steps, new))
    accepted = finite & ~(curvature * tau > 1.9) & ~(tree.norm(move) > 4 * reach)
    raised = jnp.maximum(4 / tau, jnp.where(finite, jnp.minimum(curvature, 1e3 / tau), 0))
    return state.replace(
        point=tree.where(accepted, new, old),
        L=jnp.where(accepted, jnp.fmax(state.L, curvature), raised),
        accepted=accepted,
        counts=state.counts.plus(f=BLOCK + 1, grad=BLOCK + 1, prox=BLOCK),
        steps=tree.where(accepted, _balanced(split, steps, new), steps),
    )


def _force(steps: Steps, point: Iterate) -> Array:
    """About ‖∇f‖ + Σ ‖Kᵢ‖·‖yᵢ‖."""
    pulls = jnp.stack(list(map(tree.norm, point.y))) * steps.norms**0.5
    return tree.norm(point.oracle.grad) + jnp.sum(pulls)


def _balanced(split: Split, steps: Steps, point: Iterate) -> Steps:
    """After an iteration. When it is due, the weight goes halfway to ‖K‖·‖Δy‖/‖Δx‖."""
    coupled = range(split.has_own_term, len(point.y))
    moves = [tree.norm(tree.sub(point.y[i], steps.y[i])) * steps.norms[i] ** 0.5 for i in coupled]
    ratio = jnp.linalg.norm(jnp.stack(moves)) / tree.norm(tree.sub(point.x, steps.x))
    factor = jnp.clip(jnp.sqrt(ratio / steps.weight), 1 / 16, 16)
    count = steps.count + 1
    balanced = steps.replace(
        weight=steps.weight * jnp.where(jnp.isnan(factor), 1, factor),
        x=point.x,
        y=point.y,
        due=jnp.int32(_SPACING * count.astype("float32")) + 1,
    )
    return tree.where(count >= steps.due, balanced, steps).replace(count=count)


def _norm(times: Product, like: PyTree) -> Array:
    """The norm of a symmetric operator, from below."""

    def power(carry: tuple[PyTree, Any]) -> tuple[PyTree, Array]:
        image = times(tree.scale(1 / jnp.where(carry[1] > 0, carry[1], 1), carry[0]))
        return image, common.norm(image)

    first = tree.irregular(like, 0)
    return control.repeat(POWERS, power, (first, tree.norm(first)))[1]
