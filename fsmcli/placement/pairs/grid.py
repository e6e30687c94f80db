"""A t1 × t2 grid, cut into tiles that are the tasks of a sweep."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fsmcli.batch.records import Record
from fsmcli.errors import NumericalError
from fsmcli.hints import Ints
from fsmcli.placement.pairs.fields import FieldPairs
from fsmcli.placement.pairs.scalars import ScalarPairs

Pairs = ScalarPairs | FieldPairs

# A tile takes about this long and holds at most this many values: little to lose, and little to keep.
_TILE_SECONDS = 0.2
_TILE_VALUES = 2**19
# Even a small grid is cut up, so that every shard has a part.
_LEAST_TILES = 16


@dataclass(frozen=True)
class Grid:
    pairs: Pairs
    first: Ints
    """For each t1, its index among the times of `pairs`."""
    second: Ints
    values_per_pair: int
    isolated = False

    @property
    def mirrored(self) -> bool:
        """Whether only t2 ≥ t1 is computed. That saves time only where a pair is dear."""
        return isinstance(self.pairs, FieldPairs) and np.array_equal(self.first, self.second)

    @cached_property
    def tiles(self) -> list[tuple[slice, slice]]:
        height, width = len(self.first), len(self.second)
        most = min(_TILE_SECONDS / self.pairs.cost, _TILE_VALUES / self.values_per_pair)
        size = max(1, int(min(most, height * width / _LEAST_TILES)))
        rows = 1 if self.mirrored else max(1, size // width)
        return [
            (slice(top, top + rows), slice(left, left + size))
            for top in range(0, height, rows)
            for left in range(top * self.mirrored, width, size)
        ]

    def __call__(self, task: int) -> Record:
        rows, columns = self.tiles[task]
        first, second = self.first[rows], self.second[columns]
        found = self.pairs(np.repeat(first, len(second)), np.tile(second, len(first)))
        shaped = {name: each.reshape(len(first), len(second), *each.shape[1:]) for name, each in found.items()}
        return {"corner": [rows.start, columns.start], **shaped}

    def lost(self, task: int) -> Record:
        raise NumericalError("A part of the sweep killed every worker that tried it. Give them more memory.")
