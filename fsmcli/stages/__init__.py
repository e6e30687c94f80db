"""Each stage of an experiment: from the spec, through the numerics, to groups of a result."""
