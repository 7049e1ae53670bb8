"""SIMEX for a two-step fit."""
