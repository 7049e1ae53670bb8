"""Running a system forward: simulations and forecasts."""
