"""What both methods carry from one iteration to the next."""

from typing import Any

from jax import Array

from jaxcomp.core.solution import Counts
from jaxcomp.core.struct import Struct
from jaxcomp.splitting.certificate import Residuals
from jaxcomp.splitting.problem import Iterate
from jaxcomp.splitting.units import Units


class SplitState(Struct):
    """The state of a solve.

    Attributes:
        residuals: what is cheap to know of `point`.
        L: f's Lipschitz estimate in the primal-dual method, and the damping δ in ADMM.
        accepted: whether the last trial was.
        by_admm: whether ADMM has taken over.
        steps: the primal-dual method's own state; `None` if the problem is too small for it.
        weights: ADMM's.
    """

    point: Iterate
    residuals: Residuals
    L: Array
    accepted: Array
    counts: Counts
    units: Units
    by_admm: Array
    steps: Any
    weights: Any

    x = property(lambda self: self.point.x)
    value = property(lambda self: self.residuals.value)
