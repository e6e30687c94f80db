"""The sensitivities of all the outputs along a grid of times, in pieces."""

from collections.abc import Iterator, Sequence

import numpy as np

from fsmcli.hints import Floats, Ints
from fsmcli.sensitivity.observation_operator import EveryTime
from fsmcli.sensitivity.predictor import ModelParts, felt_directions
from fsmcli.solvers.integrator import CHUNK_BYTES


class Scan:
    """S(t) @ directions, (p, k), for the planned conditions, whose runs go forward side by side."""

    def __init__(self, parts: ModelParts, control: Floats, times: Floats, directions: Floats) -> None:
        self._parts = parts
        self._control = control
        self._times = np.ascontiguousarray(times, dtype=float)
        self._directions = directions
        planned = parts.symbolic.conditions.planned
        self._runs, self._run_of = np.unique(parts.first_alike[planned], return_inverse=True)
        self._outputs = parts.observables.outputs(planned[:1])
        self._felt = [self._felt_in(run) for run in self._runs]

    def sensitivities(self) -> Iterator[Floats]:
        """Pieces of shape (some times, outputs, k)."""
        outputs = len(self._outputs)
        count = self._directions.shape[1]
        streams = [self._tangents(run, felt, squares=False) for run, felt in zip(self._runs, self._felt, strict=True)]
        if len(self._run_of) == 1 and len(self._felt[0]) == count:
            yield from streams[0]
            return
        most_times = 1 + CHUNK_BYTES // (8 * len(self._run_of) * outputs * count)
        for pieces in _side_by_side(streams, most_times):
            whole = np.zeros((len(pieces[0]), len(self._run_of), outputs, count))
            for position, run in enumerate(self._run_of):
                whole[:, position][..., self._felt[run]] = pieces[run]
            yield whole.reshape(len(whole), -1, count)

    def squares(self) -> Iterator[Floats]:
        """The same, squared and summed over the outputs: (some times, k)."""
        streams = [self._tangents(run, felt, squares=True) for run, felt in zip(self._runs, self._felt, strict=True)]
        repeats = np.bincount(self._run_of)
        for pieces in _side_by_side(streams, len(self._times)):
            total = np.zeros((len(pieces[0]), self._directions.shape[1]))
            for piece, felt, repeat in zip(pieces, self._felt, repeats, strict=True):
                total[:, felt] += repeat * piece
            yield total

    def _felt_in(self, run: int) -> Ints:
        parts = self._parts
        columns = parts.initials[run].columns
        if len(parts.initials) > 1:
            columns = parts.initials[run].columns_behind(parts.treatment(run).parameters | parts.observables.parameters)
        return felt_directions(self._directions, columns)

    def _tangents(self, run: int, felt: Ints, *, squares: bool) -> Iterator[Floats]:
        """Those of one run, in the directions that it feels."""
        parts = self._parts
        shape = (len(felt),) if squares else (len(self._outputs), len(felt))
        if not len(felt):
            yield np.empty((len(self._times), *shape))
            return
        initial = parts.initials[run]
        operator = EveryTime(parts.observables, parts.treatment(run).system.forcing, self._outputs, self._times)
        seeds = initial.seeds(self._control, self._directions[initial.columns[:, None], felt])
        parts.counter.tangent_runs += len(felt)
        _, trajectory = parts.solve(run, self._control, self._times)
        for piece in trajectory.tangents(seeds, operator, squares=squares):
            yield piece.reshape(-1, *shape)


def _side_by_side(streams: Sequence[Iterator[Floats]], most_times: int) -> Iterator[list[Floats]]:
    """Streams of the same times, each in pieces of its own lengths, as pieces of equal lengths."""
    held = [np.empty(0)] * len(streams)
    while True:
        for position, stream in enumerate(streams):
            while not len(held[position]):
                piece = next(stream, None)
                if piece is None:
                    return
                held[position] = piece
        count = min(most_times, *map(len, held))
        yield [piece[:count] for piece in held]
        held = [piece[count:] for piece in held]
