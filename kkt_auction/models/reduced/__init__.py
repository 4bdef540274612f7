"""Convex constraints on interim rules, solved by column generation on the usual engine."""
