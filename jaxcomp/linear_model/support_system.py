"""The linear system on a solution's support, which its derivatives solve.

A CPU factorises a small support. Everything else is conjugate gradients, which for a batch is
matrix products, and whose error grows with the columns' condition number, not with its square.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxcomp.core import control, tree
from jaxcomp.core.struct import Struct, static
from jaxcomp.linalg.least_squares import least_squares
from jaxcomp.linear_model.engine import policy
from jaxcomp.operators.base import Operator
from jaxcomp.operators.dense import Dense
from jaxcomp.staging.batches import Batch, batched, in_groups, until_done
from jaxcomp.staging.native import get, put, strided

_BLOCK = 8  # steps between two tests for the end

Attempt = tuple[Array, Array]  # z, and whether it solves the system


class _Run(Struct):
    """Conjugate gradients, arranged so that a step passes over the vectors only once.

    The next direction is p = slope + beta·direction. Its image and its length follow from
    what is kept here, so it need not be formed until the step along it is taken.

    Attributes:
        x: D·z, for a right-hand side whose largest entry is one.
        slope: D times the residual of the system.
        direction: the last change in x, up to a factor.
        image: A·direction.
        size: ‖p‖².
        scaled_size: ‖D⁻¹p‖².
        rr: the squared norm of that residual.
        goal: for that.
        steps_left: none once a direction has shown no curvature.
    """

    x: Array
    slope: Array
    direction: Array
    image: Array
    beta: Array
    size: Array
    scaled_size: Array
    rr: Array
    goal: Array
    steps_left: Array

    @property
    def is_running(self) -> Array:
        return (self.rr > self.goal) & (self.steps_left > 0)


class SupportSystem(Struct):
    """D(AᵀA + l2·I)D·z = rhs, where the diagonal `scale` D is zero off the support."""

    A: Operator
    l2: Array
    scale: Array
    rhs: Array
    batching: str | None = static()

    def apply(self, z: Array) -> Array:
        """The left-hand side."""
        h = self.scale * z
        return self.scale * (self.A.adjoint(self.A.forward(h)) + self.l2 * h)

    def solve(self) -> Array:
        """z; the least-squares one of least norm if there is none or many. `vmap` sees it whole."""
        return batched(_alone, _together, lambda system: system.A)(self)

    def on_columns(self, size: int, solve: Callable[["SupportSystem"], Attempt]) -> Attempt:
        """`solve` on `size` columns that include the support."""
        indices = self.A.arrange(lax.top_k((self.scale != 0).astype(np.float32), size)[1])
        A, scale, rhs = self.A.columns(indices)[0], self.scale[indices], self.rhs[indices]
        z, good = solve(self.replace(A=A, scale=scale, rhs=rhs))
        return jnp.zeros_like(self.rhs).at[indices].set(z, unique_indices=True), good


def _alone(system: SupportSystem) -> Array:
    if control.is_sharded(system):
        return _or_singular(system, _iterate(system))
    return control.on_platform(
        lambda: _on_support(system, True), lambda: _on_support(system, False)
    )


def _together(batch: Batch) -> Array:
    def in_lockstep(can_regroup: bool = True) -> Array:
        widths = (
            policy.group_sizes(batch.size, batch.example().A, batch.own_bytes())
            if can_regroup and not batch.is_symbolic
            else [batch.size]
        )
        runs = control.vary_like(batch.map(_begin), batch.data)
        runs = until_done(
            lambda s, run, _: _block(s, run), lambda run: run.is_running, batch, runs, widths
        )
        z, good = batch.map(_end, runs)

        def mend(group: Batch, attempts: Attempt) -> Array:
            return group.map(_or_singular, attempts)

        return in_groups(mend, batch, (z, good), ~good, widths[-1], z)

    if control.is_sharded(batch.data):
        return in_lockstep(can_regroup=False)
    if batch.data.batching == "wide":
        return in_lockstep()
    return control.on_platform(lambda: batch.each(lambda s: _on_support(s, True)), in_lockstep)


def _on_support(system: SupportSystem, may_factorise: bool) -> Array:
    """Take the support out of A, in the smallest of a few fixed sizes."""
    A, count = system.A, jnp.count_nonzero(system.scale)
    direct = policy.factor_sizes(A) if may_factorise else []
    sizes = direct + [size for size in A.working_sizes() if size > max(direct, default=0)]
    branches: list[Callable[[], Attempt]] = [
        functools.partial(system.on_columns, size, _factorise if size in direct else _iterate)
        for size in sizes
    ]
    level = jnp.int32(len(sizes))
    for index, size in reversed(list(enumerate(sizes))):
        level = jnp.where((count <= size) & A.has_room(system.scale != 0, size), index, level)
    z, good = control.switch(level, [*branches, lambda: (system.rhs, jnp.asarray(False))])
    return control.cond(good, lambda: z, lambda: _or_singular(system, _iterate(system)))


def _or_singular(system: SupportSystem, attempt: Attempt) -> Array:
    """The attempt's z if it is good, and else (BᵀB)⁺·rhs = B⁺(Bᵀ)⁺·rhs for the scaled columns B."""
    z, good = attempt
    A, D, root = system.A, system.scale, jnp.sqrt(system.l2)
    columns = jnp.sum(D != 0, dtype=np.int32)

    def forward(z: Array) -> tuple[Array, Array]:
        return A.forward(D * z), root * D * z

    def adjoint(y: tuple[Array, Array]) -> Array:
        return D * (A.adjoint(y[0]) + root * y[1])

    def least_norm() -> Array:
        # Under vmap, a member that is solved must not hold up the others.
        unit = _unit(system)
        y = least_squares(adjoint, forward, jnp.where(good, 0, system.rhs / unit), columns)
        return unit * least_squares(forward, adjoint, y, columns)

    return control.when(~good, least_norm, z)


def _iterate(system: SupportSystem) -> Attempt:
    first = control.vary_like(_begin(system), system)
    last = control.while_loop(lambda run: run.is_running, lambda run: _block(system, run), first)
    return _end(system, last)


def _unit(system: SupportSystem) -> Array:
    """In this unit a tiny cotangent does not underflow when it is squared."""
    peak = tree.max_abs(system.rhs)
    return jnp.where(peak > 0, peak, 1)


def _begin(system: SupportSystem) -> _Run:
    rhs = system.rhs / _unit(system)
    rr, support = tree.inner(rhs, rhs), jnp.sum(system.scale != 0, dtype=np.int32)
    # Exact arithmetic would take a step for each column. Rounding delays the end, but it comes.
    limit = 50 * jnp.minimum(support, 2**24) + 100
    p, goal = system.scale * rhs, (2 * tree.epsilon(rr)) ** 2 * rr
    zero, image = jnp.zeros_like(rhs), jnp.zeros(system.A.shape[0], rhs.dtype)
    return _Run(zero, p, zero, image, 0 * rr, tree.inner(p, p), rr, rr, goal, limit)


def _block(system: SupportSystem, run: _Run) -> _Run:
    """`_BLOCK` steps. They leave the answer of a finished run as it is."""

    def step(run: _Run) -> _Run:
        A, D = system.A, system.scale
        image = A.forward(run.slope) + run.beta * run.image
        curvature = tree.inner(image, image) + system.l2 * run.size
        # A product resolves a singular value of a few ε, and so a curvature of its square.
        moves = run.is_running & (curvature > (16 * tree.epsilon(D)) ** 2 * run.scaled_size)
        alpha = jnp.where(moves, run.rr / curvature, 0)
        p = run.slope + run.beta * run.direction
        h = run.slope - alpha * D**2 * (A.adjoint(image) + system.l2 * p)
        rr = jnp.sum(jnp.where(D != 0, h / D, 0) ** 2)
        beta = jnp.where(moves, rr / run.rr, 0)
        size = tree.inner(h, h) + 2 * beta * tree.inner(h, p) + beta**2 * run.size
        steps_left = jnp.where(moves, run.steps_left - 1, 0)
        scalars = beta, size, rr + beta**2 * run.scaled_size, rr, run.goal, steps_left
        return _Run(run.x + alpha * p, h, p, image, *scalars)

    with jax.named_scope("gradient_steps"):
        # Two steps to a pass let the vectors change places, where one would have to copy them.
        return control.repeat(_BLOCK // 2, lambda run: step(step(run)), run)


def _end(system: SupportSystem, run: _Run) -> Attempt:
    # A right-hand side that is not finite has no answer to look for.
    z = jnp.where(system.scale != 0, run.x / system.scale, 0)
    return _unit(system) * z + 0 * run.rr, ~(run.rr > run.goal)


def _factorise(system: SupportSystem) -> Attempt:
    """By Cholesky. A small pivot has lost digits, and the answer is then refined."""
    assert isinstance(system.A, Dense)
    # The scaling makes the diagonal one on the support, and off it any value will do.
    matrix = system.scale[:, None] * system.A.gram() * system.scale[None]
    factor = _cholesky(jnp.where(jnp.eye(system.rhs.size, dtype=bool), 1, matrix))
    pivot, eps = jnp.min(jnp.diagonal(factor)) ** 2, tree.epsilon(factor)

    def refine(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        z, residual, _, rounds = carry
        change = cho_solve((factor, True), residual)
        z += change
        good = (pivot > eps**0.25) | (tree.max_abs(change) <= eps**0.5 * tree.max_abs(z))
        return (
            z,
            control.cond(good, lambda: z, lambda: system.rhs - system.apply(z)),
            good,
            rounds + 1,
        )

    first: tuple[Array, ...] = (
        jnp.zeros_like(system.rhs),
        system.rhs,
        jnp.asarray(False),
        jnp.int32(0),
    )
    z, _, good, _ = control.while_loop(
        lambda carry: (pivot > 200 * eps) & ~carry[2] & (carry[3] < 5), refine, first
    )
    return z, good


def _cholesky(matrix: Array) -> Array:
    """The lower factor, or one with NaNs if the matrix is not positive definite."""
    # From this size OpenBLAS wakes threads of its own. They go on spinning, and take cores from
    # whatever XLA runs next.
    size = len(matrix)
    if size < 128:
        return lax.linalg.cholesky(matrix, symmetrize_input=False)

    def add_row(i: Array, upper: Array) -> Array:
        row = get(matrix, i) - Dense(upper).adjoint(Dense(upper).column(i))
        row *= lax.rsqrt(get(row, i))
        return put(upper, i, jnp.where(lax.iota(np.int32, size) >= i, row, 0))

    return strided(jnp.int32(size), 1, add_row, control.vary_like(jnp.zeros_like(matrix), matrix)).T
