"""The `invert` stage."""
