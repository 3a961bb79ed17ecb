"""Composite minimisation in JAX: minimise f(x) + Ψ(x), with f smooth and Ψ convex."""

from jaxcomp import problems, prox
from jaxcomp.core.mapping import GradientMapping, gradient_mapping
from jaxcomp.core.method import Method, State
from jaxcomp.core.problem import Problem
from jaxcomp.core.solution import ConvergenceWarning, Counts, History, Solution, Status
from jaxcomp.implicit.linear import ConjugateGradient
from jaxcomp.methods.accelerated import Accelerated
from jaxcomp.methods.dual import DualGradient
from jaxcomp.methods.fista import Fista
from jaxcomp.methods.primal import PrimalGradient
from jaxcomp.minimize import minimize

__all__ = [
    "Accelerated",
    "ConjugateGradient",
    "ConvergenceWarning",
    "Counts",
    "DualGradient",
    "Fista",
    "GradientMapping",
    "History",
    "Method",
    "PrimalGradient",
    "Problem",
    "Solution",
    "State",
    "Status",
    "gradient_mapping",
    "minimize",
    "problems",
    "prox",
]
