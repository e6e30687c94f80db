"""Events, and the jumps in equations that move with the control, as CasADi functions. `solvers/events` runs them."""
