"""scikit-learn estimators on jaxcomp's solvers."""

import importlib.util

if importlib.util.find_spec("sklearn") is None:
    raise ImportError("jaxcomp.sklearn needs scikit-learn: install the extra `sklearn`")

from jaxcomp.sklearn.logistic import SparseLogisticRegression
from jaxcomp.sklearn.regression import ElasticNet, Lasso, LassoCV

__all__ = ["ElasticNet", "Lasso", "LassoCV", "SparseLogisticRegression"]
