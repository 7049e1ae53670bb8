"""Multivariate autoregressive state-space (MARSS) models."""
