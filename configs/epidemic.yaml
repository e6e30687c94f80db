# An epidemic from weekly counts: its reproduction number, the share of cases that is reported, and the weeks to come.
# The data are simulated by tools/epidemic_data.py, with R0 = 1.8, I0 = 20, rho = 0.1 and k = 30. Times are in days.
model:
  equations:
    S: -infections                   # susceptible
    E: infections - onsets           # infected, but not yet infectious
    I: onsets - I / infectious_days
  define:
    infections: R0 / infectious_days * S * I / N
    onsets: E / latent_days
  initial: {S: N - I0, E: 0, I: I0}
  parameters: {R0: 1.5, I0: 50, rho: 0.2, k: 10, N: 200000, latent_days: 3, infectious_days: 4}
unknowns:
  R0: {scale: log}
  I0: {scale: log}                   # the number who are infectious on day 0
  rho: {scale: log, bounds: [0, 1]}  # the share of cases that is reported
  k: {scale: log}                    # a count with the mean m has the variance m + m²/k
time: {end: 196, step: 1}
observe:
  cases:                             # each row counts the seven days that end on its day
    expr: rho * onsets
    integrate_over: 7
    noise: {distribution: negative_binomial, dispersion: k}
data: {file: epidemic_cases.csv, columns: {time: day}}
place: {method: c, target: R0, count: 3, window: [140, 196], min_spacing: {time: 7}}   # which weeks still matter
