"""`InteriorPoint`, and when the default picks it."""

from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, tree
from jaxcomp.core.method import Method
from jaxcomp.core.penalty import Sum
from jaxcomp.core.problem import Problem
from jaxcomp.core.tree import PyTree
from jaxcomp.polyhedral import rows
from jaxcomp.polyhedral.programme import Programme, terms_of

_FEW = 64  # variables, up to which factorisations cost less than gradient steps with an exact prox
# By the bits of the dtype, the unknowns up to which a sum is better off with dense factors than
# with ADMM. Larger ones tend to be too ill conditioned for float32, as do long differences.
_DENSE = {32: 128, 64: 512}
_ENTRIES = 2**24  # of a dense matrix of rows
_MOST = 2**27  # the same, and of a dense Hessian, when the method is asked for by name


class InteriorPoint(Method):
    """Mehrotra's interior-point method with an exact finish, for piecewise-linear penalties.

    It takes bounds, simplices, planes, L1 and L∞ norms and balls, differences and ridge terms,
    alone or in a sum. A quadratic f takes about ten factorisations. `minimize` picks this method by
    itself where it is the fastest. It has no `init` and `step` to run by hand.

    >>> import jaxcomp as jc
    >>> cost, method = jnp.array([3.0, 1.0, 2.0]), InteriorPoint()
    >>> jc.minimize(cost.dot, jnp.zeros(3), jc.prox.simplex(), method=method).x.round(6).tolist()
    [0.0, 1.0, 0.0]
    """

    def init(self, problem: Any, x0: PyTree) -> NoReturn:
        raise TypeError("method=InteriorPoint() is only for minimize")


def choose(problem: Problem, x: PyTree, method: Method | None) -> tuple[Programme, Array] | None:
    """The problem as a programme with its start, if this method was named or is the best."""
    if isinstance(method, InteriorPoint):
        return _required(problem, x)
    if method is not None or _obstacle(problem, x) is not None:
        return None
    size, is_sum = tree.size(x), isinstance(problem.penalty, Sum)
    if size > _FEW and (not is_sum or control.is_sharded((x, problem.args))):
        return None
    if any(any(jax.typeof(leaf).sharding.spec) for leaf in jax.tree.leaves(x)):
        return None
    programme, u = _with_layout(problem, x)
    found = jax.eval_shape(programme.rows, u)
    if is_sum:
        bits = jnp.finfo(u.dtype).bits
        is_small = u.size <= _DENSE[bits] and found.z.size * u.size <= _ENTRIES
        wins = is_small if programme.bands is None else bits == 64
    else:
        wins = programme.is_quadratic and found.z.size > 0 and not found.has_kinks
    return (programme, u) if wins else None


def _with_layout(problem: Problem, x: PyTree) -> tuple[Programme, Array]:
    programme, u = Programme.of(problem, x)
    return programme.in_bands(u) if u.size > _FEW else programme, u


def _obstacle(problem: Problem, x: PyTree) -> str | None:
    terms = terms_of(problem)
    for term in terms:
        if name := rows.obstacle(term.penalty):
            return f"a piecewise-linear penalty from jaxcomp.prox, and {name} is not one"
    images = jax.eval_shape(lambda x: [term.apply(x) for term in terms], x)
    if any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves((x, images))):
        return "a real x and a real K"
    return None if tree.size(x) else "at least one variable"


def _required(problem: Problem, x: PyTree) -> tuple[Programme, Array]:
    if need := _obstacle(problem, x):
        raise ValueError(f"method=InteriorPoint() needs {need}")
    programme, u = _with_layout(problem, x)
    count = jax.eval_shape(programme.rows, u).z.size
    if programme.bands is None and max(count, u.size) * u.size > _MOST:
        raise ValueError(
            f"method=InteriorPoint() would need dense matrices for {u.size:,} unknowns and "
            f"{count:,} rows; leave method out"
        )
    return programme, u
