"""The search for which species interact."""
