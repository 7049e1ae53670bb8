"""The parts of which a model is made. Each can be replaced without touching the solver."""
