"""Solvers for linear domains: HiGHS, the batch simplex, the network simplex, and the tie rules."""
