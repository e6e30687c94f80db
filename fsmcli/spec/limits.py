"""The largest spec that is accepted. Each limit is far above real use, and is checked before any work."""

SPEC_BYTES = 8 * 2**20
"""One YAML file. Anything longer is an array, which belongs in a file of its own."""

FILE_BYTES = 2**30
"""One file that a spec names. It is held in memory and stored in the result."""

YAML_VALUES = 300_000
"""Values in one YAML file, counting an alias as a copy: a 500 × 500 inline matrix fits."""

YAML_DEPTH = 32
"""Nested lists and mappings. The deepest key of a spec needs about ten."""

EXTENDS_DEPTH = 32
"""Specs in one chain of `extends`."""

EXPRESSION_TERMS = 200_000
"""Numbers, names and operations in one expression."""

EXPRESSION_DEPTH = 100
"""Nested operations, so that a recursive walk stays well inside Python's stack. Sums are flat."""

DEFINE_DEPTH = 150
"""The same, through every define that a define uses."""

PROBLEMS = 100
"""Problems of each sort that are looked for. Past that they have a common cause."""

GRID_NODES = 2**22
"""A 2048 × 2048 grid."""

OUTPUT_TIMES = 10**7
SOLVER_STEPS = 10**7
SWEEP_CELLS = 10**8
STUDY_CASES = 10**5
STUDY_FITS = 10**7
"""Cases times repeats."""

COUNT = 10**7
"""Any other count: iterations, starts, probes, draws."""

SURFACE_POINTS = 2001
"""Along each axis of a cost surface, every point of which is a run of the model."""
