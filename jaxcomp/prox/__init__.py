"""Penalties and constraints, each with `value(x)` and `prox(v, step)`."""

from jaxcomp.core.penalty import Penalty
from jaxcomp.prox.barrier import log_barrier
from jaxcomp.prox.blocks import along_axis, per_leaf
from jaxcomp.prox.euclidean import group_lasso, l2, l2_ball, sparse_group_lasso
from jaxcomp.prox.ordered import fused_lasso, monotone, sorted_l1, total_variation
from jaxcomp.prox.separable import box, constrained, elastic_net, l1, non_negative, none, squared_l2
from jaxcomp.prox.simplices import l1_ball, linf, simplex
from jaxcomp.prox.spectral import nuclear, psd_cone, spectral_ball
from jaxcomp.prox.user import custom

__all__ = [
    "Penalty",
    "along_axis",
    "box",
    "constrained",
    "custom",
    "elastic_net",
    "fused_lasso",
    "group_lasso",
    "l1",
    "l1_ball",
    "l2",
    "l2_ball",
    "linf",
    "log_barrier",
    "monotone",
    "non_negative",
    "none",
    "nuclear",
    "per_leaf",
    "psd_cone",
    "simplex",
    "sorted_l1",
    "sparse_group_lasso",
    "spectral_ball",
    "squared_l2",
    "total_variation",
]
