"""The best model without penalised coefficients, which `tol` and a path's scales refer to."""

from typing import Self

from jax import Array

from jaxcomp.core.struct import Struct
from jaxcomp.linear_model.batching.task import Result
from jaxcomp.linear_model.engine.state import Start
from jaxcomp.linear_model.model.base import Iterate, Model

# The share of the loss that `tol` is relative to where free columns may fit the data exactly. By
# default the residual is then rounding in float32, and 1e-8 of the data in float64.
LEAST_UNEXPLAINED = 1e-8


class NullFit(Struct):
    """The fit by the intercept and the free columns. Methods take the model as it was given."""

    tol: Array

    def has_minimum(self, valid: Array) -> Array:
        """Whether there is one to look for, given whether the arguments are `valid`."""
        return valid

    def point(self, model: Model) -> Iterate:
        """Its iterate."""
        raise NotImplementedError

    def start(self, model: Model, x0: Array | None) -> Start:
        """Where the engine begins, given the caller's start."""
        raise NotImplementedError

    def posed(self, model: Model) -> tuple[Model, Array]:
        """What the engine solves, and the gap to aim for."""
        raise NotImplementedError

    def limit(self, model: Model, x: Array) -> Array:
        """The gap that will do at `x`, if rounding allows no less."""
        raise NotImplementedError

    def settled(self, model: Model, result: Result, valid: Array) -> Result:
        """The engine's result, for the model as it was given."""
        raise NotImplementedError

    def updated(self, model: Model) -> Self:
        """The fit for a model that differs only in its penalty."""
        return self

    def resumed(self, model: Model, last: Self, start: Start) -> Start:
        """A warm start that was made beside the `last` fit, for this one."""
        return start
