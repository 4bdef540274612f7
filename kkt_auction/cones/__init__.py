"""Compile constraints to the conic form b − A x ∈ K, scale it, and check solutions against it."""
