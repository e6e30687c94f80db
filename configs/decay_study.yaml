# The rule's two times against three poor pairs, over many noise draws.
extends: decay.yaml
observe:
  x: {noise: {relative: null, sd: 0.01}}
invert: {method: gauss-newton}
sweep: null
study:
  vary:
    # With no times given, the rule chooses them: 0.1 and 1.
    place.times: [null, [0.1, 0.2], [1, 1.2], [2.5, 3]]
  repeats: 500
