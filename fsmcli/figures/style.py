"""The look of every figure: colours, lines, type and tick labels."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import Formatter, LogLocator, MaxNLocator, NullLocator

# Okabe and Ito's palette, which stays distinct with every common kind of colour blindness.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9"
GREY = "#707070"
COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY)
SEQUENTIAL, DIVERGING = "viridis", "RdBu_r"

Look = dict[str, Any]

# Dashes and widths differ too, so that the runs can be told apart in grey and where they coincide.
RUNS: dict[str, Look] = {
    "background": {"color": ORANGE, "linestyle": "--", "label": "background"},
    "truth": {"color": "black", "linewidth": 1.0, "zorder": 2.2, "label": "truth"},
    "analysis": {"color": BLUE, "linewidth": 1.9, "label": "analysis"},
}
BAND: Look = {"color": BLUE, "alpha": 0.2, "linewidth": 0}
GUIDE: Look = {"color": GREY, "linestyle": ":", "linewidth": 1.0}
MARK: Look = {"linestyle": "", "markeredgecolor": "black", "markeredgewidth": 0.7, "zorder": 4}

_SETTINGS: dict[Any, Any] = {
    "font.size": 8.5,
    "axes.titlesize": 9,
    "axes.titley": 1.0,  # a fixed place spares Matplotlib a layout pass
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 5),
    "axes.xmargin": 0.03,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "lines.linewidth": 1.4,
    "legend.frameon": False,
    "text.parse_math": False,  # a user's $ is a dollar sign
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "svg.hashsalt": "fsm",  # the same result gives the same file
    "agg.path.chunksize": 10_000,
}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@contextmanager
def styled() -> Iterator[None]:
    """Our settings over Matplotlib's defaults, whatever the user's matplotlibrc says."""
    with matplotlib.rc_context(), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "Glyph .* missing from|Data has no positive values")
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_SETTINGS)
        yield


def series(index: int, label: str) -> Look:
    """The look of one of several curves. A zero-width space keeps a name like `_a` in the legend."""
    dashes = ("-", "--", "-.", ":")[index // len(COLOURS) % 4]
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": dashes, "label": f"\u200b{label}"}


def dots(count: int) -> Look:
    """Markers that get smaller as they get more, and are stored as an image when they are very many."""
    size = 5 if count <= 30 else 3 if count <= 300 else 1.5
    return {"linestyle": "", "marker": "o", "markersize": size, "markeredgewidth": 0, "rasterized": count > 1000}


def log_ticks(axis: Axis) -> None:
    """Matplotlib's own labels for a log axis need its slow formula parser."""
    axis.set_major_locator(_LogLocator())
    axis.set_major_formatter(_LogFormatter())
    axis.set_minor_locator(NullLocator())


class RoundTicks(MaxNLocator):
    """A few round numbers. Ticks are most of the time to draw, so none is made outside the view."""

    def __init__(self, *, integer: bool = False) -> None:
        super().__init__(5, steps=[1, 2, 5, 10], integer=integer, min_n_ticks=1 if integer else 3)

    def tick_values(self, vmin: float, vmax: float) -> Any:
        ticks, slack = np.asarray(super().tick_values(vmin, vmax)), 1e-9 * abs(vmax - vmin)
        return ticks[(ticks >= min(vmin, vmax) - slack) & (ticks <= max(vmin, vmax) + slack)]


class _LogLocator(LogLocator):
    """A few powers of ten or, over a short range, a few round numbers."""

    def __call__(self) -> Any:
        assert self.axis is not None
        low, high = np.log10(np.sort(self.axis.get_view_interval()))
        if high - low > 2:
            return 10.0 ** RoundTicks(integer=True).tick_values(low, high)
        if high - low > 0.7:
            return np.outer(10.0 ** np.arange(math.floor(low), high), [1, 2, 5]).ravel()
        return RoundTicks().tick_values(10**low, 10**high)

    def nonsingular(self, vmin: float, vmax: float) -> tuple[float, float]:
        """Values that are equal but for round-off get a range too."""
        low, high = super().nonsingular(vmin, vmax)
        return (low / 1.1, high * 1.1) if high < 1.01 * low else (low, high)


class _LogFormatter(Formatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        if 1e-3 <= x < 1e4:
            return f"{x:.6g}"
        digits, exponent = f"{x:.5e}".split("e")
        return f"{float(digits):g}×10{str(int(exponent)).translate(_SUPERSCRIPTS)}".removeprefix("1×")
