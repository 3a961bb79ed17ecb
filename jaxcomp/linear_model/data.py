"""What callers pass to `glm`, checked and put into one form."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomp.core import control, inputs
from jaxcomp.core.inputs import Requirement
from jaxcomp.core.solution import Status
from jaxcomp.core.struct import Struct, static
from jaxcomp.implicit.rule import frozen
from jaxcomp.linear_model import arguments, families
from jaxcomp.linear_model.block_penalty import flatten
from jaxcomp.linear_model.families import Family
from jaxcomp.operators.base import Operator
from jaxcomp.operators.centred import centre, centre_array
from jaxcomp.operators.weighted import each_output


class Data(Struct):
    """The samples. Arrays still have the caller's types and shapes.

    Attributes:
        shape: that of the coefficients.
        dtype: the type to compute in.
    """

    A: Operator
    y: Array
    sample_weight: Array | None
    offset: Array | None
    shape: tuple[int, ...] = static()
    dtype: np.dtype = static()
    intercept: bool = static()

    @staticmethod
    def of(
        family: Family, X: Any, y: Any, sample_weight: Any, offset: Any, x0: Any, intercept: Any
    ) -> "Data":
        """The checked data."""
        y = arguments.as_array("y", y)
        if y.ndim not in (1, 2) or 0 in y.shape[1:]:
            raise ValueError(f"y must have shape (samples,) or (samples, outputs), got {y.shape}")
        if jnp.iscomplexobj(y):
            raise TypeError("y must be real; jaxcomp.lasso takes complex data")
        # As in the losses, X sets the precision. An operator has none but that of its arguments.
        A, dtype = arguments.as_operator("X", X, y, x0, y_counts=False)
        if dtype.kind == "c":
            raise TypeError("X must be real; jaxcomp.lasso takes complex data")
        m, n = A.shape
        if len(y) != m:
            raise ValueError(f"y must have a row for each of X's {m} rows, got shape {y.shape}")
        outputs = (_classes(y, x0),) if family.is_coupled else y.shape[1:]
        if x0 is not None and x0.shape != (n, *outputs):
            raise ValueError(f"x0 must have shape {(n, *outputs)}, got {x0.shape}")
        if not isinstance(intercept, bool | np.bool_):
            raise TypeError(f"intercept must be True or False, got {intercept!r}")
        sample_weight = _optional("sample_weight", sample_weight, [(m,)])
        offset = _optional("offset", offset, [(), (m,), (m, *outputs)])
        data = Data(A, y, sample_weight, offset, (n, *outputs), dtype, bool(intercept))
        inputs.enforce(*data.requirements(family))
        return data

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
        ]

    def explain(self, family: Family, status: Array) -> None:
        """Raise if concrete data caused a failure. Checking first would cost a pass over X."""
        failures = [Status.NON_FINITE, Status.INVALID_INPUT]
        if inputs.is_readable(status) and np.isin(status, failures).any():
            inputs.enforce_in(self.dtype, inputs.finite("X", self.A), *self.requirements(family))
            if not self.A.is_valid():
                raise ValueError("X's function must be linear, but it does not map zero to zero")


class Design(Struct):
    """The data as it is solved: centred if there is an intercept, with a row for each output.

    Attributes:
        shares: the samples' weights, which sum to 1, as a row.
        norms: of the columns under those weights, for each output in turn.
        means: what was taken from X's columns.
        level: what was taken from y.
    """

    A: Operator
    y: Array
    shares: Array
    offset: Array | None
    norms: Array
    means: Array | None
    level: Array | None

    @staticmethod
    @functools.partial(jax.jit, static_argnums=1)
    def of(data: Data, is_residual: bool) -> "Design":
        """For a loss that `is_residual`, y takes in the offset and is centred too."""
        A, dtype, means, level = control.opaque(data.A).astype(data.dtype), data.dtype, None, None
        m, y = A.shape[0], data.y.astype(dtype)
        if y.ndim < len(data.shape):
            y = (y[:, None] == jnp.arange(data.outputs, dtype=dtype)[None]).astype(dtype)
        y, offset = y.reshape(m, -1).T, data.offset
        if offset is not None:
            offset = offset.astype(dtype).reshape(m if offset.ndim else 1, -1).T
            offset = jnp.broadcast_to(offset, y.shape)
        if is_residual and offset is not None:
            y, offset = y - offset, None
        if data.intercept:
            A, means = centre(A, dtype)
        if data.intercept and is_residual:
            y, level = centre_array(y, axis=1)
        A = A.prepared()
        if data.sample_weight is None:
            shares, squares = jnp.full(m, 1 / m, dtype), frozen(A).squared_norms() / m
        else:
            weights = data.sample_weight.astype(dtype)
            weights = weights / frozen(jnp.max(weights))
            shares = weights / jnp.sum(weights)
            squares = frozen(A).spreads(frozen(shares), data.intercept)
        norms = jnp.tile(jnp.sqrt(squares), data.outputs)
        return Design(A, y, shares[None], offset, norms, means, level)

    def intercept(self, x: Array, inner: Array, family: Family) -> Array:
        """The intercept for X as given, from the one for the centred problem."""
        if self.means is None:
            return jnp.zeros(x.shape[1:], x.dtype)
        # In reverse mode, a failed solve's NaNs must stay out of shared data.
        means, finite = (jnp.where(jnp.isfinite(v), v, 0) for v in (self.means, x))
        moved = jnp.tensordot(means, finite, 1, precision="highest") + frozen(0 * jnp.sum(x, 0))
        inner = inner if self.level is None else inner + self.level
        found = inner.reshape(x.shape[1:]) - moved
        return found - jnp.mean(found) if family.is_coupled else found


def loss_and_residual(
    params: tuple[Array, Array | None], design: Design, family: Family
) -> tuple[Array, Array]:
    """The loss at the coefficients and the centred problem's intercept, and minus its slope."""
    z = each_output(design.A.forward, flatten(params[0]), len(design.y))
    z = z if params[1] is None else z + params[1][:, None]
    z = z if design.offset is None else z + design.offset
    z = family.without_overflow(z, design.y, design.shares)

    def loss(z: Array) -> Array:
        return jnp.sum(design.shares * family.terms(z, design.y))

    return loss(z), -jax.grad(loss)(z)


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
    value = arguments.as_weights(name, value)
    if value.shape not in shapes:
        raise ValueError(f"{name} must have shape {shapes[-1]}, got {value.shape}")
    return value
