"""Constraints as arrays: the cone form that every solver and every check works on."""
