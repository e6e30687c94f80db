# Where to put ten stations to trace a leak in a steady wind, keeping out of a lake.
model:
  grid:
    x: {start: 0, end: 1, points: 50}
    y: {start: 0, end: 1, points: 50}
  equations: {u: -cx * dx(u) - cy * dy(u) + nu * laplacian(u)}
  boundary: {u: {dirichlet: 0}}
  initial: {u: 0}                  # nothing is known of the leak
  parameters: {cx: 0.5, cy: 0.5, nu: 0.01}
unknowns:
  u: {prior: {sd: 0.3, length: 0.15}}
time: {end: 0.5, step: 0.01}
solver: {method: ssprk3, step: 0.01}
observe:
  u: {noise: {sd: 0.01}}
truth:
  initial: {u: exp(-((x - 0.3)**2 + (y - 0.35)**2) / 0.03)}
place:
  method: A                        # the least mean variance of the initial field
  choose: sensors
  count: 10
  times: [0.1, 0.2, 0.3]
  exclude: (x - 0.6)**2 + (y - 0.55)**2 < 0.15**2
  min_spacing: {space: 0.1}
