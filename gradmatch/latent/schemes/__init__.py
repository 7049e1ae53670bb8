"""The ways to carry a state from one time to the next."""
