"""What a solver needs to know about Ψ."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import tree
from jaxcomp.core.inputs import Checked
from jaxcomp.core.tree import PyTree, Scalar


class Penalty(Checked):
    """A closed convex function Ψ with a cheap prox. Its parameters are pytree leaves."""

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
        """The convexity parameter μ: Ψ − (μ/2)‖·‖² is still convex."""
        return 0.0

    @property
    def separable(self) -> bool:
        """Whether Ψ is a sum of functions of one coordinate each."""
        return False

    def coarsen(self, diagonal: PyTree) -> PyTree:
        """The nearest metric to `diagonal` in which the prox is exact and cheap.

        That is one number for all of x, unless Ψ is separable or overrides this.
        """
        return diagonal if self.separable else tree.max_abs(diagonal)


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
