"""Explicit Runge–Kutta schemes with a fixed step, and their exact discrete tangents and adjoints."""
