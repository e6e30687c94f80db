# A linear map with three states, two correlated outputs and a full noise covariance.
model:
  matrix:                          # x[k+1] = M x[k], with the eigenvalues 1.1, 0.9 and 0.5
    - [1.1, 0.2, 0.0]
    - [0.0, 0.9, 0.3]
    - [0.0, 0.0, 0.5]
  initial: {x: [0, 0, 0]}
unknowns: [x]
time: {end: 10, step: 1}
observe:
  z:
    matrix: [[1, 0, 0], [0, 1, 1]]  # z = H x
    noise: {covariance: [[0.01, 0.004], [0.004, 0.02]]}
truth:
  initial: {x: [1, -2, 3]}
place: {method: D, count: 3, window: [1, 10]}
