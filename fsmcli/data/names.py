"""Matching the names in the spec with the names in a file, which may differ in letter case and punctuation."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeVar

from fsmcli.data.source import Source, escape, listing, quote
from fsmcli.errors import suggest

Item = TypeVar("Item")

Spellings = Mapping[str, Sequence[str]]
"""For each name in the spec, the spellings that a file may use for it, with the preferred spelling first."""

DATE_HEADERS = ("datetime", "timestamp", "date")

_DELETE_INVISIBLE = str.maketrans("", "", "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\u00ad")
"""Deletes byte-order marks, zero-width characters, direction marks and soft hyphens."""
_SEPARATORS = re.compile(r"[\s_\[\]()]+")


def trim(cell: str) -> str:
    """Remove the spaces around a cell, and the invisible characters that pasting leaves in it."""
    if not cell.isascii():
        cell = cell.translate(_DELETE_INVISIBLE)
    return cell.strip()


def _ignore_case(name: str) -> str:
    return trim(name).casefold()


def normalize(name: str) -> str:
    """Remove the differences of letter case, spaces, underscores and brackets, so that z[0] equals Z_0."""
    lowercase = unicodedata.normalize("NFKC", trim(name)).casefold()
    return _SEPARATORS.sub("", lowercase)


_NORMALIZATIONS: tuple[Callable[[str], str], ...] = (trim, _ignore_case, normalize)
"""The ways to compare two names, from the strictest to the most lenient."""


def time_spellings(allow_dates: bool) -> tuple[str, ...]:
    """Return the headers that a time column usually has."""
    if allow_dates:
        return ("time", "t", *DATE_HEADERS)
    return ("time", "t")


def find_positions(source: Source, wanted: Spellings, file_names: Sequence[str], line: int | None) -> dict[str, int]:
    """Return the position in `file_names` of each wanted name that is there.

    A stricter match takes precedence over a more lenient one. Names must match one to one: an ambiguous match
    raises an error that points to `line`.
    """
    positions: dict[str, int] = {}
    for normalization in _NORMALIZATIONS:
        taken = set(positions.values())
        available = _group_by_key(
            (normalization(file_name), index) for index, file_name in enumerate(file_names) if index not in taken
        )
        name_at: dict[int, str] = {}
        unmatched = [name for name in wanted if name not in positions]
        for name in unmatched:
            matches = _first_group(available, map(normalization, wanted[name]))
            if not matches:
                continue
            if len(matches) > 1:
                raise source.error(
                    f"{listing(file_names[index] for index in matches)} could each be {name}",
                    "Give them different names. Replicates go in rows of their own.",
                    line,
                )
            position = matches[0]
            if position in name_at:
                raise source.error(
                    f"{quote(file_names[position])} could be {name_at[position]} or {name}",
                    "Give each a column of its own, spelled as in the spec.",
                    line,
                )
            name_at[position] = name
            positions[name] = position
    return positions


def translate_names(wanted: Spellings, file_names: Iterable[str]) -> dict[str, str]:
    """Map each name in a file to the wanted name that it stands for.

    Several names in the file may stand for the same wanted name. Unknown and ambiguous names are left out.
    """
    lookups = [_names_by_spelling(wanted, normalization) for normalization in _NORMALIZATIONS]
    translation = {}
    for file_name in file_names:
        for normalization, lookup in zip(_NORMALIZATIONS, lookups, strict=True):
            candidates = lookup.get(normalization(file_name))
            if candidates:
                if len(set(candidates)) == 1:
                    translation[file_name] = candidates[0]
                break
    return translation


def suggest_nearest(name: str, file_names: Iterable[str]) -> str:
    """Write a sentence that suggests the nearest of a file's names."""
    return suggest(name, (escape(file_name) for file_name in file_names if file_name))


def _names_by_spelling(wanted: Spellings, normalization: Callable[[str], str]) -> dict[str, list[str]]:
    return _group_by_key((normalization(spelling), name) for name in wanted for spelling in wanted[name])


def _group_by_key(pairs: Iterable[tuple[str, Item]]) -> dict[str, list[Item]]:
    """Collect the items that share a key. Items with an empty key are dropped."""
    groups = defaultdict(list)
    for key, item in pairs:
        if key:
            groups[key].append(item)
    return groups


def _first_group(groups: Mapping[str, list[Item]], keys: Iterable[str]) -> list[Item]:
    """Return the group of the first key that has one, or else an empty list."""
    for key in keys:
        if key in groups:
            return groups[key]
    return []
