"""The parts of a result in memory: groups of arrays with named dimensions, as in netCDF and xarray."""

from dataclasses import dataclass, field
from typing import Any

Attributes = dict[str, str | int | float]


@dataclass(frozen=True)
class Variable:
    """An array and the name of each of its axes."""

    dims: tuple[str, ...]
    values: Any
    """A NumPy array, or a disk-backed array from `scratch.allocate`. Text is held as an array of str."""
    attrs: Attributes = field(default_factory=dict)


@dataclass
class Group:
    """A set of arrays that share their dimensions. It is saved as one HDF5 group."""

    coords: dict[str, Any] = field(default_factory=dict)
    """The coordinate values along each dimension. A dimension with no entry here is numbered from 0."""
    arrays: dict[str, Variable] = field(default_factory=dict)
    attrs: Attributes = field(default_factory=dict)

    def add(self, name: str, dims: str, values: Any, description: str, **attrs: str | int | float) -> None:
        """Store `values` as the array `name`. `dims` names its axes, with spaces between the names."""
        self.arrays[name] = Variable(tuple(dims.split()), values, {"long_name": description, **attrs})

    def leave_out(self, name: str, reason: str) -> None:
        """Record why an array that a reader may expect is absent."""
        self.attrs[f"{name}_left_out"] = reason


@dataclass(frozen=True)
class StageOutput:
    """The groups of arrays and the summary that one stage adds to a result."""

    groups: dict[str, Group]
    summary: dict[str, Any]
    """The stage's object in `--json`. NumPy values and NaN are allowed here, since `Result` converts them."""
    failure: str | None = None
    """The reason why the stage did not succeed, although it has results to keep (exit code 3)."""
    warnings: tuple[str, ...] = ()
    """Those of this stage, and of the work that it rests on."""
