"""All that a call of `lasso` or `glm` was given, checked and put into one form."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomp.core import inputs, tree
from jaxcomp.core.driver import Options
from jaxcomp.core.inputs import Requirement
from jaxcomp.core.penalty import Penalty
from jaxcomp.core.solution import Solution
from jaxcomp.core.struct import Struct, static
from jaxcomp.core.tree import Scalar
from jaxcomp.linear_model.families import Family
from jaxcomp.linear_model.fit import arrays
from jaxcomp.linear_model.fit.data import Data
from jaxcomp.staging import lean, programs

T = TypeVar("T", bound=Solution)

_MOST_POINTS = 100_000
_MOST_ENTRIES = 10**8  # in the histories of a path; ten times what the defaults need


class Settings(Struct):
    """The arguments that say how to solve."""

    x0: Array | None
    tol: Scalar
    options: Options
    batching: str | None = static()

    @staticmethod
    def of(
        x0: Array | None, tol: Any, options: Options, batching: Any, dtype: np.dtype
    ) -> "Settings":
        """With the default `tol` for a gap."""
        inputs.require_scalars(tol=tol)
        if batching not in (None, "sequential", "wide"):
            raise ValueError(f"batching must be None, 'sequential' or 'wide', got {batching!r}")
        default = 1e-8 if jnp.finfo(dtype).bits == 64 else 1e-5
        tol = default if tol is None else inputs.with_float_scalars(tol)
        return Settings(x0, tol, options, batching)


class Request(Struct):
    """What the front doors share."""

    data: Data
    settings: Settings


class LassoRequest(Request):
    """The arguments of `lasso` and `lasso_path`, but for the weights of the L1 term."""

    l2: Scalar
    positive: bool = static()

    @staticmethod
    def of(
        A: Any, b: Any, l2: Any, x0: Any, tol: Any, options: Options, batching: Any, **flags: Any
    ) -> "LassoRequest":
        """The `flags` are `positive`, `intercept` and `real`."""
        inputs.require_flags(**flags)
        x0 = None if x0 is None else arrays.as_array("x0", x0)
        data = Data.of_lasso(A, b, x0, flags["intercept"], flags["real"])
        if flags["positive"] and data.dtype.kind == "c":
            raise TypeError("positive=True needs real A and b, or real=True")
        inputs.require_scalars(l2=l2)
        settings = Settings.of(x0, tol, options, batching, data.dtype)
        return LassoRequest(data, settings, inputs.with_float_scalars(l2), bool(flags["positive"]))

    def requirements(self, lam: Any, name: str = "lam") -> list[Requirement]:
        """The conditions on the parameters."""
        return [
            inputs.non_negative(name, lam),
            inputs.finite_non_negative("l2", self.l2),
            inputs.finite_non_negative("tol", self.settings.tol),
        ]

    def explain(self, status: Array) -> None:
        """Raise if concrete data caused a failure."""
        self.data.explain(status, "A", inputs.finite("b", self.data.y))


class GLMRequest(Request):
    """The arguments of `glm` and `glm_path`, and what `convert` could tell before tracing."""

    family: Family
    penalty: Penalty
    has_blocks: bool = static()
    has_free: bool | None = static()

    @property
    def has_gap(self) -> bool:
        """Whether the engine takes both the loss and the penalty."""
        return self.has_blocks and self.family.has_gap

    def is_valid(self) -> Array:
        """Whether the arguments meet their requirements."""
        tol = inputs.finite_non_negative("tol", self.settings.tol)
        parts = self.family.is_valid(), self.penalty.is_valid(), self.data.A.is_valid()
        return tree.all_true([inputs.satisfied([*self.data.requirements(self.family), tol]), parts])

    def explain(self, status: Array) -> None:
        """Raise if concrete data caused a failure."""
        self.data.explain(status, "X", *self.data.requirements(self.family))


def run(body: Callable[..., T], request: Request, *others: Any) -> T:
    """`body(request, *others)` as a compiled program, and first as a lean one."""

    def solve(options: Options) -> T:
        settings = request.settings.replace(options=options)
        return programs.jit(body)(request.replace(settings=settings), *others)

    return lean.first(solve, request.settings.options, (request, others))


def grid(num: int, ratio: Any, dtype: np.dtype) -> Any:
    """`num` fractions that fall geometrically from 1 to `ratio`."""
    inputs.require_scalars(ratio=ratio)
    if inputs.is_traced(ratio) or not 0 < ratio <= 1:
        raise ValueError(f"ratio must be a concrete number in (0, 1], got {ratio}")
    return (float(ratio) ** np.linspace(0, 1, num)).astype(jnp.finfo(dtype).dtype)


def require_short_path(name: str, points: int, options: Options) -> None:
    """A program that cannot get the memory for its results may wait for ever."""
    if points > _MOST_POINTS:
        raise ValueError(f"{name} may give a path at most {_MOST_POINTS:,} points, got {points:,}")
    if points * (options.history_length or 0) > _MOST_ENTRIES:
        raise ValueError(
            f"max_steps times the number of points must be at most {_MOST_ENTRIES:,} with "
            "history=True, which keeps room for every step"
        )
