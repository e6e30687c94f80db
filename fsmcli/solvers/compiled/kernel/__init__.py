"""The integrator's kernel, in the subset of Python that numba compiles. Only `build.py` imports it.

Nothing here allocates memory, raises an exception or knows a model. From the outside in:

    predictions   all the runs of an experiment, and their readings
    run           one run: its intervals and its outputs
    multistep     a step of the Adams or NDF method, and the choice of the next
    runge_kutta   a short interval in one step
    history       the polynomial that a multistep method carries
    corrector     the implicit equations of a step, for the state and its tangents
    consistency   the algebraic values that belong to a state
    branches      the test that a step has not jumped to another solution
    tolerances    the error that each value may have
    round_off     the part of it that no step can reduce
    repeats       the signs that a run needs finer tolerances
    sparse_lu     linear systems with the Newton matrix
"""
