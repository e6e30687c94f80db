"""The forward model: predictions of readings, their Jacobian, its invariants and its checks."""
