"""From the arguments of `lasso` and `glm` to their solutions."""
