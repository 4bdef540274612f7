"""Selling flow on a tree: the network itself, the paper's buy-in procedure, and explanations."""
