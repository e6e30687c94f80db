"""Checks across the keys of a spec. Each yields its problems, so that all are reported at once."""
