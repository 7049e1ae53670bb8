"""Systems of several populations."""
