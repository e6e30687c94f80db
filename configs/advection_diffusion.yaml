# A drifting plume in 2D: the fourth experiment of Ahmed, San, Lakshmivarahan and Lewis (2023).
model:
  grid:
    x: {start: 0, end: 1, points: 50}
    y: {start: 0, end: 1, points: 50}
  equations: {u: -cx * dx(u) - cy * dy(u) + nu * laplacian(u)}
  boundary: {u: {dirichlet: 0}}
  initial: {u: exp(-((x - 0.5)**2 + (y - 0.5)**2) / nu)}
  parameters: {cx: 0.5, cy: 0.5, nu: 0.01}
unknowns: [u]
time: {end: 1, step: 0.01}
solver: {method: ssprk3, step: 0.01}
observe:
  u: {noise: {relative_to_mean: 0.1}}
truth:
  initial: {u: exp(-((x - 0.25)**2 + (y - 0.25)**2) / nu)}
place: {method: fsm, count: 2, window: [0.01, 1]}
invert: {truncate: 0.1}
