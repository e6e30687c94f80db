"""The positions and labels of ticks, on linear and logarithmic axes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import Formatter, LogLocator, MaxNLocator, NullLocator

from fsmcli.figures.layout import shortened

_MOST_INTERVALS = 5
# A tick that round-off puts outside the view, by at most this share of the view, is kept.
_VIEW_TOLERANCE = 1e-9
# A log axis that spans more decades than the first of these has ticks at powers of ten. One that spans more than
# the second has ticks at 1, 2 and 5 times those powers. A shorter one has the ticks of a linear axis.
_DECADES_FOR_POWERS = 2
_DECADES_FOR_MULTIPLES = 0.7
# An axis of names has room for this many of them, and for this many letters before they must be turned.
_MOST_NAMES = 12
_LETTERS_ALONG_AXIS = 44
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def set_log_ticks(axis: Axis) -> None:
    """Give a log axis plain-text labels, because Matplotlib's default labels need its slow formula parser."""
    axis.set_major_locator(_LogLocator())
    axis.set_major_formatter(_LogFormatter())
    axis.set_minor_locator(NullLocator())


def set_name_ticks(axis: Axis, names: Sequence[str]) -> None:
    """Label the positions 0, 1, … of an axis by names, or by some of them if they are many."""
    positions = range(0, len(names), math.ceil(len(names) / _MOST_NAMES))
    labels = [shortened(names[position]) for position in positions]
    is_horizontal = axis is axis.axes.xaxis
    fit_side_by_side = is_horizontal and len(labels) * max(map(len, labels)) <= _LETTERS_ALONG_AXIS
    axis.set_ticks(positions, labels, fontsize=6.5)
    if is_horizontal and not fit_side_by_side:
        axis.set_tick_params(labelrotation=90, pad=1)
        axis.set_label_text("")


class RoundTicks(MaxNLocator):
    """Ticks at a few round numbers. Ticks take most of the time to draw, so none is made outside the view."""

    def __init__(self, *, integer: bool = False) -> None:
        fewest_ticks = 1 if integer else 3
        super().__init__(_MOST_INTERVALS, steps=[1, 2, 5, 10], integer=integer, min_n_ticks=fewest_ticks)

    def tick_values(self, vmin: float, vmax: float) -> Any:
        ticks = np.asarray(super().tick_values(vmin, vmax))
        tolerance = _VIEW_TOLERANCE * abs(vmax - vmin)
        lowest = min(vmin, vmax) - tolerance
        highest = max(vmin, vmax) + tolerance
        return ticks[(ticks >= lowest) & (ticks <= highest)]


class _LogLocator(LogLocator):
    """Ticks at a few powers of ten or, over a short range, at a few round numbers."""

    def __call__(self) -> Any:
        assert self.axis is not None
        low_exponent, high_exponent = np.log10(np.sort(self.axis.get_view_interval()))
        decades = high_exponent - low_exponent
        if decades > _DECADES_FOR_POWERS:
            return 10.0 ** RoundTicks(integer=True).tick_values(low_exponent, high_exponent)
        if decades > _DECADES_FOR_MULTIPLES:
            powers = 10.0 ** np.arange(math.floor(low_exponent), high_exponent)
            return np.outer(powers, [1, 2, 5]).ravel()
        return RoundTicks().tick_values(10**low_exponent, 10**high_exponent)

    def nonsingular(self, vmin: float, vmax: float) -> tuple[float, float]:
        """Widen a range of under 1% by 10% each way, so that values that differ only by round-off look equal."""
        low, high = super().nonsingular(vmin, vmax)
        if high < 1.01 * low:
            return low / 1.1, high * 1.1
        return low, high


class _LogFormatter(Formatter):
    """Labels such as 0.002, 500, 2×10⁴ and 10⁻⁶."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        if 1e-3 <= x < 1e4:
            return f"{x:.6g}"
        mantissa, exponent = f"{x:.5e}".split("e")
        superscript = str(int(exponent)).translate(_SUPERSCRIPTS)
        return f"{float(mantissa):g}×10{superscript}".removeprefix("1×")
