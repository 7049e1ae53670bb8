"""A MARSS model and its data, read and checked."""
