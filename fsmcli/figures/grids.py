"""Fields on a grid, as several figures draw them: the nodes that are shown, and maps of the uncertainty."""

from collections.abc import Sequence
from dataclasses import dataclass

from matplotlib.axes import Axes

from fsmcli.figures import marks
from fsmcli.figures.limits import MOST_ALONG_LINE, MOST_ALONG_MAP
from fsmcli.figures.queries import grid_axes, stored_array
from fsmcli.figures.sheet import Sheet
from fsmcli.figures.style import RUN_STYLES
from fsmcli.hints import Floats
from fsmcli.results.result import Result


@dataclass(frozen=True)
class ThinnedGrid:
    """The part of a 1D or 2D grid that is drawn."""

    nodes: list[Floats]
    """The coordinates of the nodes that are drawn, along each axis."""
    slices: list[slice]
    """The indices of those nodes in the whole grid, along each axis."""

    @property
    def is_2d(self) -> bool:
        return len(self.nodes) == 2


def thin_grid(sheet: Sheet, nodes: Sequence[Floats]) -> ThinnedGrid:
    """Select the nodes to draw from the coordinates along each axis."""
    limit = MOST_ALONG_LINE if len(nodes) == 1 else MOST_ALONG_MAP
    slices = [sheet.thin(len(axis), limit, "nodes along an axis") for axis in nodes]
    shown_nodes = [axis[shown] for axis, shown in zip(nodes, slices, strict=True)]
    return ThinnedGrid(shown_nodes, slices)


def thin_model_grid(sheet: Sheet, result: Result) -> ThinnedGrid:
    return thin_grid(sheet, [result[f"background/{axis}"] for axis in grid_axes(result)])


def uncertainty_map(sheet: Sheet, result: Result, stage: str, name: str, title: str) -> Axes:
    """Add a panel with the standard deviation of the unknown field `name`, from the stage `place` or `invert`."""
    array = stored_array(result, stage, f"std_{name}")
    grid = thin_grid(sheet, [result[f"{stage}/{dimension}"] for dimension in array.dims])
    std = array.values[*grid.slices]
    if grid.is_2d:
        return marks.field_map(sheet, title, grid.nodes, std, **marks.magnitude_colours(std))
    axes = sheet.panel(title, "x", "standard deviation", log=marks.needs_log_scale(std))
    axes.plot(grid.nodes[0], std, color=RUN_STYLES["analysis"]["color"])
    return axes
