"""Questions that take many solves, or another procedure: the frontier, explanations, buy-in."""
