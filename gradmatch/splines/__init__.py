"""Penalised, shape-constrained, additive cubic splines. Nothing here knows any ecology."""
