"""What the front doors of linear models return."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomp.core.solution import Solution, Status, describe_record
from jaxcomp.core.struct import Struct, exportable


@exportable
class LassoSolution(Solution):
    """A `Solution` with a certificate.

    Attributes:
        dual: a feasible point u of the dual problem; at the optimum it is the residual
            b − Ax − intercept.
        gap: φ(x) minus the dual objective at u, so that value − φ* ≤ gap.
        averaged_dual: ū of (6.6), under the dual and accelerated methods; otherwise `None`.
            It has no derivative.
        infeasibility: ρ(ū) of (6.8), likewise.
        intercept: the best constant to add to Ax, or zero if none was asked for.
    """

    dual: Array
    gap: Array
    averaged_dual: Array | None
    infeasibility: Array | None
    _: dataclasses.KW_ONLY
    intercept: Array | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of stored format 1 have no intercept, and nor had their problems."""
        vars(self).update(state)
        if "intercept" not in state:
            arrays, zero = jnp if isinstance(self.x, Array) else np, None
            if isinstance(self.x, Array | np.ndarray):
                zero = arrays.zeros(self.x.shape[:-1], self.x.dtype)
            vars(self)["intercept"] = zero


@exportable
class LassoPath(LassoSolution):
    """A `LassoSolution` for each of `lams`, stacked on axis 0."""

    lams: Array


@exportable
class GLMSolution(Solution):
    """A `Solution` of `glm`.

    Attributes:
        intercept: the constant in the scores, one for each output; zero if none was asked for.
        dual: a feasible point of the dual problem, shaped like the scores. At the optimum it is
            minus the loss's gradient in them.
        gap: a proven bound on value − φ*, or infinity if the loss or the penalty allows none.
    """

    intercept: Array
    dual: Array
    gap: Array


@exportable
class GLMPath(GLMSolution):
    """A `GLMSolution` for each of `scales`, stacked on axis 0."""

    scales: Array


@exportable
class CrossValidation(Struct):
    """What `glm_cv` returns. The chosen coefficients are `path.x[best]` or `path.x[simplest]`.

    Attributes:
        path: the fits to all rows.
        deviance: for each scale, the mean over the folds of the deviance of their held-out rows.
            Each fold counts by the weight of those rows.
        standard_error: that of this mean.
        best: the index of the least deviance, among the scales at which no fit failed, if any.
        simplest: that of the largest such scale whose deviance is within one standard error of it.
        status: for each scale, `CONVERGED` if all of its fits are, and else one of their statuses.
        folds: the fold that holds out each row, from zero.
    """

    path: GLMPath
    deviance: Array
    standard_error: Array
    best: Array
    simplest: Array
    status: Array
    folds: Array

    @property
    def scales(self) -> Array:
        """Those of the path."""
        return self.path.scales

    @property
    def converged(self) -> Array:
        """Whether every fit did."""
        return (self.status == Status.CONVERGED.value).all(axis=-1)

    def __repr__(self) -> str:
        return describe_record(self, hidden=("path",))
