"""What this process is doing at the moment, for a display to read from another thread.

The `Progress` callback is told of the steps of a stage. This module is for the work below those, such as one run of
the model. That may take a microsecond or an hour, so it only notes how far it has come, and nothing is called.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from time import monotonic
from typing import Self, TypeVar

from fsmcli.hints import Progress
from fsmcli.machine.sharing import adjust_threads

LONG_SECONDS = 5.0
"""Work that is expected to take longer than this is announced before it starts."""

_Item = TypeVar("_Item")

_under_way: list["Activity"] = []
_latest_solver = ""
_say: ContextVar[Callable[[str], None] | None] = ContextVar("say", default=None)


class Activity:
    """A piece of work that is under way during a `with` block.

    `total` is its size in any unit, or 0 if that is unknown. `solver` describes the integrator that it uses.
    `expected_seconds` is a guess of its length, which serves until it has made some progress.
    """

    def __init__(self, label: str, total: float = 0, *, solver: str = "", expected_seconds: float = 0) -> None:
        self.label = label
        self._total = total
        self._solver = solver
        self.expected_seconds = expected_seconds
        self._done = 0.0
        self.gauge: Callable[[], float] | None = None
        """If it is set, it tells how much of the total is done beyond what `advance` has noted."""
        self.start = monotonic()

    def __enter__(self) -> Self:
        global _latest_solver
        _latest_solver = self._solver or _latest_solver
        adjust_threads()
        _under_way.append(self)
        return self

    def __exit__(self, *_: object) -> None:
        _under_way.remove(self)

    def advance(self, amount: float = 1) -> None:
        """Note that this much more of the total is done."""
        self._done += amount
        adjust_threads()

    def fraction(self) -> float | None:
        """The part that is done, or None if the total is unknown."""
        if not self._total:
            return None
        done = self._done
        if gauge := self.gauge:
            done += gauge()
        return min(1.0, done / self._total)


def under_way() -> list[Activity]:
    """The activities that have begun and not ended, from the oldest to the newest."""
    return _under_way.copy()


@contextmanager
def gauged_by(gauge: Callable[[], float]) -> Iterator[None]:
    """Let the newest activity move during a block that cannot call `advance`. Another thread calls `gauge`."""
    newest = _under_way[-1:]
    for activity in newest:
        activity.gauge = gauge
    try:
        yield
    finally:
        for activity in newest:
            activity.gauge = None


def latest_solver() -> str:
    """The description of the integrator that began a run most recently, or no text if none has."""
    return _latest_solver


def tracked(items: Sequence[_Item], label: str) -> Iterator[_Item]:
    """Yield the items, as the equal parts of one activity."""
    with Activity(label, len(items)) as activity:
        for item in items:
            yield item
            activity.advance()


@contextmanager
def reporting_to(progress: Progress) -> Iterator[None]:
    """During this block, pass each sentence of `announce` to `progress`, once."""
    global _latest_solver
    announced = set()

    def say(sentence: str) -> None:
        if sentence not in announced:
            announced.add(sentence)
            progress(sentence, 0, 0)

    token = _say.set(say)
    try:
        yield
    finally:
        _say.reset(token)
        _latest_solver = ""


def announce(sentence: str) -> None:
    """Tell the user of long work that is about to start."""
    if say := _say.get():
        say(sentence)


def rough_duration(seconds: float) -> str:
    """An estimate in words, such as "40 s" or "3 min", with no more digits than it deserves."""
    for unit, unit_seconds in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * unit_seconds:
            return f"{float(f'{seconds / unit_seconds:.2g}'):,.0f} {unit}"
    if seconds >= 20:
        return f"{round(seconds, -1):.0f} s"
    return f"{max(1, seconds):.0f} s"
