"""What follows from a fitted system: equilibria, stability and tests of a form."""
