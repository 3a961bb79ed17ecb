"""What a solve returns."""

import dataclasses
import enum
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomp.core import inputs, tree
from jaxcomp.core.struct import Struct, exportable
from jaxcomp.core.tree import PyTree


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` is an integer array that compares with these.

    The members are `CONVERGED`, `MAX_STEPS`, `STALLED`, `LINE_SEARCH_FAILED`, `NON_FINITE`,
    `INVALID_INPUT`, `NO_MINIMUM` and `INFEASIBLE`, numbered from zero.

    >>> Status.CONVERGED.advice
    'The tolerance was met.'
    """

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    LINE_SEARCH_FAILED = 3
    NON_FINITE = 4
    INVALID_INPUT = 5
    NO_MINIMUM = 6
    INFEASIBLE = 7

    @property
    def advice(self) -> str:
        """What happened and what to do about it."""
        return _ADVICE[self]


_ADVICE = {
    Status.CONVERGED: "The tolerance was met.",
    Status.MAX_STEPS: (
        "The step limit came first: raise max_steps, loosen tol, or use the default method."
    ),
    Status.STALLED: (
        "Rounding allows no more progress: use float64 or loosen tol. If you chose a method, try "
        "the default."
    ),
    Status.LINE_SEARCH_FAILED: (
        "No step size gave descent: check that f is smooth (abs, max and ReLU are not; such a term "
        "belongs in the penalty), that its gradient is right, and that it is convex if the method "
        "needs that."
    ),
    Status.NON_FINITE: (
        "A NaN or an infinity appeared: check the data, its labels and its range, and the start."
    ),
    Status.NO_MINIMUM: (
        "There is no minimum: the objective is unbounded below, or only nears its lowest value as "
        "x grows without limit, as with separable classes. Add a penalty or a constraint."
    ),
    Status.INFEASIBLE: "No point meets all of the constraints: loosen one, or make it a penalty.",
    Status.INVALID_INPUT: (
        "A traced argument is out of range: repeat the call outside jit and vmap to see which."
    ),
}


class ConvergenceWarning(UserWarning):
    """A solve outside any transformation ended without converging."""


@exportable
class Counts(Struct):
    """Calls of the oracle: values of f, gradients of f, proxes of Ψ, and products with f's Hessian.

    A gradient reuses the forward pass of a counted value, so for least squares
    `f + grad + 2·hessian` is the number of matrix-vector products.
    """

    f: Array
    grad: Array
    prox: Array
    hessian: Any = np.int32(0)

    @staticmethod
    def zero() -> "Counts":
        """No calls."""
        return Counts(*[jnp.zeros((), jnp.int32)] * 4)

    def plus(self, f: Any = 0, grad: Any = 0, prox: Any = 0, hessian: Any = 0) -> "Counts":
        """These counts with further calls, given as integers or booleans."""
        return tree.add(self, Counts(*map(jnp.int32, (f, grad, prox, hessian))))

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """Pickles of version 1 have no `hessian`."""
        vars(self).update(fields)
        if "hessian" not in fields:
            vars(self)["hessian"] = 0 * self.f


@exportable
class History(Struct):
    """Entry k describes the solve after iteration k + 1; entries past the last are NaN.

    Attributes:
        value: φ.
        residual: the quantity that the stopping rule watches.
        lipschitz: the estimate of f's Lipschitz constant that the next iteration starts from.
        counts: the oracle calls so far, as floating-point numbers.
    """

    value: Array
    residual: Array
    lipschitz: Array
    counts: Counts


@exportable
class Solution(Struct):
    """The result of a solve. Under `vmap` every field gains the batch axis.

    Attributes:
        x: the answer, with the structure of the start.
        value: φ(x).
        status: how the solve ended, as an integer that compares with `Status`.
        residual: the quantity that the stopping rule compared with its tolerance.
        num_steps: the number of iterations, which are accepted steps.
        counts: all calls of the oracle, those of the stopping rule included.
        aux: f's auxiliary output at x, if `has_aux`.
        history: a `History`, if one was asked for.
        info: what the method reports about its own work, as a dict of arrays; `None` for most.
    """

    x: PyTree
    value: Array
    status: Array
    residual: Array
    num_steps: Array
    counts: Counts
    aux: Any
    history: History | None
    _: dataclasses.KW_ONLY
    info: dict[str, Array] | None = None

    @property
    def converged(self) -> Array:
        """Whether the status is `Status.CONVERGED`."""
        return self.status == Status.CONVERGED.value

    def __repr__(self) -> str:
        return describe_record(self, hidden=("counts", "history"))


@exportable
class SumSolution(Solution):
    """A `Solution` for a list of penalties, or for a composed one.

    Attributes:
        multipliers: for each penalty Ψ(K·x), a subgradient y of Ψ at K·x, so that ∇f(x) + Σ Kᵀy is
            zero. It is a list if the penalties were. Those that share an exact prox have `None`.
    """

    multipliers: Any


def describe_record(record: Any, hidden: tuple[str, ...]) -> str:
    """Its status, and then a line for each other field."""
    shown = {"status": describe_statuses(record.status)} | {
        name: _describe(value)
        for name, value in vars(record).items()
        if name not in ("status", *hidden) and value is not None
    }
    lines = "".join(f"    {name}={text},\n" for name, text in shown.items())
    return f"{type(record).__name__}(\n{lines})"


def describe_statuses(status: Any) -> str:
    """The name of a status, or a tally of a batch of them."""
    if not inputs.is_readable(status) or not np.isin(status, list(Status)).all():
        return _describe(status)
    if np.ndim(status) == 0:
        return Status(int(status)).name
    codes, counts = np.unique(status, return_counts=True)
    tally = ", ".join(f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))
    return f"<{tally}>"


def _describe(value: Any) -> str:
    class Text(str):
        __repr__ = str.__str__

    def describe(leaf: Any) -> Text:
        if not hasattr(leaf, "shape") or not hasattr(leaf, "dtype"):
            return Text(repr(leaf))
        small = inputs.is_readable(leaf) and leaf.size <= 4 and leaf.ndim <= 1
        if small and jnp.issubdtype(leaf.dtype, jnp.number):
            return Text(np.array2string(np.asarray(leaf), precision=6, separator=", "))
        return Text(f"{leaf.dtype}{list(leaf.shape)}")

    return repr(jax.tree.map(describe, value))


def warn_if_unconverged(name: str, status: Array) -> None:
    """Warn the caller of the function `name`, unless the status is traced."""
    if not inputs.is_readable(status):
        return
    failures = [Status(code) for code in np.unique(status) if code != Status.CONVERGED]
    if failures:
        advice = " ".join(failure.advice for failure in failures)
        message = f"jaxcomp.{name} ended with {describe_statuses(status)}. {advice}"
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
