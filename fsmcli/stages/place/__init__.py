"""The `place` stage."""
