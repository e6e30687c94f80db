"""Grids of pairs of times, and the machinery that runs many tasks."""
