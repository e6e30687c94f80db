# The 2D plume on 256 × 256 nodes: 64,516 unknowns, solved without forming a matrix.
extends: advection_diffusion.yaml
model:
  grid:
    x: {points: 256}
    y: {points: 256}
unknowns: {u: {prior: {sd: 0.2, length: 0.08, smoothness: 16}}}
solver: {step: null}  # a stable step is chosen
place: {count: null, window: null, times: [0.1, 0.2]}
invert: {truncate: null}
