"""Readings that are sums or means over a span of time, by adaptive quadrature of readings at instants.

The equations get no state that accumulates. So every integrator serves as it is, and no reading is the difference of
two large totals.
"""
