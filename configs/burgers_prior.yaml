# Burgers' equation with a smooth prior that is tuned from the data, in place of the truncated SVD.
extends: burgers.yaml
unknowns: {u: {prior: auto}}
invert: {truncate: null}
