"""Penalties and constraints, each with `value(x)` and `prox(v, step)`."""

from jaxcomp.core.penalty import Penalty
from jaxcomp.prox.separable import box, elastic_net, l1, non_negative, none, squared_l2
from jaxcomp.prox.user import custom

__all__ = ["Penalty", "box", "custom", "elastic_net", "l1", "non_negative", "none", "squared_l2"]
