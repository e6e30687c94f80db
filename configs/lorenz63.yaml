# Which six readings of a chaotic system best sharpen a later forecast.
# Model: Lorenz (1963), Journal of the Atmospheric Sciences 20, 130-141.
model:
  equations:
    x: sigma * (y - x)
    y: x * (rho - z) - y
    z: x * y - beta * z
  initial: {x: -5.5, y: -6, z: 23.5}
  parameters: {sigma: 10, rho: 28, beta: 2.6666666666666665}
unknowns:
  x: {prior: {sd: 1}}
  y: {prior: {sd: 1}}
  z: {prior: {sd: 1}}
time: {end: 2, step: 0.01}
observe:
  x: {noise: {sd: 0.5}}
  y: {noise: {sd: 0.5}}
  z: {noise: {sd: 0.5}}
truth:
  initial: {x: -5, y: -6.5, z: 24}
place:
  method: c
  target: {expr: x, time: 2}
  choose: readings
  count: 6
  window: [0, 1]
  min_spacing: {time: 0.05}
