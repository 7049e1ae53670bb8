"""Population models that can be simulated."""
