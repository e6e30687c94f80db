"""Questions about a result that several figures ask."""

from typing import Any

from fsmcli.figures.sheet import Sheet
from fsmcli.results.result import Result
from fsmcli.spec.yaml_text import read_yaml


def grid_axes(result: Result) -> list[str]:
    """Empty for a model without a grid."""
    return [name for name in "xy" if "background" in result and name in result.groups["background"].coords]


def has_fields(result: Result) -> bool:
    return bool(grid_axes(result))


def conditions(result: Result) -> list[str]:
    """The arrays of `invert` that hold the data's conditions."""
    arrays = result.groups["invert"].arrays if "invert" in result else {}
    return [name for name in arrays if name.startswith("condition_")]


def note_truncation(sheet: Sheet, result: Result) -> None:
    if (_spec(result).get("invert") or {}).get("truncate"):
        sheet.note("The uncertainty counts only the noise in the directions that the truncated SVD keeps.")


def observables(result: Result) -> dict[str, dict[str, Any]]:
    """Each observable's keys in the spec."""
    observe = _spec(result).get("observe")
    if isinstance(observe, dict):
        return {name: keys or {} for name, keys in observe.items()}
    names = [observe] if isinstance(observe, str) else observe or result.groups["background"].arrays
    return {name: {} for name in names}


def control_name(result: Result, label: str) -> str:
    """`x₀` for the initial value of the state `x`."""
    name, bracket, index = label.partition("[")
    return f"{name}₀{bracket}{index}" if name in result.groups["background"].arrays else label


def _spec(result: Result) -> Any:
    return read_yaml(result.provenance.spec, "the result").data
