"""Intervals, bootstraps, posteriors and forecasts."""
