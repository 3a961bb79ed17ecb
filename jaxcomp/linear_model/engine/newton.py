"""Proximal Newton steps: an inner solver minimises the loss's expansion, and a search follows."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control
from jaxcomp.linear_model.engine import policy
from jaxcomp.linear_model.inner.work import Work
from jaxcomp.linear_model.model.base import Iterate, Model, Quadratic
from jaxcomp.linear_model.model.certificate import Certificate


class Run(NamedTuple):
    """What passes from one call of an inner solver to the next, as in `EngineState`."""

    work: Work
    L: Array
    mode: Array


class Answer(NamedTuple):
    """An inner solver's x, and r and c there if it knows them as well as products would give."""

    run: Run
    x: Array
    r: Array | None = None
    c: Array | None = None


# From a quadratic model, its iterate and the gap to reach.
InnerSolver = Callable[[Quadratic, Iterate, Array, Run], Answer]


def step(
    model: Model, solver: InnerSolver, point: Iterate, goal: Array, gap: Array, run: Run
) -> tuple[Iterate, Run]:
    """A proposal, on the way from `gap` to `goal`. The caller searches along the line to it."""
    work, value = run.work, model.value(point)
    if not model.is_quadratic:
        goal = jnp.maximum(goal / 2, policy.FORCING * gap) / model.stress(value)
    run = run._replace(work=work.for_expansion(model))
    run, x, r, c = solver(*model.expansion(point), goal, run)
    run = run._replace(work=work.after_expansion(model, run.work, value))
    return model.propose(point, x, r, c), run


def minimise(
    model: Model, solver: InnerSolver, point: Iterate, goal: Array, last: Certificate, run: Run
) -> tuple[Iterate, Run]:
    """Such steps and their searches, from the certificate `last` until the gap is `goal`."""
    if model.is_quadratic:
        return step(model, solver, point, goal, last.first_order_gap, run)
    Carry = tuple[Iterate, Run, Certificate, Array]

    def one_step(carry: Carry) -> Carry:
        point, run, last, _ = carry
        proposal, run = step(model, solver, point, goal, last.first_order_gap, run)
        point = model.search(point, proposal)
        proof = model.certify(point)
        gains = proof.improves_on(last) & (proof.first_order_gap > goal)
        return point, run, proof, gains & (run.work.steps < run.work.limit)

    first = control.vary_like((point, run, last, jnp.asarray(True)), model)
    point, run, _, _ = control.while_loop(lambda carry: carry[3], one_step, first)
    return point, run._replace(work=run.work.spent())
