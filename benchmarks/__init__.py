"""Speed, as ratios to fair peers in the same run. Each module's `run` yields lines of text."""
