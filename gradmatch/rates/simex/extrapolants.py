"""The extrapolants that a study may name."""

from gradmatch.inference.simex import EXTRAPOLANTS, MAX_REFITS, check_extrapolant

__all__ = ["EXTRAPOLANTS", "MAX_REFITS", "check_extrapolant"]
