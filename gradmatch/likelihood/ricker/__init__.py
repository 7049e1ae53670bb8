"""The seasonal Ricker model, for series with gaps."""
