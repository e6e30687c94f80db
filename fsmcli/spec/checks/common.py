"""What several checks share: the test of a name against the known names, and of a value against an interval."""

from collections.abc import Collection, Iterable, Iterator

from fsmcli.errors import Problem, suggest

ROUND_OFF = 1e-9
"""How far, as a fraction, a typed value may lie beyond a limit that it was meant to equal."""


def is_within(value: float, start: float, end: float) -> bool:
    """Whether `value` lies between `start` and `end`, allowing for round-off."""
    margin = ROUND_OFF * (end - start)
    return start - margin <= value <= end + margin


def check_known(names: Iterable[str], known: Collection[str], description: str, key: str) -> Iterator[Problem]:
    """Report each name under `key` that is not `known`. `description` says what it should be, such as "a state"."""
    for name in names:
        if name not in known:
            yield Problem(f"'{name}' is not {description}", suggest(name, known) or "Remove it.", f"{key}.{name}")
