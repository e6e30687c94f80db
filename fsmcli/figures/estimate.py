"""The minimum that was found: the way to it, and the shape of the cost around it."""

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator

from fsmcli.figures import marks
from fsmcli.figures.marks import MOST_ALONG_MAP, MOST_PANELS
from fsmcli.figures.sheet import Sheet
from fsmcli.figures.states import has_fields
from fsmcli.figures.style import BLUE, DIVERGING, GREY, GUIDE, MARK, ORANGE, SEQUENTIAL, VERMILION
from fsmcli.hints import Ints
from fsmcli.results.result import Result

_MOST_CORRELATED, _MOST_WRITTEN = 20, 7
# The contours of the cost reach this far below its largest rise.
_COST_RANGE = 1e-4


def has_correlations(result: Result) -> bool:
    """One correlation needs no figure."""
    return "invert/correlation" in result and len(_determined_scalars(result)) > 2


def convergence(sheet: Sheet, result: Result) -> None:
    rounds = result["invert/round"]
    steps = np.arange(len(rounds)) - rounds  # a round starts where the last one ended
    for name, label in (("cost", "cost J"), ("gradient_norm", "‖∇J‖")):
        values = result[f"invert/{name}"]
        axes = sheet.panel("", "iteration", label, log=marks.spans_decades(values))
        breaks = np.flatnonzero(np.diff(rounds)) + 1
        x, y = (np.insert(each.astype(float), breaks, np.nan) for each in (steps, values))
        axes.plot(x, y, color=BLUE, marker="o", markersize=3)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        marks.mark_times(sheet, axes, steps[breaks], "changes of weights, priors or window")
    summary = result.summary["invert"]
    sheet.note(f"Method: {summary['method']}. Stopped because {summary['stop_reason']}.")


def cost(sheet: Sheet, result: Result) -> None:
    """Contours of J over two controls, with the iterates."""
    surface, controls = result.groups["invert"].arrays["surface"], result["invert/control"].tolist()
    labels = [str(surface.attrs[key]) for key in ("control1", "control2")]
    nodes = [result[f"invert/{dim}"] for dim in surface.dims]
    rows, columns = (sheet.thin(len(axis), MOST_ALONG_MAP, "values of a control") for axis in nodes)
    values = surface.values[rows, columns]
    rise = values - marks.finite(values).min(initial=result["invert/cost"][-1])
    axes = sheet.panel("cost J above its least value", *labels)
    if top := marks.finite(rise).max(initial=0):
        levels = np.geomspace(max(min(top * _COST_RANGE, 0.1), marks.finite(rise).min()), top, 17)
        contours = axes.contourf(
            nodes[0][rows], nodes[1][columns], rise.T.clip(levels[0]), levels, norm=LogNorm(), cmap=SEQUENTIAL
        )
        sheet.colour_bar(axes, contours)
    pair = [controls.index(label) for label in labels]
    if "invert/iterate" in result:
        path = result["invert/iterate"][:, pair].T
        axes.plot(*path, color=VERMILION, marker="o", markersize=3, linewidth=1, label="iterates")
    for name, marker, colour in (
        ("background", "s", ORANGE),
        ("truth", "*", "white"),
        ("estimate", "o", VERMILION),
    ):
        if f"invert/{name}" in result:
            look = MARK | {
                "marker": marker,
                "color": colour,
                "markersize": 10 if marker == "*" else 6,
                "clip_on": True,
            }
            axes.plot(*result[f"invert/{name}"][pair], label=name, **look)
    axes.set(xlim=nodes[0][[0, -1]], ylim=nodes[1][[0, -1]])
    if len(controls) > 2:
        sheet.note("The other controls are held at their estimates.")


def profiles(sheet: Sheet, result: Result) -> None:
    """Each profile beside the parabola that the standard error stands for."""
    threshold = float(result.groups["invert"].arrays["profile_rise"].attrs["threshold"])
    controls = result["invert/control"].tolist()
    for row, label in enumerate(sheet.first(list(result["invert/profiled"]), MOST_PANELS, "profiles")):
        values, rises = (result[f"invert/profile_{name}"][row] for name in ("value", "rise"))
        estimate, std = (result[f"invert/{name}"][controls.index(label)] for name in ("estimate", "std"))
        axes = sheet.panel("", label, "2 (J − least J)")
        axes.plot(values, rises, color=BLUE, marker="o", markersize=3, label="profile")
        x = np.linspace(np.nanmin(values), np.nanmax(values), 200)
        axes.plot(
            x, ((x - estimate) / std) ** 2, color=ORANGE, linestyle="--", label="from the standard error"
        )
        axes.axhline(threshold, label="95% level", **GUIDE)
        axes.set_ylim(min(0, np.nanmin(rises)) - 0.05 * threshold, 2 * threshold)


def correlations(sheet: Sheet, result: Result) -> None:
    shown = np.array(sheet.first(_determined_scalars(result).tolist(), _MOST_CORRELATED, "controls"))
    matrix = result.groups["invert"].arrays["correlation"].values[shown][:, shown]
    labels, places = [label[:9] for label in result["invert/control"][shown]], np.arange(len(shown))
    axes = sheet.panel("correlation of the estimates", "")
    sheet.colour_bar(axes, marks.image(axes, places, places, matrix, cmap=DIVERGING, vmin=-1, vmax=1))
    size = 8 if len(shown) <= 12 else 6
    axes.set_xticks(places, labels, fontsize=size, rotation=0 if len(shown) <= _MOST_WRITTEN else 90)
    axes.set_yticks(places, labels, fontsize=size)
    axes.invert_yaxis()
    for (row, column), value in np.ndenumerate(matrix) if len(shown) <= _MOST_WRITTEN else ():
        colour = "white" if abs(value) > 0.6 else GREY
        axes.text(column, row, f"{value:.2f}".replace("-", "−"), ha="center", va="center", color=colour)


def _determined_scalars(result: Result) -> Ints:
    labels = result["invert/control"]
    is_node = np.char.endswith(labels, "]") & has_fields(result)
    return np.flatnonzero(~is_node & np.isfinite(result["invert/std"]))
