"""Equations that are solved and not integrated: algebraic variables, and steady states."""
