"""The `study` stage."""
