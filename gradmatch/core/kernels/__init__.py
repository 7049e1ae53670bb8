"""Compiling loops with numba, and keeping them for later runs."""
