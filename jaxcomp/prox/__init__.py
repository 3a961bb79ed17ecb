"""Penalties and constraints, each with `value(x)` and `prox(v, step)`."""

from jaxcomp.core.penalty import Penalty
from jaxcomp.prox.barrier import log_barrier
from jaxcomp.prox.blocks import along_axis, by_path, per_leaf
from jaxcomp.prox.differences import image_variation, trend_filter
from jaxcomp.prox.duality import conjugate
from jaxcomp.prox.euclidean import l2_ball, second_order_cone
from jaxcomp.prox.groups import group_lasso, l2, sparse_group_lasso
from jaxcomp.prox.linear import affine_set, box_section, half_space, hyperplane
from jaxcomp.prox.moduli import huber, linf_ball
from jaxcomp.prox.nonconvex import l0_ball, log_sum, mcp, scad
from jaxcomp.prox.ordered import fused_lasso, monotone, sorted_l1, total_variation
from jaxcomp.prox.rules import add_linear, add_quadratic, orthogonal, scale, translate
from jaxcomp.prox.separable import (
    box,
    constrained,
    elastic_net,
    l1,
    non_negative,
    non_negative_l1,
    none,
    squared_l2,
)
from jaxcomp.prox.simplices import l1_ball, linf, simplex
from jaxcomp.prox.spectral import nuclear, psd_cone, spectral_ball
from jaxcomp.prox.sums import composed
from jaxcomp.prox.user import custom, from_projection

__all__ = [
    "Penalty",
    "add_linear",
    "add_quadratic",
    "affine_set",
    "along_axis",
    "box",
    "by_path",
    "box_section",
    "composed",
    "conjugate",
    "constrained",
    "custom",
    "elastic_net",
    "from_projection",
    "fused_lasso",
    "group_lasso",
    "half_space",
    "huber",
    "hyperplane",
    "image_variation",
    "l0_ball",
    "l1",
    "l1_ball",
    "l2",
    "l2_ball",
    "linf",
    "linf_ball",
    "log_barrier",
    "log_sum",
    "mcp",
    "monotone",
    "non_negative",
    "non_negative_l1",
    "none",
    "nuclear",
    "orthogonal",
    "per_leaf",
    "psd_cone",
    "scad",
    "scale",
    "second_order_cone",
    "simplex",
    "sorted_l1",
    "sparse_group_lasso",
    "spectral_ball",
    "squared_l2",
    "total_variation",
    "translate",
    "trend_filter",
]
