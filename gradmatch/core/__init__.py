"""What every layer shares: errors, checks of settings, and saved files."""
