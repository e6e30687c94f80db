"""Turn the summary of each stage into a few readable lines. There is one module for each stage.

A summary is the stage's object in `--json`. It may come from a failed run or from another version of fsm, so any of
its keys may be absent or null.
"""

from collections.abc import Callable, Mapping
from typing import Any

from fsmcli.cli.layout import labelled_values, table
from fsmcli.cli.summaries.check import describe_check
from fsmcli.cli.summaries.common import Summary
from fsmcli.cli.summaries.invert import describe_invert
from fsmcli.cli.summaries.place import describe_place
from fsmcli.cli.summaries.sensitivities import describe_sensitivities
from fsmcli.cli.summaries.study import describe_study
from fsmcli.cli.summaries.sweep import describe_sweep

__all__ = ["describe"]

_DESCRIBE_STAGE: dict[str, Callable[[Summary], list[str]]] = {
    "sensitivities": describe_sensitivities,
    "place": describe_place,
    "invert": describe_invert,
    "sweep": describe_sweep,
    "study": describe_study,
    "check": describe_check,
}


def describe(stage: str, summary: Summary) -> list[str]:
    """Return the lines to print for one stage."""
    describe_stage = _DESCRIBE_STAGE.get(stage, _describe_unknown_stage)
    return describe_stage(summary)


def _describe_unknown_stage(summary: Summary) -> list[str]:
    """Return a table for each list of mappings in the summary, and a line for any other value."""
    values = {}
    tables = []
    for key, value in summary.items():
        if _is_list_of_mappings(value):
            tables += table(value)
        else:
            values[key.replace("_", " ")] = value
    return labelled_values(values) + tables


def _is_list_of_mappings(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, Mapping) for item in value)
