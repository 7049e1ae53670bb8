"""Whether the two arguments of a curve interact."""
