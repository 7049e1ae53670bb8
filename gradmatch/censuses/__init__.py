"""Yearly counts in one call. It chooses among systems, and adds no solver."""
