"""A model and its table, restated as the parts of the engine."""
