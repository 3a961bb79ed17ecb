"""Derivatives of a lasso solution, from the equations on its support S:

    (A_SᵀA_S + l2·I)·x_S = A_Sᵀb − lam_S·sign(x_S).

They hold for nearby parameters too, unless a column is just about to enter or leave.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxcomp.core import control, tree
from jaxcomp.core.native import get, put, strided
from jaxcomp.core.struct import Struct
from jaxcomp.implicit import fixed_point, rule
from jaxcomp.implicit.linear import ConjugateGradient, LinearSolver, solve_symmetric
from jaxcomp.linear_model import by_method
from jaxcomp.linear_model.batching import axes
from jaxcomp.linear_model.problem import Lasso
from jaxcomp.operators.base import Operator
from jaxcomp.operators.dense import Dense

# Supports up to these sizes are solved by a Cholesky factorisation.
_DIRECT_SIZES = (32, 64, 128, 256)


class _System(Struct):
    """D(AᵀA + l2·I)D·z = rhs, where the diagonal `scale` D is zero off the support."""

    A: Operator
    l2: Array
    scale: Array
    rhs: Array

    def apply(self, z: Array) -> Array:
        h = self.scale * z
        return self.scale * (self.A.adjoint(self.A.forward(h)) + self.l2 * h)

    def iterate(self) -> Array:
        return ConjugateGradient()(self.apply, self.rhs)

    def on_columns(self, size: int, direct: bool) -> tuple[Array, Array]:
        """The solution from `size` columns that include the support, and whether it can be used."""
        indices = self.A.arrange(lax.top_k((self.scale != 0).astype(np.float32), size)[1])
        part = _System(self.A.columns(indices)[0], self.l2, self.scale[indices], self.rhs[indices])
        z, good = part._factorise() if direct else (part.iterate(), jnp.asarray(True))
        return jnp.zeros_like(self.rhs).at[indices].set(z, unique_indices=True), good

    def solve(self) -> Array:
        """Take the support out of A, and factorise if it is small and has full rank."""
        n, count = self.rhs.size, jnp.count_nonzero(self.scale)
        # Without a ridge term the support is at most the rank, so larger sizes would go unused.
        useful = [size for size in _DIRECT_SIZES if size // 2 < max(min(self.A.shape), 32)]
        direct = sorted({min(size, n) for size in useful}) if isinstance(self.A, Dense) else []
        sizes = direct + [size for size in self.A.working_sizes() if size > max(direct, default=0)]
        branches: list[Callable[[], tuple[Array, Array]]] = [
            functools.partial(self.on_columns, size, size in direct) for size in sizes
        ]
        level = jnp.int32(len(sizes))
        for index, size in reversed(list(enumerate(sizes))):
            fits = (count <= size) & self.A.has_room(self.scale != 0, size)
            level = jnp.where(fits, index, level)
        z, good = control.switch(level, [*branches, lambda: (self.rhs, jnp.asarray(False))])
        return control.cond(good, lambda: z, self.iterate)

    def _factorise(self) -> tuple[Array, Array]:
        assert isinstance(self.A, Dense)
        # The scaling makes the diagonal one on the support, and off it any value will do.
        matrix = self.scale[:, None] * self.A.gram() * self.scale[None]
        matrix = jnp.where(jnp.eye(self.rhs.size, dtype=bool), 1, matrix)
        factor = _cholesky(matrix)
        full_rank = jnp.all(jnp.diagonal(factor) ** 2 > 200 * tree.epsilon(factor))
        return cho_solve((factor, True), self.rhs), full_rank


def _cholesky(matrix: Array) -> Array:
    """The lower factor, or one with NaNs if the matrix is not positive definite."""

    def by_library() -> Array:
        return lax.linalg.cholesky(matrix, symmetrize_input=False)

    # From this size OpenBLAS wakes threads of its own. They go on spinning, and take cores from
    # whatever XLA runs next.
    size = len(matrix)
    if size < 128:
        return by_library()

    def add_row(i: Array, upper: Array) -> Array:
        row = get(matrix, i) - Dense(upper).adjoint(Dense(upper).column(i))
        row *= lax.rsqrt(get(row, i))
        return put(upper, i, jnp.where(lax.iota(np.int32, size) >= i, row, 0))

    zeros = control.vary_like(jnp.zeros_like(matrix), matrix)
    return control.on_platform(lambda: strided(jnp.int32(size), 1, add_row, zeros).T, by_library)


def _solve(system: _System) -> Array:
    if control.is_sharded(system):
        return system.iterate()

    def many(size: int, is_batched: _System, systems: _System) -> Array:
        together = jax.vmap(_System.iterate, (axes.axes_of(is_batched),), axis_size=size)
        in_turn = functools.partial(axes.each, _System.solve, size, is_batched, systems)
        return control.on_platform(in_turn, lambda: together(systems))

    return axes.batched(_System.solve, many, lambda system: system.A)(system)


def _tangents(lasso: Lasso, tangents: Lasso, found: Any, output: Any) -> Any:
    _, ok, solver = found
    x, r, _ = rule.masked(ok, output)
    change = rule.Perturbation(lasso, tangents)
    sign = rule.frozen(jnp.sign(x))
    free = (x != 0) | ((lasso.lam == 0) & (not lasso.positive))
    scale = jnp.where(ok & free & (lasso.norms > 0), lax.rsqrt(lasso.norms**2 + lasso.l2), 0)
    scale = rule.frozen(scale)

    def at_fixed_point(values: list[Array]) -> tuple[Array, Array, Array]:
        """The parts of r, of the optimality conditions and of φ that depend on the parameters."""
        new = change.rebuild(values)
        lam = jnp.where(x != 0, new.lam, 0)
        residual = new.b - new.A.forward(x)
        pull = new.A.adjoint(r) - lam * sign - new.l2 * x
        return residual, pull, jnp.sum(lam * sign * x + new.l2 / 2 * x**2)

    _, partial = jax.jvp(at_fixed_point, (change.values,), (change.tangents,))
    dr, d_pull, d_penalty = rule.masked(ok, partial)
    if any(map(rule.is_perturbed, jax.tree.leaves((tangents.A, tangents.b)))):
        d_pull += lasso.A.adjoint(dr)
    system = _System(lasso.A, lasso.l2, scale, jnp.where(scale != 0, scale * d_pull, 0))
    solver = solver or (lambda _, rhs: _solve(system.replace(rhs=rhs)))
    z = solve_symmetric(system.apply, system.rhs, solver, lasso)
    dx = jnp.where(scale != 0, scale * z, 0)
    # φ is stationary in x, so its derivative needs no solve.
    d_output = (dx, dr - lasso.A.forward(dx), tree.inner(r, dr) + d_penalty)
    return rule.guarded(ok, d_output, change.tangents)


_attach = rule.with_tangents(lambda lasso, found: found[0], _tangents)


def differentiable(
    lasso: Lasso, found: tuple[Array, Array, Array], status: Array, solver: LinearSolver | None
) -> tuple[Array, Array, Array]:
    """The x, r and φ(x) that a solver `found`, as differentiable functions of the problem."""
    if not jnp.iscomplexobj(lasso.b):
        return _attach(lasso, (found, rule.has_derivative(status), solver))
    # Phases turn with the parameters, which the general rule knows from the prox.
    x, value, _ = fixed_point.differentiable(by_method.as_problem(lasso), found[0], status, solver)
    return x, lasso.b - lasso.A.forward(x), value
