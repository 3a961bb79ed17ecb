"""Symmetric linear systems that may be singular."""

from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomp.core import control, inputs, tree
from jaxcomp.core.inputs import Checked, Requirement
from jaxcomp.core.struct import Struct, static
from jaxcomp.core.tree import PyTree, Scalar
from jaxcomp.linalg import cg

Matvec = Callable[[PyTree], PyTree]
LinearSolver = Callable[[Matvec, PyTree], PyTree]


class ConjugateGradient(Checked):
    """The default solver for the linear system behind a derivative.

    A singular system gets its least-squares solution of least norm. If the tolerance is not met,
    the result is NaN.

    Args:
        tol: the residual to reach, relative to the right-hand side; `None` picks by dtype.
        max_steps: the limit on iterations; `None` is ten times the size, plus 100,000.
    """

    tol: Scalar | None = None
    max_steps: int | None = static(default=None)

    def requirements(self) -> Iterable[Requirement]:
        inputs.require_scalars(tol=self.tol)
        if self.max_steps is not None:
            inputs.as_count("max_steps", self.max_steps)
        return [inputs.positive("tol", self.tol)]

    def __call__(self, matvec: Matvec, b: PyTree) -> PyTree:
        """Solve matvec(x) = b.

        If b has a part in the null space, the first run meets a direction without curvature. Then
        x = S⁺(S⁺(S·b)) takes two more runs, both on systems that have a solution. A fourth tries
        what that leaves of b, since the curvature may only have been small. Its answer counts if
        a fresh product confirms the curvature along it, which rounding noise would not.
        """
        eps = tree.epsilon(b)
        tol = jnp.asarray(eps**0.85 if self.tol is None else self.tol, tree.real_dtype(b))
        # With rounding, the condition number sets the count of steps more than the size does.
        limit = min(10 * tree.size(b) + 10**5, 2**30) if self.max_steps is None else self.max_steps

        def attempt(carry: tuple[Array, PyTree, PyTree]) -> tuple[Array, PyTree, PyTree]:
            phase, rhs, x = carry
            flat = jnp.where(phase == 3, 100 * eps**2, jnp.full_like(tol, 4 * eps))
            z, residual, singular = _iterate(matvec, rhs, tol, limit, flat)
            # Rounding puts a little of any b in the null space, and the second run leaves more.
            floor = jnp.where(phase == 0, jnp.where(singular, eps**0.75, 0), eps**0.5)
            good = residual <= jnp.maximum(tol, floor.astype(tol.dtype))
            more = jnp.where(phase == 0, ~good & singular, good)
            image = control.when(more & (phase != 1), lambda: matvec(tree.where(good, z, b)), z)

            direction = tree.scale(1 / tree.max_abs(z), z)
            energy = tree.inner(direction, rhs)
            confirmed = abs(tree.inner(direction, image) - energy) < abs(energy) / 100
            mended = tree.where(good & confirmed, tree.add(x, z), x)
            answer = tree.scale(jnp.where(good, jnp.ones_like(tol), jnp.nan), z)
            x = tree.where(phase == 3, mended, answer)
            rhs = tree.where(phase == 2, tree.sub(b, image), image)
            return jnp.where(more, phase + 1, 4), rhs, x

        return control.while_loop(lambda carry: carry[0] < 4, attempt, (jnp.int32(0), b, b))[2]


class _Best(Struct):
    """The iterate with the least residual, and the largest curvature seen, which estimates ‖S‖."""

    x: PyTree
    residual: Array
    largest: Array


def _iterate(
    matvec: Matvec, b: PyTree, tol: Array, limit: int, flat: Array
) -> tuple[PyTree, Array, Array]:
    """Run until the curvature along a direction is at most `flat` times the largest.

    Returns the best x, its residual relative to b, and whether there was such a direction.
    """
    # In units of its largest entry, a tiny cotangent cannot underflow when squared.
    peak = tree.max_abs(b)
    b = tree.scale(1 / jnp.where(peak > 0, peak, 1), b)

    def quadratic(largest: Array | float) -> cg.Quadratic:
        return cg.Quadratic(matvec, lambda curvature, _: abs(curvature) > flat * largest)

    def unfinished(carry: tuple[cg.Run, _Best]) -> Array:
        run, best = carry
        is_going = ~run.blocked & (run.products < limit) & jnp.isfinite(run.energy)
        return (best.residual > tol) & is_going

    def advance(carry: tuple[cg.Run, _Best]) -> tuple[cg.Run, _Best]:
        run, best = quadratic(carry[1].largest).step(carry[0]), carry[1]
        residual = jnp.sqrt(run.energy / first.energy)
        x, residual = tree.where(
            residual < best.residual, (run.x, residual), (best.x, best.residual)
        )
        return run, _Best(x, residual, jnp.maximum(best.largest, abs(run.curvature)))

    first = quadratic(0).start(b)
    best = _Best(first.x, jnp.sign(first.energy), first.curvature)
    run, best = control.while_loop(unfinished, advance, (first, best))
    return tree.scale(peak, best.x), best.residual, run.blocked


class _Function(Struct):
    """A user's solver, as a pytree without leaves."""

    solve: LinearSolver = static()

    def __call__(self, matvec: Matvec, b: PyTree) -> PyTree:
        """The solver's answer, or NaN if it plainly does not solve the system."""
        peak = tree.max_abs(b)
        peak = jnp.where(peak > 0, peak, 1)
        b = tree.scale(1 / peak, b)
        x = self.solve(matvec, b)
        good = tree.norm(tree.sub(matvec(x), b)) <= 1e-2 * tree.norm(b)
        return tree.scale(jnp.where(good, peak, jnp.nan), x)


def as_solver(linear_solver: LinearSolver | None) -> LinearSolver | None:
    """The `linear_solver` argument as a pytree."""
    if linear_solver is None or isinstance(linear_solver, ConjugateGradient):
        return linear_solver
    if not callable(linear_solver):
        raise TypeError("linear_solver must be a ConjugateGradient or a function (matvec, b) -> x")
    return _Function(linear_solver)


def solve_symmetric(matvec: Matvec, b: PyTree, solver: LinearSolver, data: PyTree) -> PyTree:
    """matvec⁻¹(b), which can be transposed and differentiated to any order.

    Inside `shard_map`, the `data` behind `matvec` may differ between devices that share b. JAX then
    types the unknown as differing too, and a mean over its equal copies types it back.
    """
    axes = control.varying_axes(data) - control.varying_axes(b)
    if len(leaves := jax.tree.leaves(b)) > 1:  # JAX transposes only if each depends on the tangent.
        link = tree.total([0 * leaf for leaf in leaves])
        b = jax.tree.map(lambda leaf: leaf + link.astype(leaf.dtype), b)

    def shared(u: PyTree) -> PyTree:
        return lax.pmean(u, tuple(sorted(axes))) if axes else u

    def apply(u: PyTree) -> PyTree:
        return control.vary_over(matvec(shared(u)), axes)

    return shared(
        lax.custom_linear_solve(apply, control.vary_over(b, axes), solver, symmetric=True)
    )
