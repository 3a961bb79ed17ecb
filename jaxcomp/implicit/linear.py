"""Symmetric linear systems that may be singular."""

from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomp.core import control, inputs, tree
from jaxcomp.core.inputs import Checked, Requirement
from jaxcomp.core.struct import Struct, static
from jaxcomp.core.tree import PyTree, Scalar

Matvec = Callable[[PyTree], PyTree]
LinearSolver = Callable[[Matvec, PyTree], PyTree]


class ConjugateGradient(Checked):
    """The default solver for the linear system behind a derivative.

    A singular system gets its least-squares solution of least norm. If the tolerance is not met,
    the result is NaN.

    Args:
        tol: the residual to reach, relative to the right-hand side; `None` picks by dtype.
        max_steps: the limit on iterations; `None` is ten times the size, plus 100.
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
        limit = min(10 * tree.size(b) + 100, 2**30) if self.max_steps is None else self.max_steps

        def attempt(carry: tuple[Array, PyTree, PyTree]) -> tuple[Array, PyTree, PyTree]:
            phase, rhs, x = carry
            flat = jnp.where(phase == 3, 100 * eps**2, jnp.full_like(tol, 4 * eps))
            run = _iterate(matvec, rhs, tol, limit, flat)
            z = run.best_x
            # What the second run leaves in the null space keeps the third from finishing.
            good = run.best <= jnp.where(phase == 0, tol, jnp.maximum(tol, eps**0.5))
            more = jnp.where(phase == 0, ~good & run.singular, good)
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


class _Run(Struct):
    """Conjugate gradients on a right-hand side of norm one."""

    x: PyTree
    r: PyTree  # the residual
    p: PyTree  # the direction
    rr: Array  # ‖r‖²
    best: Array  # the smallest ‖r‖ so far
    best_x: PyTree  # where that was
    largest: Array  # the largest curvature seen, which estimates ‖S‖
    singular: Array  # whether the last direction had no curvature
    steps: Array


def _iterate(matvec: Matvec, b: PyTree, tol: Array, limit: int, flat: Array) -> _Run:
    """Run until the curvature along a direction is at most `flat` times the largest."""
    # In units of its largest entry first, a tiny cotangent cannot underflow when squared.
    peak = tree.max_abs(b)
    b = tree.scale(1 / jnp.where(peak > 0, peak, 1), b)
    length = tree.norm(b)
    b = tree.scale(1 / jnp.where(peak > 0, length, 1), b)

    def unfinished(run: _Run) -> Array:
        return (run.best > tol) & ~run.singular & (run.steps < limit) & jnp.isfinite(run.rr)

    def advance(run: _Run) -> _Run:
        q = matvec(run.p)
        pq, pp = tree.inner(run.p, q), tree.inner(run.p, run.p)
        largest = jnp.maximum(run.largest, abs(pq) / pp)
        singular = abs(pq) / pp <= flat * largest
        alpha = jnp.where(singular, 0, run.rr / pq)
        x, r = tree.add_scaled(run.x, alpha, run.p), tree.add_scaled(run.r, -alpha, q)
        rr = tree.inner(r, r)
        best, best_x = tree.where(
            jnp.sqrt(rr) < run.best, (jnp.sqrt(rr), x), (run.best, run.best_x)
        )
        p = tree.add_scaled(r, rr / run.rr, run.p)
        return _Run(x, r, p, rr, best, best_x, largest, singular, run.steps + 1)

    zero, rr = tree.zeros_like(b), tree.inner(b, b)
    first = _Run(zero, b, b, rr, jnp.sqrt(rr), zero, 0 * rr, jnp.asarray(False), jnp.int32(0))
    run = control.while_loop(unfinished, advance, first)
    return run.replace(best_x=tree.scale(peak * length, run.best_x))


def least_squares(forward: Matvec, adjoint: Matvec, b: PyTree, rank: Array) -> PyTree:
    """The x of least norm that minimises ‖forward(x) − b‖, or NaN; by Hestenes and Stiefel's CGLS.

    `rank` bounds both the rank and the squared Frobenius norm, as a count of unit columns does.
    """
    eps, s = tree.epsilon(b), adjoint(b)
    bb, ss = tree.inner(b, b), tree.inner(s, s)

    def is_solved(r: PyTree, ss: Array) -> Array:
        rr = tree.inner(r, r)
        return (rr <= eps**2 * bb) | (ss <= 4 * eps**2 * rank.astype(rr.dtype) * rr)

    def unfinished(carry: tuple[PyTree, ...]) -> Array:
        _, r, _, ss, steps = carry
        return ~is_solved(r, ss) & (steps // 100 <= rank) & jnp.isfinite(ss)

    def step(carry: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
        x, r, p, ss, steps = carry
        q = forward(p)
        alpha = ss / tree.inner(q, q)
        x, r = tree.add_scaled(x, alpha, p), tree.add_scaled(r, -alpha, q)
        s = adjoint(r)
        new = tree.inner(s, s)
        return x, r, tree.add_scaled(s, new / ss, p), new, steps + 1

    first: tuple[PyTree, ...] = (tree.zeros_like(s), b, s, ss, jnp.int32(0))
    x, r, _, ss, _ = control.while_loop(unfinished, step, first)
    return tree.scale(jnp.where(is_solved(r, ss), jnp.ones_like(ss), jnp.nan), x)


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
