"""The `sweep` stage."""
