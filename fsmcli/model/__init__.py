"""Expressions, grids and observables, turned into CasADi functions."""
