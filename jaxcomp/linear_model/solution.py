"""What the lasso's front doors return."""

from jax import Array

from jaxcomp.core.solution import Solution
from jaxcomp.core.struct import exportable


@exportable
class LassoSolution(Solution):
    """A `Solution` with a certificate.

    Attributes:
        dual: a feasible point u of the dual problem; at the optimum it is the residual b − Ax.
        gap: φ(x) minus the dual objective at u, so that value − φ* ≤ gap.
        averaged_dual: ū of (6.6), under the dual and accelerated methods; otherwise `None`.
            It has no derivative.
        infeasibility: ρ(ū) of (6.8), likewise.
    """

    dual: Array
    gap: Array
    averaged_dual: Array | None
    infeasibility: Array | None


@exportable
class LassoPath(LassoSolution):
    """A `LassoSolution` for each of `lams`, stacked on axis 0."""

    lams: Array
