"""A t1 × t2 grid of pairs, cut into tiles that are the tasks of a sweep."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fsmcli.batch.records import Record
from fsmcli.errors import NumericalError
from fsmcli.hints import Ints
from fsmcli.placement.pairs.fields import FieldPairs
from fsmcli.placement.pairs.scalars import ScalarPairs

Pairs = ScalarPairs | FieldPairs

# A tile takes about this long, so that an interrupted sweep loses little work.
_TILE_SECONDS = 0.2
# A tile holds at most this many values, 4 MB, so that the tiles in progress take little memory.
_TILE_VALUES = 2**19
# Even a small grid is cut up, so that every shard has a part.
_MIN_TILES = 16
# About what one value takes to go through the journal.
_SECONDS_TO_STORE = 2e-8


@dataclass(frozen=True)
class Tile:
    """A rectangle of the grid: its rows are values of t1, and its columns are values of t2."""

    rows: slice
    columns: slice


@dataclass(frozen=True)
class Grid:
    """The work of a sweep. Called with the index of a tile, it returns every quantity on that tile."""

    pairs: Pairs
    first: Ints
    """For each t1, its index among the times of `pairs`."""
    second: Ints
    """The same for each t2."""
    values_per_pair: int
    isolated = False
    """A tile runs none of the user's code, so it cannot take its process down."""

    @property
    def mirrored(self) -> bool:
        """Whether only t2 ≥ t1 is computed. That saves time only for fields, where one pair is expensive."""
        return isinstance(self.pairs, FieldPairs) and np.array_equal(self.first, self.second)

    @property
    def worth_keeping(self) -> bool:
        """Whether a tile takes longer to compute again than to write and read."""
        return self.pairs.seconds_per_pair > _SECONDS_TO_STORE * self.values_per_pair

    @cached_property
    def tiles(self) -> list[Tile]:
        """Whole rows where several fit in a tile, and otherwise parts of one row."""
        height = len(self.first)
        width = len(self.second)
        limits = (
            _TILE_SECONDS / self.pairs.seconds_per_pair,
            _TILE_VALUES / self.values_per_pair,
            height * width / _MIN_TILES,
        )
        tile_pairs = max(1, int(min(limits)))
        mirrored = self.mirrored
        tile_height = 1 if mirrored else max(1, tile_pairs // width)
        tiles = []
        for top in range(0, height, tile_height):
            first_column = top if mirrored else 0
            for left in range(first_column, width, tile_pairs):
                tiles.append(Tile(slice(top, top + tile_height), slice(left, left + tile_pairs)))
        return tiles

    def __call__(self, task: int) -> Record:
        """The tile's `corner` in the grid, and each quantity as (rows, columns, …)."""
        tile = self.tiles[task]
        first = self.first[tile.rows]
        second = self.second[tile.columns]
        quantities = self.pairs(np.repeat(first, len(second)), np.tile(second, len(first)))
        record: Record = {"corner": [tile.rows.start, tile.columns.start]}
        for name, values in quantities.items():
            record[name] = values.reshape(len(first), len(second), *values.shape[1:])
        return record

    def lost(self, task: int) -> Record:
        """A sweep has no use for a grid with a hole, so a tile that no worker survives ends it."""
        raise NumericalError("A part of the sweep killed every worker that tried it. Give them more memory.")
