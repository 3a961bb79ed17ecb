"""The inner solvers behind one signature. Each function prepares one for a model."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxcomp.core.tree import matmul
from jaxcomp.linear_model.engine import policy
from jaxcomp.linear_model.engine.newton import Answer, InnerSolver, Run
from jaxcomp.linear_model.inner import active_set, fista, qr
from jaxcomp.linear_model.inner.inverse_gram import ColumnProducts, Columns, Gram
from jaxcomp.linear_model.model.base import Iterate, Model, Quadratic
from jaxcomp.operators.dense import Dense
from jaxcomp.staging import native


def by_fista(model: Model, noise: Array, trend: Array | None) -> InnerSolver:
    """For any expansion of `model`, given its certificate's `noise`, and any path's `trend`."""
    fast = model.for_steps(noise)

    def solver(quadratic: Quadratic, point: Iterate, goal: Array, run: Run) -> Answer:
        rough, work = quadratic.replace(A=quadratic.A.over(fast)), run.work
        if trend is not None:
            point, work = fista.along(rough, point, trend), work.spent(2)
        start = fista.FistaState(point, fista.Momentum.none(point), run.L, work)
        end = fista.descend(rough, start, goal, quadratic.noise(point.x))
        return Answer(Run(end.work.spent(), end.L, run.mode), end.point.x)

    return solver


def by_active_set(whole: Model, value: Array, slots: int) -> InnerSolver:
    """For any expansion of some columns of `whole`, from where φ has this `value`."""
    solve = functools.partial(active_set.solve, slots=slots, yields=policy.is_small(whole))

    def solver(quadratic: Quadratic, point: Iterate, goal: Array, run: Run) -> Answer:
        A = quadratic.A
        if not (isinstance(A, Dense) and isinstance(whole.A, Dense)):  # The norms were estimates.
            A = Dense.of(A, None)
            quadratic = quadratic.replace(A=A, norms=jnp.sqrt(A.squared_norms()))
        products: ColumnProducts = Columns(A, quadratic.b)
        if A.shape[0] > native.LONGEST:
            gram = A.gram()
            products = Gram(gram, point.c + matmul(gram, point.x))
        data = active_set.ColumnData.of(quadratic, quadratic.noise(point.x))
        end = native.fused(solve, data, products, point.x, point.c, value, run.work)
        mode = policy.mode_after_active_set(whole, end.is_lost, end.is_tied)
        return Answer(Run(end.work.spent(), run.L, mode), end.x)

    return solver


def by_gram(value: Array, slots: int) -> InnerSolver:
    """The same for a sparse matrix that is too tall to be filled in."""

    def solver(quadratic: Quadratic, point: Iterate, goal: Array, run: Run) -> Answer:
        gram = quadratic.A.gram()
        norms = jnp.where(quadratic.norms > 0, jnp.sqrt(jnp.maximum(jnp.diagonal(gram), 0)), 0)
        quadratic = quadratic.replace(norms=norms)
        data = active_set.ColumnData.of(quadratic, quadratic.noise(point.x))
        products = Gram(gram, point.c + matmul(gram, point.x))
        solve = functools.partial(active_set.solve, slots=slots)
        end = native.fused(solve, data, products, point.x, point.c, value, run.work)
        return Answer(Run(end.work.spent(), run.L, jnp.asarray(policy.ACTIVE_SET)), end.x)

    return solver


def by_products(products: ColumnProducts, value: Array, noise: Array, slots: int) -> InnerSolver:
    """The same within a batch's native routine, which has prepared the `products`."""

    def solver(quadratic: Quadratic, point: Iterate, goal: Array, run: Run) -> Answer:
        data = active_set.ColumnData.of(quadratic, noise)
        end = active_set.solve(data, products, point.x, point.c, value, run.work, slots, True)
        mode = policy.mode_after_active_set(quadratic, end.is_lost, end.is_tied)
        return Answer(Run(end.work, run.L, mode), end.x, end.r, end.c)

    return solver


def by_qr(seed: Array | None, value: Array, slots: int) -> InnerSolver:
    """From `seed`, or from zero."""

    def solver(quadratic: Quadratic, point: Iterate, goal: Array, run: Run) -> Answer:
        end = qr.solve(quadratic, seed, value, run.work, slots)
        return Answer(Run(end.work, run.L, policy.mode_after_qr(end.is_minimum)), end.x, end.r)

    return solver
