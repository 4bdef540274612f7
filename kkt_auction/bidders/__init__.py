"""From priors to weights: ironing, levels, bids and profiles."""
