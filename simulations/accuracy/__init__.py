"""Errors, coverage and false alarms, measured where the truth is known."""
