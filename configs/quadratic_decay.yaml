# Quadratic decay: the second experiment of Ahmed, San, Lakshmivarahan and Lewis (2023).
model:
  equations: {x: a * x**2}
  initial: {x: 1.75}
  parameters: {a: -0.75}
unknowns: [x, a]
time: {end: 2, step: 0.01}
observe:
  x: {noise: {sd: 0.1}}
truth:
  initial: {x: 2}
  parameters: {a: -1}
linearize: truth  # as in the paper; a real study has only the background
place: {method: fsm, window: [0.1, 2]}
invert: {method: newton}
sweep:
  t1: {start: 0, end: 2, step: 0.01}
  t2: {start: 0, end: 2, step: 0.01}
