"""Finding the maximum of the likelihood, and examining it."""
