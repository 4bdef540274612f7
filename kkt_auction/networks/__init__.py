"""Networks on which flow is sold: checked graphs, paths in trees, and commodities."""
