"""An A that is known only as a linear function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomp.core import control, inputs
from jaxcomp.core.struct import Struct, static
from jaxcomp.operators.base import Operator, abs_squared
from jaxcomp.staging.programs import Parts
from jaxcomp.staging.traced import Traced

_PROBES = 16


class LinearOperator(Struct):
    """The matrix of the linear function `matvec(x, *args)`, for `lasso`. JAX derives its adjoint.

    Args:
        matvec: a linear JAX function from vectors of length `size` to vectors.
        size: the number of coefficients.
        args: further arguments. They can be traced, batched and differentiated, and so can
            whatever `matvec` closes over.

    >>> import jaxcomp as jc
    >>> steps = jc.LinearOperator(jnp.cumsum, 4)
    >>> jc.lasso(steps, jnp.array([0.0, 0.0, 2.0, 2.0]), 1.0).x.round(3).tolist()
    [0.0, 0.0, 1.5, 0.0]
    """

    matvec: Callable[..., Array] = static()
    size: int = static()
    args: tuple[Any, ...] = ()

    def __post_init__(self) -> None:
        if not callable(self.matvec):
            raise TypeError(f"matvec must be a function, got {type(self.matvec).__name__}")
        if not isinstance(self.args, tuple):
            raise TypeError(f"args must be a tuple, got {type(self.args).__name__}")
        inputs.as_count("size", self.size, 1)


@jax.jit
def _transpose(traced: Traced, data: list[Any], x: Array) -> Any:
    return jax.linear_transpose(lambda x: traced(x, data), x)(traced(x, data))


class Function(Operator):
    """A `LinearOperator` that has been traced."""

    traced: Traced
    data: list[Any]
    dimensions: tuple[int, int] = static()
    dtype: np.dtype = static()

    @staticmethod
    def of(operator: LinearOperator, b: Array, dtype: np.dtype) -> "Function":
        """The operator on vectors of `dtype`."""
        parts = Parts((operator.matvec, inputs.as_arrays(operator.args)))

        def apply(x: Array, data: list[Any]) -> Array:
            matvec, args = parts.rebuild(data)
            y = matvec(x, *args)
            if not inputs.is_numeric(y) or jnp.ndim(y) != 1:
                raise ValueError(
                    f"A's function must return a vector, got {jax.tree.map(jnp.shape, y)}"
                )
            if jnp.iscomplexobj(y) and not jnp.iscomplexobj(x):
                raise TypeError("A's function returns complex numbers, so b must be complex too")
            return y.astype(dtype)

        x = control.vary_like(np.zeros(operator.size, dtype), b, parts.arrays)
        with jax.default_matmul_precision("highest"):
            traced = Traced.of(apply, x, parts.arrays)
        try:
            _transpose.eval_shape(traced, parts.arrays, x)
        except (NotImplementedError, AssertionError) as error:
            raise ValueError("A's function must be linear, but JAX cannot transpose it") from error
        return Function(traced, parts.arrays, (traced.first_output.size, operator.size), dtype)

    @property
    def shape(self) -> tuple[int, int]:
        return self.dimensions

    def forward(self, x: Array) -> Array:
        return self.traced(self._typed(x), self.data)

    def adjoint(self, r: Array) -> Array:
        transpose = jax.linear_transpose(self.forward, self._origin())
        return jnp.conj(transpose(self._typed(jnp.conj(r)))[0])

    def squared_norms(self, project: Callable[[Array], Array] = lambda z: z) -> Array:
        """From random z, since |⟨aⱼ, z⟩|² has mean ‖aⱼ‖². Columns may be `project`ed first."""

        def add_probe(index: Array, total: Array) -> Array:
            key = jax.random.fold_in(jax.random.key(0), index)
            z = jax.random.normal(key, self.shape[:1], self.dtype)
            return total + abs_squared(self.adjoint(project(z))) / _PROBES

        estimates = lax.fori_loop(0, _PROBES, add_probe, jnp.real(self._origin()))
        # Noise in the metric would spoil a well-scaled operator, so only clear differences count.
        seen = estimates > 0
        logs = jnp.log(jnp.where(seen, estimates, 1))
        typical = jnp.exp(jnp.sum(logs) / jnp.maximum(jnp.sum(seen), 1).astype(logs.dtype))
        return jnp.where((estimates > typical / 5) & (estimates < typical * 4), typical, estimates)

    def is_valid(self) -> Array:
        """An added constant passes for linear when JAX transposes, so it is looked for here."""
        return ~jnp.any(abs(self.forward(self._origin())) > 0)

    def astype(self, dtype: np.dtype) -> "Function":
        return self

    def _origin(self) -> Array:
        return self._typed(jnp.zeros(self.shape[1], self.dtype))

    def _typed(self, v: Array) -> Array:
        return control.vary_over(v, control.varying_axes(self.traced.first_input))
