"""The stochastic population models that a particle filter runs."""
