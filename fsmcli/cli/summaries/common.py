"""Lookups and formats that the stages share. A missing value stays None, so that its line or column is left out."""

from collections.abc import Callable, Mapping
from typing import Any

from fsmcli.cli.layout import MAX_TABLE_ROWS, format_value

Summary = Mapping[str, Any]

# These are enough digits for an uncertainty, which is itself uncertain.
_ROUGH_DIGITS = 3
# In a table that is too long, an unknown with more entries than this gets a single row.
_MOST_ENTRIES = 4


def mapping_at(summary: Summary, key: str) -> dict[str, Any]:
    """Return the mapping under `key`, or an empty mapping if the key is absent or null."""
    return summary.get(key) or {}


def by_unknown(summary: Summary, key: str, describe: Callable[[Any], Any] | None = None) -> dict[str, Any]:
    """Return the numbers under `key`, by the label of their control, each as `describe` writes it.

    If a table could not hold them all, the entries of one unknown, such as ka[1] to ka[100], become one range. The
    unknowns that follow them are then still seen.
    """
    numbers = mapping_at(summary, key)
    families: dict[str, list[str]] = {}
    for label in numbers:
        families.setdefault(label.partition("[")[0], []).append(label)
    described: dict[str, Any] = {}
    for name, labels in families.items():
        if len(numbers) <= MAX_TABLE_ROWS or len(labels) <= _MOST_ENTRIES:
            described |= {label: describe(numbers[label]) if describe else numbers[label] for label in labels}
        else:
            entries = [numbers[label] for label in labels]
            described[f"{name}[all {len(labels)}]"] = _range_of(entries, describe or rough)
    return described


def _range_of(numbers: list[float | None], describe: Callable[[Any], Any]) -> str | None:
    known = [number for number in numbers if number is not None]
    if not known:
        return None
    text = " to ".join(dict.fromkeys([describe(min(known)), describe(max(known))]))
    if len(known) < len(numbers):
        text += f", {len(numbers) - len(known)} missing"
    return text


def list_at(summary: Summary, key: str) -> list[Any]:
    """Return the list under `key`, or an empty list if the key is absent or null."""
    return summary.get(key) or []


def nonzero(count: int | None) -> int | None:
    """Treat a count of zero as missing, for a count that is worth printing only when there is something to count."""
    return count or None


def phrase(value: Any, template: str = "{}") -> str | None:
    """Format `value` into `template`, or return None if the value is None or an empty list."""
    if value in (None, []):
        return None
    return template.format(format_value(value))


def join_phrases(*phrases: str | None, separator: str = ", ") -> str:
    """Join the phrases that are not None."""
    return separator.join(text for text in phrases if text is not None)


def rough(value: Any) -> str | None:
    """Format a value with only a few significant digits."""
    if value is None:
        return None
    return format_value(value, _ROUGH_DIGITS)


def percent(fraction: float | None, rounding: Callable[[float], int] = round) -> str | None:
    """Format a fraction as a percentage with one decimal."""
    if fraction is None:
        return None
    tenths_of_percent = rounding(fraction * 1000)
    return f"{tenths_of_percent / 10}%"


def identifiability(summary: Summary) -> dict[str, Any]:
    """Return the labelled values that say which unknowns, and which combinations, the observations determine."""
    return {"undetermined": summary.get("undetermined"), "combinations": summary.get("combinations")}


def shard_notice(summary: Summary) -> list[str]:
    """Return a line that says which shard of a sweep or study this is, or no line for a whole job."""
    shard = summary.get("shard")
    if not shard:
        return []
    part, parts = shard
    tasks = f"{summary['tasks']} of {summary['all_tasks']} tasks"
    return [f"Shard {part} of {parts}, with {tasks}. Join the shards with fsm merge."]
