"""Solvers for cones and curved costs: interior-point methods, polished by Newton's method."""
