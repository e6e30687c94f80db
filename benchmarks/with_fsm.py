"""A kinetic problem in fsm. As a program it goes from the spec to the first result, for `first_result` to time."""

import json
import sys

import numpy as np

from fsmcli.errors import NumericalError
from fsmcli.spec.load import load
from fsmcli.stages.setup import Setup


class Fsm:
    """The built model, prepared for the readings of its data. `solver` holds keys of the spec's `solver`."""

    def __init__(self, path, **solver):
        setup = Setup(load(path, [f"solver={json.dumps(solver)}"]))
        self.model = setup.model
        self.readings = setup.observations.readings
        self._predictor = self.model.select(self.readings)

    def simulate(self, control):
        """All that is timed."""
        linearization = self._predictor.linearize(control)
        return linearization.matrix(), linearization.values

    def solution(self, control):
        """(N, 1 + p), or None if the solve fails."""
        try:
            matrix, values = self.simulate(control)
        except NumericalError:
            return None
        return np.column_stack([values, matrix])


if __name__ == "__main__":
    ours = Fsm(sys.argv[1])
    np.save(sys.argv[2], ours.solution(ours.model.controls.background))
