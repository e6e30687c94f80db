# When to draw three blood samples after an oral dose: a D-optimal design, off the time grid.
# Model and values: Atkinson, Chaloner, Herzberg and Juritz (1993), Biometrics 49, 325-337.
model:
  equations:
    A: -a * A                      # still to be absorbed
    C: (a - e) * A - e * C         # the concentration in the blood
  initial: {A: s, C: 0}
  parameters: {a: 4.298, e: 0.05884, s: 21.8}
unknowns: [a, e, s]
time: {end: 48, step: 0.05}
observe:
  C: {noise: {sd: 1}}
place: {method: D, count: 3, refine: true}
