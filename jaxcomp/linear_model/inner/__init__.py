"""The inner solvers, each of which improves a point on a given set of columns."""
