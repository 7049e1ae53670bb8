"""Any formula of a fit's parameters and curves, with an interval from the profile likelihood."""
