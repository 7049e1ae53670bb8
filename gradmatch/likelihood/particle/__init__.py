"""The particle filter, iterated filtering and profile likelihood."""
