# Burgers' shock recovered from four pairs of times at four noise levels, as in the paper.
extends: burgers.yaml
study:
  vary:
    place.times: [[0.01, 0.05], [0.01, 0.35], [0.25, 0.5], [0.5, 1]]
    observe.u.noise.relative_to_mean: [0.01, 0.05, 0.1, 0.2]
