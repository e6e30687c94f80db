"""The minimum that was found: the way to it, and the shape of the cost around it."""

import numpy as np
from matplotlib.colors import LogNorm

from fsmcli.figures import marks
from fsmcli.figures.contents import control_name, has_fields
from fsmcli.figures.marks import MOST_ALONG_MAP, MOST_PANELS
from fsmcli.figures.sheet import Sheet
from fsmcli.figures.style import BLUE, DIVERGING, GUIDE, MARK, ORANGE, SEQUENTIAL, VERMILION, Look, RoundTicks, series
from fsmcli.hints import Ints
from fsmcli.results.result import Result

_MOST_CORRELATED, _MOST_WRITTEN = 20, 6
# The contours of the cost reach this far below its largest rise.
_COST_RANGE = 1e-4
_POINTS: dict[str, Look] = {
    "background": {"marker": "s", "color": ORANGE},
    "truth": {"marker": "*", "color": "white", "markersize": 10},
    "estimate": {"marker": "o", "color": VERMILION},
}


def has_correlations(result: Result) -> bool:
    """One correlation needs no figure."""
    return "invert/correlation" in result and len(_determined_scalars(result)) > 2


def convergence(sheet: Sheet, result: Result) -> None:
    """The cost and the norm of its gradient. A round starts where the last one ended, with a new cost."""
    rounds = result["invert/round"]
    steps, breaks = np.arange(len(rounds), dtype=float) - rounds, np.flatnonzero(np.diff(rounds)) + 1
    axes = sheet.panel("convergence", "iteration", log=bool(result["invert/cost"].any()))
    for index, (name, label) in enumerate((("cost", "cost J"), ("gradient_norm", "‖∇J‖"))):
        x, y = (np.insert(each, breaks, np.nan) for each in (steps, result[f"invert/{name}"]))
        axes.plot(x, y, marker="os"[index], markersize=3, **series(index, label))
    axes.xaxis.set_major_locator(RoundTicks(integer=True))
    marks.mark_times(sheet, axes, steps[breaks], "new weights, priors or window")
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
    axes = sheet.panel("cost J above its least value", *(control_name(result, label) for label in labels))
    if top := marks.finite(rise).max(initial=0):
        levels = np.geomspace(top * _COST_RANGE, top, 17)
        contours = axes.contourf(
            nodes[0][rows], nodes[1][columns], rise.T.clip(levels[0]), levels, norm=LogNorm(), cmap=SEQUENTIAL
        )
        sheet.colour_bar(axes, contours)
    pair = [controls.index(label) for label in labels]
    if "invert/iterate" in result:
        path = result["invert/iterate"][:, pair].T
        axes.plot(*path, color=VERMILION, marker="o", markersize=3, linewidth=1, label="iterates")
    for name, look in _POINTS.items():
        if f"invert/{name}" in result:
            axes.plot(*result[f"invert/{name}"][pair], label=name, **(MARK | look))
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
        axes = sheet.panel("", control_name(result, label), "2 (J − least J)")
        axes.plot(values, rises, color=BLUE, marker="o", markersize=3, label="profile")
        x = np.linspace(np.nanmin(values), np.nanmax(values), 200)
        axes.plot(x, ((x - estimate) / std) ** 2, color=ORANGE, linestyle="--", label="from the standard error")
        axes.axhline(threshold, label="95% level", **GUIDE)
        axes.set_ylim(min(0, np.nanmin(rises)) - 0.05 * threshold, 2 * threshold)


def correlations(sheet: Sheet, result: Result) -> None:
    shown = np.array(sheet.first(_determined_scalars(result).tolist(), _MOST_CORRELATED, "controls"))
    matrix = result.groups["invert"].arrays["correlation"].values[shown][:, shown]
    labels, places = (
        [label if len(label) <= 8 else f"{label[:3]}…{label[-4:]}" for label in result["invert/control"][shown]],
        np.arange(len(shown), dtype=float),
    )
    axes = sheet.panel("correlation of the estimates", "")
    sheet.colour_bar(axes, marks.image(axes, places, places, matrix, cmap=DIVERGING, vmin=-1, vmax=1))
    size = 8 if len(shown) <= 12 else 6
    axes.set_xticks(places, labels, fontsize=size, rotation=0 if len(shown) <= _MOST_WRITTEN else 90)
    axes.set_yticks(places, labels, fontsize=size)
    axes.invert_yaxis()
    axes.set_box_aspect(1)
    for (row, column), value in np.ndenumerate(matrix) if len(shown) <= _MOST_WRITTEN else ():
        colour = "white" if abs(value) > 0.6 else "black"
        axes.text(column, row, f"{value:.2f}".replace("-", "−"), ha="center", va="center", color=colour)


def _determined_scalars(result: Result) -> Ints:
    labels = result["invert/control"]
    is_node = np.char.endswith(labels, "]") & has_fields(result)
    return np.flatnonzero(~is_node & np.isfinite(result["invert/std"]))
