"""A result in memory: groups of arrays with named dimensions."""

from dataclasses import dataclass, field
from typing import Any

Attributes = dict[str, str | int | float]


@dataclass(frozen=True)
class Variable:
    """An array and the name of each of its axes."""

    dims: tuple[str, ...]
    values: Any
    """A NumPy array, or a disk-backed one from `scratch.allocate`. Text is an array of str."""
    attrs: Attributes = field(default_factory=dict)


@dataclass
class Group:
    """One HDF5 group. A dimension with no entry in `coords` is numbered from 0."""

    coords: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, Variable] = field(default_factory=dict)
    attrs: Attributes = field(default_factory=dict)

    def add(self, name: str, dims: str, values: Any, description: str, **attrs: str | int | float) -> None:
        """Store `values` along the space-separated `dims`."""
        self.arrays[name] = Variable(tuple(dims.split()), values, {"long_name": description, **attrs})

    def leave_out(self, name: str, reason: str) -> None:
        """Record why an array that a reader may expect is absent."""
        self.attrs[f"{name}_left_out"] = reason


@dataclass(frozen=True)
class StageOutput:
    """What one stage adds to a result."""

    groups: dict[str, Group]
    summary: dict[str, Any]
    """The stage's object in `--json`. NumPy values and NaN are allowed here; the result cleans them."""
    failure: str | None = None
    """Set when the stage has results to keep but did not succeed (exit code 3)."""
