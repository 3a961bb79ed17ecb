"""Starts along a path on a tall matrix, for a loss that is not quadratic.

A Newton step costs a new Hessian, or many passes over the matrix. But the Hessian changes little
from one point to the next, so one is carried along: scaled by the loss's total curvature, and
corrected by the BFGS formula. A step then takes two products. They are of changes, so float32 will
do for them. As in `prediction`, the answers are only starts, which the engine checks.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomp.core import control, tree
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import matmul
from jaxcomp.linear_model.batching.prediction import Guess, Reduced
from jaxcomp.linear_model.batching.task import Task
from jaxcomp.linear_model.model.base import Iterate, Quadratic
from jaxcomp.linear_model.model.certificate import Misfit
from jaxcomp.linear_model.model.generalised import Generalised
from jaxcomp.operators.base import Operator
from jaxcomp.operators.dense import Dense
from jaxcomp.operators.weighted import Weighted
from jaxcomp.staging.batches import batched

_MOST_STEPS = 24  # A path of ten points takes about ten for each, and one of a hundred three.


class _Point(Struct):
    """What a step needs of an `Iterate` and its `Fit`. The loss itself would double its cost."""

    x: Array
    r: Array
    c: Array
    scores: Array
    intercept: Array
    bend: Array

    @staticmethod
    def of(point: Iterate) -> "_Point":
        fit = point.fit
        return _Point(point.x, point.r, point.c, fit.scores, fit.intercept, fit.bend)


class _Search(Struct):
    """The best point, and the Hessian as in `Secant`.

    Attributes:
        steps: the pairs of products with A: one for each step, and one for each exact check.
        iterations: those of the steps' solver.
    """

    point: _Point
    gram: Array
    steps: Array
    iterations: Array


class Secant(Struct):
    """A for the steps, and `gram`, the Hessian over the total curvature."""

    A: Operator
    gram: Array

    @staticmethod
    def at(model: Generalised, point: Iterate) -> "Secant":
        """With the Hessian at `point`."""
        # Norms without the rows' weights let a batch share one copy.
        plain = model.replace(norms=jnp.sqrt(model.A.squared_norms()))
        A = plain.for_steps(noise=jnp.zeros_like(model.null))
        weighted = Weighted(A, model.loss.curvature(point.fit, point.r), outputs=1)
        in_turn = batched(_gram, lambda batch: batch.each(_gram), lambda weighted: weighted)
        return Secant(A.for_many_solves(), in_turn(weighted))

    def guess(self, task: Task) -> tuple[Guess, Array]:
        """A start for the task, from its own, and the `gram` for the next point.

        Float32 limits one run of steps to about seven digits, so a tight goal takes another.
        """
        model, start = task.model, task.start.point(task.model)
        assert isinstance(model, Generalised)
        Carry = tuple[Iterate, _Search, Array, Array]

        def run(carry: Carry) -> Carry:
            point, search, last_gap, _ = carry
            search = _descend(task, self.A, search.replace(point=_Point.of(point)))
            end = search.point
            point = model.at(end.x, model.scores(end.x), end.intercept)
            gap = model.certify(point).first_order_gap
            goes_on = (gap > task.goal) & (gap < last_gap / 2) & (search.steps < _MOST_STEPS)
            return point, search.replace(steps=search.steps + 1), gap, goes_on

        search = _Search(_Point.of(start), self.gram, jnp.int32(0), jnp.int32(0))
        unknown = jnp.full_like(task.goal, jnp.inf)
        first = control.vary_like((start, search, unknown, task.valid), task)
        point, search, _, _ = control.while_loop(lambda carry: carry[3], run, first)
        return Guess(point, search.iterations, search.steps), search.gram


def _descend(task: Task, A: Operator, search: _Search) -> _Search:
    """Steps with `A` until the gap seems small, or they are no more than rounding."""
    model, eps = task.model, tree.epsilon(search.gram)
    assert isinstance(model, Generalised)
    goal = task.goal / (2 * model.stress(model.value(task.start.point(model))))

    def step(carry: tuple[_Search, Array]) -> tuple[_Search, Array]:
        now, old = carry[0], carry[0].point
        x, iterations = _minimiser(task, old, jnp.sum(old.bend) * now.gram, goal, now.iterations)
        new = _moved(model.replace(A=A), old, x)
        s, y = new.x - old.x, old.c - new.c
        # The trapezoid rule gives the fall in the loss. A rejected step still corrects `gram`.
        fall = tree.inner(old.c + new.c, s) / 2 - model.penalty.change_along(old.x, x)(1.0)
        point = tree.where(fall >= -eps * model.scale, new, old)
        gram = _corrected(now.gram, s, y / jnp.sum(point.bend))
        is_sound = (tree.inner(s, y) > (16 * eps) ** 2 * model.scale) & tree.all_finite(gram)
        gram = jnp.where(is_sound, gram, now.gram)
        after = _Search(point, gram, now.steps + 1, now.iterations + iterations)
        return after, is_sound & (_gap(model, point) > goal) & (after.steps < _MOST_STEPS)

    first = control.vary_like((search, jnp.asarray(True)), task)
    return control.while_loop(lambda carry: carry[1], step, first)[0]


def _gram(A: Weighted) -> Array:
    """It takes a copy of A. Float32's rounding must not leave it asymmetric or indefinite."""
    gram = A.gram() / jnp.sum(A.curvature.weights)
    shift = 16 * float(np.finfo(np.float32).eps) * abs(jnp.diagonal(gram))
    return (gram + gram.T) / 2 + jnp.diag(shift)


def _minimiser(
    task: Task, point: _Point, hessian: Array, goal: Array, spent: Array
) -> tuple[Array, Array]:
    """That of the penalty plus the quadratic that has this `hessian` at `point`."""
    model, groups = task.model, task.model.penalty.groups
    norms = jnp.where(model.norms > 0, jnp.sqrt(jnp.maximum(jnp.diagonal(hessian), 0)), 0)
    norms = norms if groups is None else groups.metric(norms)
    # Of A only the shape is read, and of b the norm, which rounding is relative to.
    b = jnp.full_like(norms, jnp.sqrt(2 * model.scale / norms.size))
    quadratic = Quadratic(Dense(hessian), norms, model.penalty, b)
    task = task.replace(
        model=quadratic,
        start=task.start.replace(target=point.c + matmul(hessian, point.x)),
        goal=goal,
        options=task.options.replace(max_steps=task.options.max_steps - spent),
    )
    return Reduced.of(quadratic, hessian).minimiser(task, point.x)


def _moved(model: Generalised, old: _Point, x: Array) -> _Point:
    """The point at `x`, with an intercept that is the best one to first order."""
    loss, change, intercept = model.loss, model.scores(x - old.x), old.intercept
    if loss.has_intercept:
        intercept -= jnp.sum(old.bend * change) / jnp.sum(old.bend)
    fit, r = loss.at(old.scores + change, intercept, jnp.ones_like(model.null))
    turn = loss.hessian(fit).level(r)
    r -= fit.bend * turn
    c = old.c + model.correlations(r - old.r)
    return _Point(x, r, c, fit.scores, intercept + turn, fit.bend)


def _corrected(gram: Array, s: Array, y: Array) -> Array:
    """The BFGS update, after which gram·s = y."""
    u = matmul(gram, s)
    return gram - jnp.outer(u, u) / tree.inner(s, u) + jnp.outer(y, y) / tree.inner(s, y)


def _gap(model: Generalised, point: _Point) -> Array:
    """About what the engine will find. The loss's part is that of least squares of its scale."""
    length = jnp.sqrt(2 * model.scale)
    misfit = Misfit(
        value=model.scale,
        gap=lambda shrink: (1 - shrink) ** 2 * model.scale,
        length=length,
        size=length,
        noise=tree.epsilon(length) * length,
        cancelled=None,
        scale=model.scale,
    )
    return model.penalty.certify(point.x, point.c, model.norms, misfit).first_order_gap
