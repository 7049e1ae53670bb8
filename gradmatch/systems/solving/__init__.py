"""The methods of fitting, each from a checked model to an estimate with its warnings."""
