"""Where stored format 1 has `LinearOperator`."""

from jaxcomp.operators.matrix_free import LinearOperator

__all__ = ["LinearOperator"]
