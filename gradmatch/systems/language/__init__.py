"""The model file and its formulas, read as data and checked."""
