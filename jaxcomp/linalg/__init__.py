"""Matrices and their factors."""
