"""The true trajectory and the curves, estimated together."""
