"""Linear algebra that placement, inversion and sweep share: priors, weights and Gramians."""
