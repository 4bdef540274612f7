"""Checks computed from arrays, never from a solver's status."""
