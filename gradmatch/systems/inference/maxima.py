"""The height and place of a curve's maximum."""
