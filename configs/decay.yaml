# Exponential decay: the first experiment of Ahmed, San, Lakshmivarahan and Lewis (2023).
model:
  equations: {x: a * x}
  initial: {x: 1.8}
  parameters: {a: -0.8}
unknowns: [x, a]
time: {end: 3, step: 0.01}
observe:
  x: {noise: {relative: 0.1}}
truth:
  initial: {x: 2}
  parameters: {a: -1}
linearize: truth  # as in the paper; a real study has only the background
place: {method: fsm, window: [0.1, 3]}
invert: {method: newton}
sweep:
  t1: {start: 0, end: 3, step: 0.01}
  t2: {start: 0, end: 3, step: 0.01}
