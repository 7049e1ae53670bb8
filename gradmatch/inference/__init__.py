"""What every family of models does with a likelihood: maximise, profile, draw and test. It knows no model."""
