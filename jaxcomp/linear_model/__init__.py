"""Penalised linear models: their losses, certificates, solvers and derivatives."""
