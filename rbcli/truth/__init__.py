"""Assemble a problem into an affine system, and solve it."""
