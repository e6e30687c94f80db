"""Forward sensitivities, observation placement and inversion for dynamical models."""
