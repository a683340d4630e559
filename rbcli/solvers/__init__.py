"""Sparse solvers for symmetric positive definite systems."""
