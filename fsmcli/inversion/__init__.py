"""The cost, its minimisation, and the uncertainty of the result."""
