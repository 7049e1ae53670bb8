"""Models that are fitted by likelihood, always on the scale of the counts."""
