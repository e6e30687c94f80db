"""Integrators, tangent and adjoint runs, and the invariants I1 and I2."""
