"""Progress on standard error: bars on a terminal, and a plain line now and then in a log."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from threading import Event, Thread
from time import monotonic
from typing import NamedTuple, Self

from fsmcli.cli import terminal
from fsmcli.cli.interrupts import stop_if_interrupted
from fsmcli.hints import Progress, no_progress

# Work that ends sooner than this would only make a bar flicker.
_BAR_AFTER_SECONDS = 1.0
_FRAME_SECONDS = 0.2

# A log gets its first line once work is clearly long, then about a hundred an hour.
_FIRST_LINE_SECONDS = 5.0
_LINE_EVERY_SECONDS = 30.0


@contextmanager
def reporting(quiet: bool) -> Iterator[Progress]:
    """The progress callback for one command. It is also where a swallowed interrupt is raised again."""
    with ExitStack() as stack:
        display: Progress = no_progress
        if not quiet:
            display = stack.enter_context(_Bars()) if terminal.is_terminal(sys.stderr) else Lines()

        def report(label: str, done: int, total: int) -> None:
            stop_if_interrupted()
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


class _Task(NamedTuple):
    start: float
    done: int
    total: int


class _Bars:
    """A clock, and a bar for each task that lasts. A thread draws them, so they move during a long solve."""

    def __init__(self) -> None:
        self._tasks: dict[str, _Task] = {}
        self._ended = Event()
        self._painter = Thread(target=self._paint, daemon=True)

    def __enter__(self) -> Self:
        self._painter.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        self._painter.join()

    def __call__(self, label: str, done: int, total: int) -> None:
        start = self._tasks[label].start if label in self._tasks else monotonic()
        self._tasks[label] = _Task(start, done, total)
        if done >= total:
            del self._tasks[label]

    def _paint(self) -> None:
        if self._ended.wait(_BAR_AFTER_SECONDS):
            return
        from rich import console, progress

        with progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            console=console.Console(stderr=True),
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        ) as display:
            display.add_task("Working", total=None)
            bars: dict[str, progress.TaskID] = {}
            while not self._ended.wait(_FRAME_SECONDS):
                lasting = self._lasting()
                for label in bars.keys() - lasting.keys():
                    display.remove_task(bars.pop(label))
                for label, task in lasting.items():
                    if label not in bars:
                        bars[label] = display.add_task(terminal.inert(label), total=task.total)
                    display.update(bars[label], completed=task.done, total=task.total)
                display.refresh()

    def _lasting(self) -> dict[str, _Task]:
        latest = monotonic() - _BAR_AFTER_SECONDS
        return {label: task for label, task in self._tasks.copy().items() if task.start <= latest}
