"""φ = f + Ψ as a method sees it: an oracle for f, and a prox in the metric."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcomp.core import control, inputs, tree
from jaxcomp.core.inputs import Checked
from jaxcomp.core.metric import Metric
from jaxcomp.core.penalty import Penalty, Zero
from jaxcomp.core.struct import Struct, static
from jaxcomp.core.tree import PyTree, Scalar

Precision = str | lax.Precision | lax.DotAlgorithmPreset | None


class Point(Struct):
    """The oracle's answer at `x`: f(x) and ∇f(x)."""

    x: PyTree
    f: Array
    grad: PyTree


class Problem(Checked):
    """The problem of minimising f(x, *args) + Ψ(x), for a method's `init` and `step`.

    The arguments are those of `minimize`.
    """

    f: Callable[..., Any] = static()
    penalty: Penalty
    args: tuple[Any, ...]
    metric: Metric
    has_aux: bool = static()
    precision: str | None = static()

    def __init__(
        self,
        f: Callable[..., Any],
        penalty: Penalty | None = None,
        *,
        args: tuple[Any, ...] = (),
        metric: PyTree = None,
        has_aux: bool = False,
        precision: Precision = "highest",
    ) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function, got {type(f).__name__}")
        if not isinstance(penalty, Penalty | None):
            raise TypeError(
                f"penalty must come from jaxcomp.prox, got {type(penalty).__name__}; "
                "prox.per_leaf makes one from a pytree of penalties"
            )
        if not isinstance(args, tuple | list):
            raise TypeError(f"args must be a tuple, got {type(args).__name__}; write args=(data,)")
        vars(self).update(
            f=f,
            penalty=Zero() if penalty is None else penalty,
            args=jax.tree.map(inputs.from_scipy, inputs.as_arrays(tuple(args))),
            metric=Metric(inputs.as_arrays(metric)),
            has_aux=bool(has_aux),
            precision=_precision_name(precision),
        )

    def products(self) -> contextlib.AbstractContextManager[Any]:
        """A context in which products that name no precision get this problem's."""
        if self.precision is None:
            return contextlib.nullcontext()
        return jax.default_matmul_precision(self.precision)

    def smooth_with_aux(self, x: PyTree) -> tuple[Array, Any]:
        """f(x) in the precision of `x`, and f's auxiliary output or `None`."""
        with self.products():
            output = self.f(x, *self.args)
        if self.has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
            raise TypeError("f must return a pair (value, aux) when has_aux=True")
        value, aux = output if self.has_aux else (output, None)
        if not inputs.is_numeric(value):
            raise TypeError(
                f"f must return a real scalar, got {type(value).__name__}; "
                "pass has_aux=True if it returns (value, aux)"
            )
        if jnp.shape(value) != () or jnp.iscomplexobj(value):
            raise TypeError(f"f must return a real scalar, got {jax.typeof(value).str_short()}")
        return jnp.asarray(value).astype(tree.real_dtype(x)), aux

    def smooth(self, x: PyTree) -> Array:
        """f(x)."""
        return self.smooth_with_aux(x)[0]

    def linearize(self, x: PyTree) -> tuple[Array, Callable[[], PyTree]]:
        """f(x), and a function that computes ∇f(x) from the same forward pass."""
        value, pullback = jax.vjp(self.smooth, x)

        def gradient() -> PyTree:
            with self.products():  # The backward rule of a `custom_vjp` is traced only now.
                (cotangent,) = pullback(jnp.ones_like(value))
            # JAX's gradient of a real function of complex numbers is the conjugate of the ascent.
            return jax.tree.map(jnp.conj, cotangent)

        return value, gradient

    def evaluate(self, x: PyTree) -> Point:
        """f(x) and ∇f(x)."""
        value, gradient = self.linearize(x)
        return Point(x, value, gradient())

    def psi(self, x: PyTree) -> Array:
        """Ψ(x)."""
        value = self.penalty.value(x)
        if jnp.shape(value) != ():
            raise ValueError(f"penalty's value must be a scalar, got shape {jnp.shape(value)}")
        return jnp.asarray(value).astype(tree.real_dtype(x))

    def prox(self, v: PyTree, length: Scalar) -> PyTree:
        """The minimiser of length·Ψ(x) + ½‖x − v‖², in the metric."""
        return shaped_like(v, self.penalty.prox(v, self.metric.step(length, v)))

    def descend(self, x: PyTree, gradient: PyTree, length: Scalar) -> PyTree:
        """The minimiser of length·(⟨gradient, ·⟩ + Ψ) + ½‖· − x‖²."""
        return self.prox(tree.add_scaled(x, -length, self.metric.solve(gradient)), length)

    def convexity(self, x: PyTree) -> Array:
        """Ψ's convexity parameter in the metric."""
        mu = self.metric.convexity(self.penalty.convexity, x)
        return jnp.asarray(mu).astype(tree.real_dtype(x))


def _precision_name(precision: Any) -> str | None:
    """What `jax.default_matmul_precision` calls it."""
    if isinstance(precision, lax.Precision):
        return precision.name.lower()
    name = precision.name if isinstance(precision, lax.DotAlgorithmPreset) else precision
    if name in list(lax.DotAlgorithmPreset.__members__):
        return "default" if name == "DEFAULT" else name
    try:
        lax.Precision(name)
    except ValueError as error:
        raise ValueError(
            "precision must be 'highest', 'high', 'default', a lax.DotAlgorithmPreset or None, "
            f"got {precision!r}"
        ) from error
    return name


def shaped_like(v: PyTree, result: PyTree) -> PyTree:
    """A prox's result with the types of its input `v`, or an error if the shapes differ."""
    inputs.require_same_shape("penalty's prox must keep x's shape", v, result)
    result = jax.tree.map(lambda new, old: jnp.asarray(new).astype(old.dtype), result, v)
    return control.vary_like(result, v)
