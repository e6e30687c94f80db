"""The arrays and series that a spec points to, as a model needs them. Each is read once."""

import numpy as np

from fsmcli.errors import bad_input
from fsmcli.hints import Floats
from fsmcli.model.description import InitialValue
from fsmcli.model.forcing import STEP_TOLERANCE, Input
from fsmcli.model.grid import Grid
from fsmcli.spec.document import Document
from fsmcli.spec.schema import model as schema
from fsmcli.spec.schema.data import ArrayFile, Series


class SpecFiles:
    """Reads what stands at a key of one spec. The readers' notes are added to `warnings`."""

    def __init__(self, document: Document, grid: Grid, warnings: list[str]) -> None:
        self._files = document.files
        self._span = document.spec.time
        self._grid = grid
        self._warnings = warnings
        self._arrays: dict[str, Floats] = {}
        self._inputs: dict[str, Input] = {}

    def initial_value(self, key: str, value: schema.Initial) -> InitialValue:
        if not isinstance(value, ArrayFile):
            return value
        array = self._array(key, value, self._grid.nodes)
        if not self._grid.axes and np.squeeze(array).ndim > 1:
            raise bad_input(key, f"the file holds an array of shape {array.shape}", "Give one row or one column.")
        return array

    def matrix(self, key: str, matrix: schema.Matrix) -> Floats:
        if isinstance(matrix, ArrayFile):
            return np.atleast_2d(self._array(key, matrix, nodes={}))
        return np.array(matrix, dtype=float)

    def input(self, name: str, key: str, options: Series) -> Input:
        """A series, which is refused unless it covers the time span."""
        if key not in self._inputs:
            self._inputs[key] = self._read_input(name, key, options)
        return self._inputs[key]

    def _read_input(self, name: str, key: str, options: Series) -> Input:
        from fsmcli.data.series import read_series

        times, values, warnings = read_series(name, key, options, self._files[options.file])
        self._warnings += warnings
        held = options.interpolation == "previous"
        span = self._span
        slack = STEP_TOLERANCE * span.step
        starts_late = times[0] > span.start + slack
        ends_early = times[-1] < span.end - slack and not held
        if starts_late or ends_early:
            cause = f"the series covers t = {times[0]:g} to {times[-1]:g}, not {span.start:g} to {span.end:g}"
            raise bad_input(key, cause, "Extend the series, or shorten `time`.")
        return Input(times, values, held)

    def _array(self, key: str, options: ArrayFile, nodes: dict[str, Floats]) -> Floats:
        """The array in the file at `key`. With `nodes` it is a field on them."""
        from fsmcli.data.arrays import read_array

        if key not in self._arrays:
            values, warnings = read_array(options, self._files[options.file], key, nodes)
            self._arrays[key] = values
            self._warnings += [warning for warning in warnings if warning not in self._warnings]
        return self._arrays[key]
