"""Yearly counts in one call."""
