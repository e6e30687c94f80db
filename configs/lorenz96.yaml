# Chaos: the state and forcing of Lorenz's (1996) ring of 20 units, from noisy readings of every other one.
model:
  grid: {x: {start: 0, end: 20, points: 20}}
  equations: {u: "(shift(u, 1) - shift(u, -2)) * shift(u, -1) - u + F"}
  boundary: {u: periodic}
  define: {waves: 2 + 4 * sin(0.4 * pi * x) + 2 * cos(0.1 * pi * x**2 + x)}
  initial: {u: waves + sin(x**3)}  # wrong by 0.7 in the root mean square
  parameters: {F: 7}
unknowns: [u, F]
time: {end: 4, step: 0.1}  # about six times the time in which errors grow by a factor of e
observe:
  u: {every: 2, noise: {sd: 0.2}}
truth:
  initial: {u: waves}
  parameters: {F: 8}
place: {count: 40}
