"""The samples, checked and put into one form."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomp.core import inputs
from jaxcomp.core.inputs import Requirement
from jaxcomp.core.solution import Status
from jaxcomp.core.struct import Struct, static
from jaxcomp.linear_model import families
from jaxcomp.linear_model.families import Family
from jaxcomp.linear_model.fit import arrays
from jaxcomp.operators.base import Operator
from jaxcomp.operators.dense import Dense
from jaxcomp.operators.real import stacked


class Data(Struct):
    """The samples. Arrays still have the caller's types and shapes.

    Attributes:
        shape: that of the coefficients.
        dtype: the type to compute in.
        is_centred: whether the loss, or an intercept, lets the columns lose their means.
        absorbs_weights: whether the weights go into a copy of a dense X. Traced ones may be a
            batch, whose members would each need a copy.
    """

    A: Operator
    y: Array
    sample_weight: Array | None
    offset: Array | None
    shape: tuple[int, ...] = static()
    dtype: np.dtype = static()
    intercept: bool = static()
    is_centred: bool = static()
    standardize: bool = static(default=False)
    absorbs_weights: bool = static(default=False)

    @staticmethod
    def of(
        family: Family, X: Any, y: Array, sample_weight: Any, offset: Any, x0: Any, **flags: Any
    ) -> "Data":
        """Those of `glm`. The `flags` are `intercept` and `standardize`."""
        inputs.require_flags(**flags)
        intercept, standardize = bool(flags["intercept"]), bool(flags["standardize"])
        if y.ndim not in (1, 2) or 0 in y.shape[1:]:
            raise ValueError(f"y must have shape (samples,) or (samples, outputs), got {y.shape}")
        # As in the losses, X sets the precision. An operator has none but that of its arrays.
        X = arrays.without_duplicates(X) if standardize else X
        A, dtype = arrays.as_operator("X", X, y, x0, y_counts=False)
        if standardize and not A.is_stored:
            raise TypeError("standardize=True needs X as a dense or sparse matrix")
        if dtype.kind == "c":
            raise TypeError("X must be real; jaxcomp.lasso takes complex data")
        m, n = A.shape
        if len(y) != m:
            raise ValueError(f"y must have a row for each of X's {m} rows, got shape {y.shape}")
        outputs = (_classes(y, x0),) if family.is_coupled else y.shape[1:]
        if x0 is not None and x0.shape != (n, *outputs):
            raise ValueError(f"x0 must have shape {(n, *outputs)}, got {x0.shape}")
        sample_weight = _optional("sample_weight", sample_weight, [(m,)])
        offset = _optional("offset", offset, [(), (m,), (m, *outputs)])
        levels = (False, True) if family.is_relative else (intercept, intercept)
        data = Data(A, y, sample_weight, offset, (n, *outputs), dtype, *levels, standardize)
        inputs.enforce(*data.requirements(family))
        return data.weighted(sample_weight, may_copy=not inputs.is_traced(sample_weight))

    @staticmethod
    def of_lasso(A: Any, b: Any, x0: Array | None, intercept: bool, real: bool) -> "Data":
        """Those of `lasso`, which may be complex, and whose precision b has a part in."""
        b = arrays.as_array("b", b)
        if b.ndim != 1:
            raise ValueError(f"b must be a vector, got shape {b.shape}; use jax.vmap for several")
        if real and intercept:
            raise ValueError("real=True takes no intercept: take the means off b and A's columns")
        operator, dtype = arrays.as_operator("A", A, b, x0, real=real)
        m, n = operator.shape[0] // (1 + real), operator.shape[1]
        if b.shape != (m,):
            raise ValueError(f"b must have shape ({m},) to match A's {m} rows, got {b.shape}")
        if x0 is not None and x0.shape != (n,):
            raise ValueError(f"x0 must have shape ({n},) to match A's {n} columns, got {x0.shape}")
        if x0 is not None and jnp.iscomplexobj(x0) and dtype.kind != "c":
            raise TypeError("x0 is complex, but the unknowns are real")
        b, intercept = stacked(b) if real else b, bool(intercept)
        return Data(operator, b, None, None, (n,), dtype, intercept, intercept)

    def weighted(self, weights: Array | None, may_copy: bool) -> "Data":
        """With these weights. Standardising copies X in any case."""
        absorbs = weights is not None and isinstance(self.A, Dense)
        absorbs &= may_copy or self.standardize
        return self.replace(sample_weight=weights, absorbs_weights=absorbs)

    @property
    def outputs(self) -> int:
        """The number of scores that a sample has."""
        return self.shape[1] if len(self.shape) == 2 else 1

    def requirements(self, family: Family) -> list[Requirement]:
        """The conditions on all but X."""
        y = self.y.astype(np.int32) if self.y.dtype == bool else self.y
        has_labels = y.ndim < len(self.shape)
        return [
            families.class_labels(y, self.outputs) if has_labels else family.labels(y),
            families.sample_weights(self.sample_weight),
            inputs.finite("offset", self.offset),
            *family.conditions(y, self.sample_weight),
        ]

    def explain(self, status: Array, name: str, *others: Requirement) -> None:
        """Raise if the matrix called `name`, or other concrete data, caused a failure.

        Checking first would cost a pass over the matrix.
        """
        failures = [Status.NON_FINITE, Status.INVALID_INPUT]
        if inputs.is_readable(status) and np.isin(status, failures).any():
            inputs.enforce_in(self.dtype, inputs.finite(name, self.A), *others)
            if not self.A.is_valid():
                raise ValueError(
                    f"{name}'s function must be linear, but it does not map zero to zero"
                )


def _classes(y: Array, x0: Array | None) -> int:
    if y.ndim == 2 or (x0 is not None and x0.ndim == 2):
        count = (y if y.ndim == 2 or x0 is None else x0).shape[1]
    elif inputs.is_readable(y):
        y = np.asarray(y, float)  # type: ignore[assignment]
        inputs.enforce(inputs.finite_non_negative("y", y))
        count = max(int(np.max(y)) + 1, 2)
        inputs.enforce(families.class_labels(y, count))
        if np.unique(y).size < count:
            raise ValueError(f"y must hold every label from 0 to {count - 1}, got {np.unique(y)}")
    else:
        raise TypeError(
            "y holds traced labels, so the number of classes is unknown: pass "
            "jax.nn.one_hot(y, classes), or an x0 of shape (features, classes)"
        )
    if count < 2:
        raise ValueError("y must have 2 classes or more")
    return count


def _optional(name: str, value: Any, shapes: list[tuple[int, ...]]) -> Array | None:
    if value is None:
        return None
    value = arrays.as_weights(name, value)
    if value.shape not in shapes:
        raise ValueError(f"{name} must have shape {shapes[-1]}, got {value.shape}")
    return value
