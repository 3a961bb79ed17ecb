"""How far an iterate is from a solution, and whether there is none.

With r = Kx − z, the augmented Lagrangian 𝓛(x) = f(x) + min_z g(z) + ⟨y, r⟩ + ½Σ ρ·|r|² has a
minimum that is at most φ*. So φ(x) − φ* is at most the sum of two parts:

- the slack g(Kx) − g(z) − ⟨y, r⟩, which bounds φ(x) − 𝓛(x), and is cheap;
- 𝓛(x) − min 𝓛, which a Newton step on 𝓛 estimates.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import tree
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import PyTree
from jaxcomp.newton.hessian import Hessian
from jaxcomp.splitting.problem import Iterate, Parts, Split, moduli, roots
from jaxcomp.splitting.system import Run, System
from jaxcomp.splitting.units import Units

_ROUNDINGS = 4  # of its terms, by which an entry of Kx may miss z and still count as equal
_BUDGET = 2000  # Hessian products for the Newton step


class Residuals(Struct):
    """What is cheap to know of an iterate.

    Attributes:
        value: φ(x), with Ψᵢ(zᵢ) for each term that is infinite at Kx.
        slack: the first part of the bound.
        rounding: what the rounding of x adds to that.
        slope: ‖∇f + Kᵀy‖.
        size, force: ‖x‖, and the size of the terms in that slope.
        violation: the largest |r| in such a term, relative to the size of its row and of all rows.
        error: the largest |r| in any term, relative to the size of its row.
    """

    value: Array
    slack: Array
    rounding: Array
    slope: Array
    size: Array
    force: Array
    violation: Array
    error: Array


def residuals(split: Split, point: Iterate, units: Units, tol: Array) -> Residuals:
    """For one product with K, one with Kᵀ, and three values of g."""
    x, z, y, eps = point.x, point.z, point.y, tree.epsilon(point.x)
    image = split.apply(x)
    r, root = tree.sub(image, z), roots(units.rho)
    # No x in the dtype can avoid an r of a few roundings, so only its systematic part counts.
    clear = jax.tree.map(
        lambda r, size: jnp.where(abs(r) > _ROUNDINGS * eps * size, r, 0), r, units.terms
    )
    at_z, at_x, moved = (split.values(at) for at in (z, image, tree.add(z, clear)))
    work, all_work = (jnp.stack(list(map(tree.inner, y, part))) for part in (clear, r))
    outside = jnp.isinf(at_x)
    slacks = jnp.where(jnp.isinf(moved), abs(work), jnp.maximum(moved - at_z - work, 0))
    drift = abs(jnp.sum(all_work - work)) - eps * tree.norm(tree.multiply(y, units.terms))

    size, force = units.primal(x), units.force(point)
    typical = (size + jnp.sqrt(tol) * jnp.minimum(force, units.reach)) / tree.real_size(x) ** 0.5

    def largest(share: Array | float) -> Array:
        def relative(r: Array, size: Array, root: Array) -> Array:
            return jnp.where(r == 0, 0, abs(r) / (size + share * typical / root))

        parts = jax.tree.map(relative, clear, units.terms, root)
        return jnp.stack(list(map(tree.max_abs, parts)))

    return Residuals(
        value=point.oracle.f + jnp.sum(jnp.where(outside, at_z, at_x)),
        slack=jnp.sum(slacks) + jnp.maximum(drift, 0),
        rounding=jnp.sum(jnp.where(outside | jnp.isinf(moved), 0, at_x - moved)),
        slope=units.dual(tree.add(point.oracle.grad, split.adjoint(y, x))),
        size=size,
        force=force,
        violation=jnp.max(jnp.where(outside, largest(1.0), 0)),
        error=jnp.max(largest(jnp.sqrt(tol))),
    )


def newton_gain(
    split: Split, point: Iterate, H: Hessian, units: Units, rho: Parts, allowed: Array, tol: Array
) -> tuple[Run, Array]:
    """The Newton step on 𝓛, which ends early once it gains more than is `allowed`.

    Also returns its largest entry, relative to the size of that variable.
    """
    x, eps = point.x, tree.epsilon(point.x)
    r = tree.sub(split.apply(x), point.z)
    v, W = split.envelope(point.z, point.y, rho)
    # Beyond the rounding of the prox, this differs from y by ρ·r where g holds z.
    change = tree.add(r, tree.sub(point.z, split.prox(tree.add(v, r), rho)))
    y = tree.add(point.y, tree.multiply(change, rho))
    gradient = tree.add(point.oracle.grad, split.adjoint(y, x))

    # Where 𝓛 is flat, the damping makes the gain that of a step as long as x.
    size, force = units.primal(x), units.force(point)
    length = jnp.maximum(size, jnp.sqrt(tol) * force)
    damping = jnp.maximum(allowed / length / length, (8 * eps * force) ** 2 / allowed)
    damping = jnp.clip(jnp.nan_to_num(damping), eps**2, jnp.sqrt(tol))
    system = System(split, H, W, rho, units.D, damping)
    inverse = system.inverse()

    def is_enough(run: Run) -> Array:
        hidden = units.dual(run.residual) * length
        small = (run.energy <= 0.01) & (hidden <= allowed / jnp.sqrt(tol) / 4)
        return (run.gain > allowed) | small | (run.energy <= eps)

    run = system.solve(inverse, gradient, _BUDGET, is_enough)
    typical = jnp.sqrt(tol) * (size + force) / tree.real_size(x) ** 0.5
    pulls = split.adjoint(tree.multiply(y, tree.irregular(y, 0)), x)
    forces = tree.add(
        moduli(pulls), tree.add(moduli(H.gradient), tree.multiply(moduli(x), units.D))
    )

    def relative(slope: Array, force: Array, D: Array) -> PyTree:
        return jnp.where(slope == 0, 0, abs(slope) / (force + typical * jnp.sqrt(D)))

    share = tree.max_abs(jax.tree.map(relative, gradient, forces, units.D))
    return run.replace(products=run.products + inverse.products), share


def is_infeasible(split: Split, point: Iterate, units: Units) -> Array:
    """Whether y proves, by Farkas's lemma and up to rounding, that no x is feasible.

    If n is normal to g's domain at p, then ⟨n, Kx′ − p⟩ ≤ 0 at every feasible x′. Constraints that
    conflict drive y towards such an n, with Kᵀn = 0 and ⟨n, Kx − p⟩ > 0.
    """
    x, rho, eps = point.x, units.rho, tree.epsilon(point.x)
    image, stiff = split.apply(x), tree.scale(eps**-2, rho)  # So short a step only projects.
    length = units.primal(x) + tree.norm(tree.multiply(tree.sub(image, point.z), roots(rho)))
    v = tree.add(point.z, tree.divide(point.y, rho))
    p = split.prox(v, stiff)
    n = tree.multiply(tree.sub(v, p), rho)
    if split.has_own_term:
        # Its best normal opposes the others' pull. A point far along that direction projects to it.
        wanted = tree.divide(tree.sub(n[0], split.adjoint(n, x)), rho[0])
        far = length / tree.norm(tree.multiply(wanted, roots(rho[0]))) / eps**0.8
        far = jnp.where(jnp.isfinite(far), far, 1)
        distant = tree.add_scaled(x, far, wanted)
        p = split.prox((distant, *v[1:]), stiff)
        n = (tree.scale(1 / far, tree.multiply(tree.sub(distant, p[0]), rho[0])), *n[1:])
    size = tree.norm(tree.divide(n, roots(rho)))
    pull = units.dual(split.adjoint(n, x)) + eps * units.force(point)
    margin = tree.inner(n, tree.sub(image, p))
    return (pull <= eps**0.75 * size) & (
        margin > (16 * pull + split.has_own_term * eps**0.2 * size) * length
    )
