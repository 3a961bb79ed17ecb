"""scikit-learn estimators on jaxcomp's solvers."""

import importlib.util

if importlib.util.find_spec("sklearn") is None:
    raise ImportError("jaxcomp.sklearn needs scikit-learn: install the extra `sklearn`")

from jaxcomp.sklearn.grouped import GroupLasso, MultiTaskLasso
from jaxcomp.sklearn.logistic import SparseLogisticRegression, SparseLogisticRegressionCV
from jaxcomp.sklearn.poisson import SparsePoissonRegression
from jaxcomp.sklearn.regression import ElasticNet, ElasticNetCV, Lasso, LassoCV

__all__ = [
    "ElasticNet",
    "ElasticNetCV",
    "GroupLasso",
    "Lasso",
    "LassoCV",
    "MultiTaskLasso",
    "SparseLogisticRegression",
    "SparseLogisticRegressionCV",
    "SparsePoissonRegression",
]
