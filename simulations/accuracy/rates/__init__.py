"""Rate curves: plain, corrected by SIMEX, and refined."""
