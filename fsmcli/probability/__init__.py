"""What is uncertain: likelihoods of readings, priors of unknowns, and random draws."""
