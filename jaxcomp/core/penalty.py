"""What a solver needs to know about Ψ."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcomp.core import inputs, tree
from jaxcomp.core.inputs import Checked
from jaxcomp.core.struct import static
from jaxcomp.core.tree import PyTree, Scalar


class Penalty(Checked):
    """A closed function Ψ, usually convex, with a cheap prox. Its parameters are pytree leaves."""

    def __post_init__(self) -> None:
        # A weight of 1 and a weight of 0.5 should share a compiled program.
        for field in dataclasses.fields(self):
            if type(value := getattr(self, field.name)) is int and not field.metadata:
                vars(self)[field.name] = float(value)
        super().__post_init__()

    def value(self, x: PyTree) -> Array:
        """Ψ(x), which is infinite outside a constraint set."""
        raise NotImplementedError

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        """The minimiser of step·Ψ(x) + ½‖x − v‖².

        `step` is a positive scalar. Under a metric it has one entry for each coordinate, and the
        result minimises Ψ(x) + Σ |xᵢ − vᵢ|² / (2·stepᵢ); a penalty that cannot do that exactly
        raises `ValueError`.
        """
        raise NotImplementedError

    @property
    def convexity(self) -> Scalar:
        """The convexity parameter μ: Ψ − (μ/2)‖·‖² is convex. If Ψ is not, μ is negative."""
        return 0.0

    @property
    def separable(self) -> bool:
        """Whether Ψ is a sum of functions of one coordinate each."""
        return False

    @property
    def nonconvex(self) -> str | None:
        """The name of a part of Ψ that is not convex, if it has one."""
        parts = jax.tree.leaves(list(vars(self).values()), lambda node: isinstance(node, Penalty))
        names = (part.nonconvex for part in parts if isinstance(part, Penalty))
        return next(filter(None, names), None)

    def coarsen(self, diagonal: PyTree) -> PyTree:
        """The nearest metric to `diagonal` in which the prox is exact and cheap.

        That is one number for all of x, unless Ψ is separable or overrides this.
        """
        return diagonal if self.separable else tree.max_abs(diagonal)

    @staticmethod
    def _onto_span(x: PyTree) -> PyTree:
        """A linear projection that leaves Ψ's domain exactly as it is."""
        return x


class Weighable(Penalty):
    """A penalty whose prox takes any diagonal metric."""

    def coarsen(self, diagonal: PyTree) -> PyTree:
        return diagonal


class Zero(Penalty):
    """Ψ = 0."""

    def value(self, x: PyTree) -> Array:
        return jnp.zeros((), tree.real_dtype(x))

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        return v

    @property
    def separable(self) -> bool:
        return True


def require_convex(user: str, penalty: Penalty) -> None:
    """Raise if `user` cannot take this penalty, because its theory needs a convex one."""
    if penalty.nonconvex:
        raise ValueError(f"{user} needs a convex penalty, which prox.{penalty.nonconvex} is not")


class Composed(Penalty):
    """Ψ(K·x), where K·x is `function(x, *args)`, or x itself if there is no function."""

    penalty: Penalty
    function: Callable[..., PyTree] | None = static()
    args: tuple[Any, ...]

    def apply(self, x: PyTree) -> PyTree:
        """K·x, in the precision of `x`."""
        if self.function is None:
            return x
        with jax.default_matmul_precision("highest"):
            image = self.function(x, *self.args)
        if not (leaves := jax.tree.leaves(image)) or not all(map(inputs.is_numeric, leaves)):
            raise TypeError(f"K must return an array or a pytree of arrays, got {image!r}")
        return jax.tree.map(lambda leaf: inputs.with_precision(leaf, tree.real_dtype(x)), image)

    def value(self, x: PyTree) -> Array:
        return self.penalty.value(self.apply(inputs.as_variable("x", x)))

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        raise TypeError(_NO_PROX)


class Sum(Penalty):
    """Terms that a solver must take apart. If the first has no K, x is in its domain exactly."""

    terms: tuple[Composed, ...]

    def value(self, x: PyTree) -> Array:
        return tree.total([term.value(x) for term in self.terms])

    def is_linear(self, x: PyTree) -> Array:
        """Whether each K's derivative is the same at two points like `x`."""

        def apply(x: PyTree) -> list[PyTree]:
            return [term.apply(x) for term in self.terms]

        d = tree.irregular(x, 0)
        here, there = (jax.jvp(apply, (at,), (d,))[1] for at in (d, tree.irregular(x, 1)))
        return tree.all_true(
            jax.tree.map(lambda a, b: ~(abs(a - b) > 1e-3 * tree.max_abs(a)), here, there)
        )

    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        raise TypeError(_NO_PROX)


_NO_PROX = (
    "an exact prox is needed here, and prox.composed and sums of penalties have none. Give the "
    "penalty to minimize or glm itself, alone or in a list. To penalise one part of x, let K pick "
    "that part."
)
