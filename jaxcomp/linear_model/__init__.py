"""Sparse least squares: the problem, its certificate, its solvers and its derivatives."""
