# Whom to sample next, and when: eight subjects with their own doses and clearances, and a limit of detection.
# The data are simulated by tools/subjects_data.py, with ka = 1.2, V = 30, sigma = 0.12 and clearances from 3 to 10.
# Times are in hours, amounts in mg and volumes in litres.
model:
  equations:
    gut: -ka * gut
    C: (ka * gut - CL * C) / V     # the concentration in the blood
  initial: {gut: 0, C: 0}
  parameters: {ka: 1, CL: 5, V: 40, sigma: 0.3}
  events:
    - {file: subjects_doses.csv, add: {gut: amount}}   # each subject gets its own rows
unknowns:
  ka: {scale: log}
  V: {scale: log}
  CL: {scale: log, per: condition}   # CL[S1] to CL[S8]
  sigma: {scale: log}                # the size of the noise
time: {end: 48}
observe:
  C: {transform: log, limits: [0.1, null], noise: {sd: sigma}}
data: {file: subjects_plasma.csv, columns: {condition: subject}}   # a cell <0.1 is a reading too
place: {method: D, choose: readings, count: 8, target: CL, min_spacing: {time: 2}}
