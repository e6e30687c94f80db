"""Matching our names with the names in a file."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeVar

from fsmcli.data.source import Source, listing, quote
from fsmcli.errors import suggest

Item = TypeVar("Item")

Spellings = Mapping[str, Sequence[str]]
"""For each of our names, what a file may call it, best first."""

DATE_HEADERS = ("datetime", "timestamp", "date")

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\u00ad"))
_SEPARATORS = re.compile(r"[\s_\[\]()]+")


def trim(cell: str) -> str:
    """A cell without the spaces around it, or the invisible marks that pasting leaves."""
    return (cell if cell.isascii() else cell.translate(_INVISIBLE)).strip()


def fold(name: str) -> str:
    """A name without regard to letter case, spaces, underscores and brackets: z[0] is Z_0."""
    return _SEPARATORS.sub("", unicodedata.normalize("NFKC", trim(name)).casefold())


_FORMS: tuple[Callable[[str], str], ...] = (trim, lambda name: trim(name).casefold(), fold)
"""From the strictest comparison to the most lenient."""


def time_spellings(dated: bool) -> tuple[str, ...]:
    return ("time", "t", *DATE_HEADERS) if dated else ("time", "t")


def match(source: Source, wanted: Spellings, found: Sequence[str], line: int | None) -> dict[str, int]:
    """The position in `found` of each wanted name that is there. A stricter match beats a lenient one."""
    matched: dict[str, int] = {}
    for form in _FORMS:
        taken = set(matched.values())
        free = _group((form(name), index) for index, name in enumerate(found) if index not in taken)
        claimed: dict[int, str] = {}
        for name in [name for name in wanted if name not in matched]:
            hits = next((free[key] for key in map(form, wanted[name]) if key in free), [])
            if len(hits) > 1:
                raise source.error(
                    f"{listing(found[hit] for hit in hits)} could each be {name}",
                    "Give them different names. Replicates go in rows of their own.",
                    line,
                )
            if hits and claimed.setdefault(hits[0], name) != name:
                raise source.error(
                    f"{quote(found[hits[0]])} could be {claimed[hits[0]]} or {name}",
                    "Give each a column of its own, spelled as in the spec.",
                    line,
                )
        matched |= {name: index for index, name in claimed.items()}
    return matched


def match_each(wanted: Spellings, found: Iterable[str]) -> dict[str, str]:
    """Our name for each text that can only be one of them. Several texts may mean the same name."""
    known = [_group((form(text), name) for name, texts in wanted.items() for text in texts) for form in _FORMS]
    meanings = {}
    for text in found:
        hits = (names[form(text)] for form, names in zip(_FORMS, known, strict=True) if form(text) in names)
        if len(candidates := set(next(hits, ()))) == 1:
            meanings[text] = candidates.pop()
    return meanings


def offer(name: str, found: Iterable[str]) -> str:
    """A sentence that offers the nearest of a file's names."""
    return suggest(name, (quote(text)[1:-1] for text in found if text))


def _group(pairs: Iterable[tuple[str, Item]]) -> dict[str, list[Item]]:
    groups = defaultdict(list)
    for key, item in pairs:
        if key:
            groups[key].append(item)
    return groups
