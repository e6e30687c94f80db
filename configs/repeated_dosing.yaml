# When to draw three blood samples during five daily oral doses: events, and a D-optimal design off the time grid.
# Model, typical values and noise: the multiple-dose example of the R package PopED (ex.1.a.PK.1.comp.oral.md.intro),
# here for one subject. Times are in hours, amounts in mg and volumes in litres.
model:
  equations:
    gut: -ka * gut
    C: (ka * gut - CL * C) / V     # the concentration in the blood
  initial: {gut: 0, C: 0}
  parameters: {ka: 0.25, CL: 3.75, V: 72.8, F: 0.9, dose: 20}
  events:
    - {at: {start: 0, every: 24, count: 5}, add: {gut: F * dose}}
unknowns: [ka, CL, V]
time: {end: 144, step: 0.5}
observe:
  C: {noise: {relative: 0.2, sd: sqrt(5e-6)}}
place: {method: D, count: 3, refine: true}
