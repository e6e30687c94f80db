# A shock in Burgers' equation: the third experiment of Ahmed, San, Lakshmivarahan and Lewis (2023).
model:
  grid: {x: {start: 0, end: 1, points: 128}}
  # The skew-symmetric form of Aref and Daripa (1984).
  equations: {u: -(u * dx(u) + dx(u**2)) / 3 + dxx(u) / Re}
  boundary: {u: {dirichlet: 0}}
  initial: {u: sin(2 * pi * x)}
  parameters: {Re: 500}
unknowns: [u]
time: {end: 1, step: 0.01}
solver: {method: ssprk3, step: 0.01}
observe:
  u: {noise: {relative_to_mean: 0.1}}
truth:
  initial: {u: x / (1 + exp(Re / 16 * (4 * x**2 - 1)))}
place: {method: fsm, count: 2, window: [0.01, 1]}
invert: {truncate: 0.1}
