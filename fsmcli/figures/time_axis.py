"""A time axis that also holds the steady state, whose time is infinite."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import ScalarFormatter

from fsmcli.figures.ticks import RoundTicks
from fsmcli.hints import Floats

# The steady state is drawn this share of the span after its end.
_GAP = 0.15


def time_positions(axes: Axes, times: Floats, span: tuple[float, float]) -> Floats:
    """Return where each time is drawn. If one is infinite, the axis gets the mark ∞ to the right of the span."""
    start, end = span
    if start == end:
        axes.set_xticks([start], ["steady"])
        return times
    if np.isfinite(times).all():
        return times
    position = end + _GAP * (end - start)
    axes.xaxis.set_major_locator(_TicksWithSteady(end, position))
    axes.xaxis.set_major_formatter(_LabelsWithSteady(position))
    return np.minimum(times, position)


class _TicksWithSteady(RoundTicks):
    def __init__(self, end: float, position: float) -> None:
        super().__init__()
        self._end = end
        self._position = position

    def tick_values(self, vmin: float, vmax: float) -> Any:
        ticks = super().tick_values(vmin, self._end) if vmin < self._end else []
        return np.append(ticks, self._position)


class _LabelsWithSteady(ScalarFormatter):
    def __init__(self, position: float) -> None:
        super().__init__()
        self._position = position

    def set_locs(self, locs: Any) -> None:
        """The position of the steady state has no say in the number of decimals."""
        super().set_locs([loc for loc in locs if loc != self._position])

    def __call__(self, x: float, pos: int | None = None) -> str:
        if x == self._position:
            return "∞"
        return super().__call__(x, pos)
