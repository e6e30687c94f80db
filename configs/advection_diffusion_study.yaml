# The drifting plume recovered from four pairs of times, as in the paper.
extends: advection_diffusion.yaml
study:
  vary:
    place.times: [[0.01, 0.05], [0.1, 0.2], [0.25, 0.5], [0.5, 1]]
