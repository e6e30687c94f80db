"""How planned readings continue the series of the data in hand."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fsmcli.hints import Bools, Floats, Ints
from fsmcli.placement.correlated.pool import DATA, SeriesPool
from fsmcli.probability.grouping import run_starts
from fsmcli.probability.series import Series
from fsmcli.probability.weights import Weights


@dataclass(frozen=True, eq=False)
class SharedSeries:
    """The series of the readings of some candidates, together with those of the data."""

    planned: Weights
    sizes: Ints
    """The candidates' readings follow each other in groups of these sizes."""
    made: Weights | None

    @property
    def couples_candidates(self) -> bool:
        """Whether any series holds readings of two candidates, or of a candidate and the data."""
        layout = self._series.layout
        usable = self._usable[layout.rows]
        series = layout.series[usable]
        return len(run_starts(series, self._owner[layout.rows[usable]])) > len(run_starts(series))

    def pool(self, planned_changes: Floats, made_changes: Floats | None) -> SeriesPool:
        """From the `series_changes` of both. It keeps only the data that the candidates depend on."""
        assert self.planned.series is not None
        rows = self.planned.series.layout.rows + self._offset
        changes = planned_changes
        if self.made is not None and self.made.series is not None and made_changes is not None:
            rows = np.concatenate([self.made.series.layout.rows, rows])
            changes = np.concatenate([made_changes, changes])
        series = self._series.take(self._usable[self._series.layout.rows])
        order = np.argsort(rows)
        source = order[np.searchsorted(rows[order], series.layout.rows)]
        return SeriesPool.of(series, self._owner[series.layout.rows], changes[source]).screened()

    @property
    def _offset(self) -> int:
        return 0 if self.made is None else len(self.made.sd)

    @cached_property
    def _owner(self) -> Ints:
        return np.append(np.full(self._offset, DATA), np.repeat(np.arange(len(self.sizes)), self.sizes))

    @cached_property
    def _usable(self) -> Bools:
        return self.planned.usable if self.made is None else np.append(self.made.usable, self.planned.usable)

    @cached_property
    def _series(self) -> Series:
        planned = self.planned.series
        assert planned is not None
        made = planned.take(np.arange(0))
        if self.made is not None and self.made.series is not None:
            made = self.made.series
        return made.join(planned, self._offset, self._owner)
