"""Composite minimisation in JAX: minimise f(x) + Ψ(x), for a smooth f and a penalty Ψ."""

import importlib as _importlib
from types import ModuleType as _ModuleType

from jaxcomp import losses, problems, prox
from jaxcomp.core.mapping import GradientMapping, gradient_mapping
from jaxcomp.core.method import Method, State
from jaxcomp.core.problem import Problem
from jaxcomp.core.solution import ConvergenceWarning, Counts, History, Solution, Status, SumSolution
from jaxcomp.glm import glm, glm_path
from jaxcomp.glm_cv import glm_cv
from jaxcomp.implicit.linear import ConjugateGradient
from jaxcomp.lasso import lasso, lasso_path
from jaxcomp.linear_model.solution import (
    CrossValidation,
    GLMPath,
    GLMSolution,
    LassoPath,
    LassoSolution,
)
from jaxcomp.methods.accelerated import Accelerated
from jaxcomp.methods.adaptive import AdaptiveConvexity
from jaxcomp.methods.dual import DualGradient
from jaxcomp.methods.fista import Fista
from jaxcomp.methods.newton import ProxNewton
from jaxcomp.methods.panoc import Panoc
from jaxcomp.methods.primal import PrimalGradient
from jaxcomp.methods.regularized import Regularized
from jaxcomp.methods.restarted import Restarted
from jaxcomp.methods.strongly_convex import StronglyConvex
from jaxcomp.minimize import minimize
from jaxcomp.operators.matrix_free import LinearOperator
from jaxcomp.polyhedral.method import InteriorPoint

__all__ = [
    "Accelerated",
    "AdaptiveConvexity",
    "ConjugateGradient",
    "ConvergenceWarning",
    "Counts",
    "CrossValidation",
    "DualGradient",
    "Fista",
    "GLMPath",
    "GLMSolution",
    "GradientMapping",
    "History",
    "InteriorPoint",
    "LassoPath",
    "LassoSolution",
    "LinearOperator",
    "Method",
    "Panoc",
    "PrimalGradient",
    "Problem",
    "ProxNewton",
    "Regularized",
    "Restarted",
    "Solution",
    "State",
    "Status",
    "StronglyConvex",
    "SumSolution",
    "glm",
    "glm_cv",
    "glm_path",
    "gradient_mapping",
    "lasso",
    "lasso_path",
    "losses",
    "minimize",
    "problems",
    "prox",
]


def __getattr__(name: str) -> _ModuleType:
    """Import the modules that need other libraries when they are first used."""
    if name in ("optax", "plot", "sklearn"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
