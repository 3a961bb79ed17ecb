"""Composite minimisation in JAX: minimise f(x) + Ψ(x), with f smooth and Ψ convex."""

from jaxcomp import prox

__all__ = ["prox"]
