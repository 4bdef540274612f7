"""Batch maximisers: for many weight vectors w, the feasible allocation that maximises w·a."""
