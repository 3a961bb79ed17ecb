"""Estimates of what a solve costs on a TPU and a GPU, made without either."""
