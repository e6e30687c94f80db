"""Integrators: the states, tangents and adjoints along one trajectory."""
