# The 2D plume with a smooth prior that is tuned from the data, in place of the truncated SVD.
extends: advection_diffusion.yaml
unknowns: {u: {prior: auto}}
invert: {truncate: null}
