"""Integrators that choose their own steps to meet a tolerance."""
