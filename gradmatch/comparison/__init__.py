"""Rate fits and likelihood fits on one scale."""
