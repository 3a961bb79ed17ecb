"""Where stored format 1 has the solutions of the lasso."""

from jaxcomp.linear_model.solution import LassoPath, LassoSolution

__all__ = ["LassoPath", "LassoSolution"]
