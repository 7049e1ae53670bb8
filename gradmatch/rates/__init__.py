"""Birth and death rate curves by gradient matching."""
