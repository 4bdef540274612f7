"""Solvers for whole variables: enumeration, branch and bound, and outer approximation."""
