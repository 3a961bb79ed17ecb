"""Between the penalties as the caller listed them and the terms that the solver works on."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxcomp.core import inputs, tree
from jaxcomp.core.penalty import Sum
from jaxcomp.core.problem import Problem
from jaxcomp.core.solution import Solution, Status, SumSolution
from jaxcomp.core.tree import PyTree
from jaxcomp.implicit.rule import frozen
from jaxcomp.prox.sums import Arranged
from jaxcomp.splitting.problem import Parts, Split


def multipliers_by_term(multipliers: Any, penalty: Any, arranged: Arranged | None) -> Parts:
    """The argument `multipliers`, with an entry or `None` for each term of the `Sum`."""
    if arranged is None:
        if multipliers is not None:
            raise ValueError("multipliers is only for a list of penalties, or for a composed one")
        return ()
    places, is_list = arranged.places, isinstance(penalty, list | tuple)
    given = (
        [None] * len(places) if multipliers is None else multipliers if is_list else [multipliers]
    )
    if not isinstance(given, list | tuple) or len(given) != len(places):
        raise ValueError(
            f"multipliers must be a list with an entry for each of {len(places)} penalties"
        )
    by_place = {
        place: inputs.as_variable("multipliers", y)
        for place, y in zip(places, given, strict=True)
        if y is not None
    }
    count = len(arranged.penalty.terms) if isinstance(arranged.penalty, Sum) else 0
    return tuple(map(by_place.get, range(count)))


def on_span(problem: Problem) -> Problem:
    """f without its curvature in directions that x never takes. If negative, that upsets ADMM."""
    split = Split(problem)
    if not split.has_own_term:
        return problem
    project = split.terms[0].penalty._onto_span
    return problem.replace(f=Partial(lambda f, x, *args: f(project(x), *args), problem.f))


def as_given(solution: Solution, penalty: Any, arranged: Arranged) -> SumSolution:
    """The solution with a multiplier for each penalty, and `INFEASIBLE` if merged ones conflict."""
    fields = dict(vars(solution))
    if arranged.places.count(None) > 1:
        own = arranged.penalty.terms[0] if isinstance(arranged.penalty, Sum) else arranged.penalty
        # A prox leaves its result outside the domain only if that is empty.
        x, status = frozen(solution.x), solution.status
        empty = (
            (own.value(x) == np.inf) & tree.all_finite(x) & (status != Status.INVALID_INPUT.value)
        )
        fields["status"] = jnp.where(empty, Status.INFEASIBLE.value, status)
    by_term = fields.pop("multipliers", ())
    found = [None if place is None else by_term[place] for place in arranged.places]
    return SumSolution(
        **fields, multipliers=found if isinstance(penalty, list | tuple) else found[0]
    )


def explain_invalid_sum(penalty: Sum, x: PyTree, status: Array) -> None:
    """Raise if a concrete K was found not to be linear."""
    failed = inputs.is_readable(status) and np.asarray(status) == Status.INVALID_INPUT
    if failed and not penalty.is_linear(x):
        raise ValueError("K must be linear, but its derivative changes from one point to another")
