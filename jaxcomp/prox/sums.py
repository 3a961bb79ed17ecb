"""Penalties of K·x, and sums of penalties: which have an exact prox, and how to split the rest."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcomp.core import inputs, tree
from jaxcomp.core.penalty import Composed, Penalty, Sum, Zero, require_convex
from jaxcomp.core.tree import PyTree
from jaxcomp.prox import common, euclidean, groups, linear, ordered, rules, simplices, spectral
from jaxcomp.prox.barrier import LogBarrier
from jaxcomp.prox.blocks import AlongAxis
from jaxcomp.prox.duality import Polar
from jaxcomp.prox.moduli import LInfBall
from jaxcomp.prox.separable import L1, Box, Constrained, ElasticNet, SquaredL2, can_clip
from jaxcomp.prox.user import Projection

_CONSTRAINTS = (
    *(Box, Constrained, LInfBall, LogBarrier, Polar, Projection, ordered.Monotone),
    *(euclidean.L2Ball, euclidean.SecondOrderCone, simplices.Simplex, simplices.L1Ball),
    *(linear.Plane, linear.BoxSection, linear.AffineSet, spectral.PsdCone, spectral.SpectralBall),
)


def composed(penalty: Penalty, K: Any) -> Penalty:
    """Ψ(K·x). It has no exact prox, so it is for `minimize` and `glm` only.

    Args:
        penalty: a convex Ψ. With a constraint, such as `box`, the result constrains K·x.
        K: a dense or sparse matrix, a `LinearOperator`, or a linear JAX function of x, which may
            take and return pytrees, and may add a constant. JAX derives its adjoint.

    >>> from jaxcomp.prox import l1
    >>> float(composed(l1(2.0), jnp.diff).value(jnp.array([1.0, 4.0, 3.0])))
    8.0
    """
    common.require_penalty("penalty", penalty)
    require_convex("prox.composed", penalty)
    if callable(K):
        return Composed(penalty, _call, (K,))
    if hasattr(K, "args") and hasattr(K, "matvec") and not hasattr(K, "dot"):
        return Composed(penalty, _call, (K.matvec, *inputs.as_arrays(K.args)))
    matrix = inputs.from_scipy(inputs.as_arrays(K))
    if getattr(matrix, "ndim", None) != 2 or not all(
        map(inputs.is_numeric, jax.tree.leaves(matrix))
    ):
        raise TypeError(f"K must be a matrix, a LinearOperator or a linear function, got {K!r}")
    inputs.enforce(inputs.finite("K", matrix))
    return Composed(penalty, _times, (matrix,))


def _call(x: PyTree, function: Callable[..., PyTree], *args: Any) -> PyTree:
    return function(x, *args)


def _times(x: PyTree, matrix: Any) -> PyTree:
    if not inputs.is_numeric(x) or x.ndim not in (1, 2) or len(x) != matrix.shape[1]:
        shape = jax.tree.map(jnp.shape, x)
        raise ValueError(f"K has shape {matrix.shape}, which does not fit x's shape {shape}")
    dtype = np.result_type(x.dtype, 1j) if matrix.dtype.kind == "c" else x.dtype
    return matrix.astype(dtype) @ x.astype(dtype)


def _chained(x: PyTree, outer: Composed, inner: Composed) -> PyTree:
    return outer.apply(inner.apply(x))


def as_term(penalty: Penalty) -> Composed:
    """The penalty as Ψ(K·x), with every composition gathered in K. A plain one has no K."""
    match penalty:
        case Composed() if (outer := as_term(penalty.penalty)).function is not None:
            maps = (each.replace(penalty=Zero()) for each in (outer, penalty))
            return Composed(outer.penalty, _chained, tuple(maps))
        case Composed():
            return penalty
        case rules.Scaled() if (term := as_term(penalty.penalty)).function is not None:
            return term.replace(penalty=penalty.replace(penalty=term.penalty))
    return Composed(penalty, None, ())


class Arranged(NamedTuple):
    """A sum, as a penalty with an exact prox or else as a `Sum`.

    Attributes:
        places: for each penalty that was given, its term in the `Sum`, if it has one of its own
            and is not the first term without a K.
    """

    penalty: Penalty
    places: tuple[int | None, ...]


def is_sum(penalty: Any) -> bool:
    """Whether this argument is for `arrange`."""
    if isinstance(penalty, Penalty):
        return as_term(penalty).function is not None
    return isinstance(penalty, list | tuple)


def arrange(penalties: Any, x: PyTree) -> Arranged:
    """Merge the plain penalties as far as the catalogue allows, with a constraint first."""
    given = list(penalties) if isinstance(penalties, list | tuple) else [penalties]
    given = [Zero() if penalty is None else penalty for penalty in given]
    for penalty in given:
        common.require_penalty("each item of penalty", penalty)
    terms = dict(enumerate(map(as_term, given)))
    plain = [i for i, term in terms.items() if term.function is None]
    own: Penalty = Zero()
    for i in sorted(plain, key=lambda i: not _is_constraint(given[i])):
        if (both := _merged(own, given[i], x)) is not None:
            own = both
            del terms[i]
    if not terms:
        return Arranged(own, (None,) * len(given))
    first = [] if isinstance(own, Zero) else [Composed(own, None, ())]
    result = Sum((*first, *terms.values()))
    require_convex("a sum without an exact prox", result)
    places = {i: place for place, i in enumerate(terms, len(first))}
    return Arranged(result, tuple(map(places.get, range(len(given)))))


def _is_constraint(penalty: Penalty) -> bool:
    if isinstance(penalty, rules.Rule | AlongAxis) and not isinstance(penalty, Polar):
        return _is_constraint(penalty.penalty)
    return isinstance(penalty, _CONSTRAINTS)


class Section(linear.BoxSection):
    """One that may be empty, which is a finding of the solve and no mistake in an argument."""

    given: tuple[Penalty, Penalty]

    def requirements(self) -> Iterable[inputs.Requirement]:
        return ()

    def is_valid(self) -> jax.Array:
        return self.given[0].is_valid() & self.given[1].is_valid()


def _merged(first: Penalty, second: Penalty, x: PyTree) -> Penalty | None:
    """The sum of two penalties, if it has an exact prox."""
    if isinstance(first, Zero) or isinstance(second, Zero):
        return second if isinstance(first, Zero) else first
    for pair in ((first, second), (second, first)):
        match pair:
            case (Constrained() as bounded, L1() | SquaredL2() as penalty):
                if (inner := _merged(bounded.penalty, penalty, x)) is not None:
                    return Constrained(inner, bounded.box)
            case (L1() as a, L1() as b):
                return L1(tree.add(*(inputs.spread("weight", each.weight, x) for each in (a, b))))
            case (L1() as lasso, SquaredL2() as ridge):
                return ElasticNet(lasso, ridge)
            case (L1() as lasso, groups.GroupLasso() as grouped):
                return groups.SparseGroupLasso(lasso, grouped)
            case (L1() as lasso, ordered.TotalVariation() as variation) if _is_scalar(lasso.weight):
                return ordered.FusedLasso(lasso, variation)
            case (Box() as box, linear.Plane(equality=True) as plane):
                return Section(box, plane, pair)
            case (Box() as box, simplices.Simplex() as simplex):
                lower = jax.tree.map(lambda bound: jnp.maximum(bound, 0), box.lower)
                plane = linear.Plane(jax.tree.map(jnp.ones_like, x), simplex.radius, True)
                return Section(box.replace(lower=lower), plane, pair)
            case (penalty, SquaredL2() as ridge) if penalty.separable or _is_scalar(ridge.weight):
                return rules.PlusQuadratic(penalty, ridge, 0.0)
            case (penalty, Box() as box) if penalty.separable and can_clip(penalty, box):
                return Constrained(penalty, box)
    return None


def _is_scalar(parameter: PyTree) -> bool:
    return not common.is_metric(parameter)
