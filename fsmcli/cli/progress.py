"""Progress on standard error: bars on a terminal, and a plain line now and then in a log."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from threading import Lock
from time import monotonic
from typing import TYPE_CHECKING

from fsmcli.cli import terminal
from fsmcli.cli.interrupts import stop_if_interrupted
from fsmcli.hints import Progress, no_progress

if TYPE_CHECKING:
    import rich.progress

# Work that ends sooner than this would only make a bar flicker.
_BAR_AFTER_SECONDS = 0.5

# A log gets its first line once work is clearly long, then about a hundred an hour.
_FIRST_LINE_SECONDS = 5.0
_LINE_EVERY_SECONDS = 30.0


@contextmanager
def reporting(quiet: bool) -> Iterator[Progress]:
    """A progress callback that any thread may call."""
    lock = Lock()
    with ExitStack() as stack:
        visible = _Bars(stack) if terminal.is_terminal(sys.stderr) else Lines()
        display = no_progress if quiet else visible

        def report(label: str, done: int, total: int) -> None:
            stop_if_interrupted()
            with lock:
                display(label, done, total)

        yield report


class Lines:
    """Says how far the current task is, seldom; and that a task it has mentioned has ended."""

    def __init__(self, clock: Callable[[], float] = monotonic) -> None:
        self._clock = clock
        self._start = clock()
        self._due = _FIRST_LINE_SECONDS
        self._mentioned: set[str] = set()

    def __call__(self, label: str, done: int, total: int) -> None:
        elapsed = self._clock() - self._start
        if elapsed >= self._due or (done >= total and label in self._mentioned):
            terminal.note(f"{label}: {done}/{total} after {elapsed:.0f} s")
            self._due = elapsed + _LINE_EVERY_SECONDS
            self._mentioned.add(label)
        if done >= total:
            self._mentioned.discard(label)


class _Bars:
    """One bar for each task that lasts. Rich is loaded for the first, and closed by `stack`."""

    def __init__(self, stack: ExitStack) -> None:
        self._stack = stack
        self._started: dict[str, float] = {}
        self._bars: dict[str, rich.progress.TaskID] = {}

    def __call__(self, label: str, done: int, total: int) -> None:
        started = self._started.setdefault(label, monotonic())
        if done >= total:
            del self._started[label]
            if label in self._bars:
                self._display.remove_task(self._bars.pop(label))
        elif label in self._bars:
            self._display.update(self._bars[label], completed=done, total=total)
        elif monotonic() - started >= _BAR_AFTER_SECONDS:
            self._bars[label] = self._display.add_task(terminal.inert(label), completed=done, total=total)

    @cached_property
    def _display(self) -> "rich.progress.Progress":
        from rich import console, progress

        display = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeRemainingColumn(),
            console=console.Console(stderr=True),
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        return self._stack.enter_context(display)
