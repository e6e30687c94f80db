"""Report progress on standard error: as bars on a terminal, and as occasional plain lines in a log."""

import sys
from collections import deque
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
def reporting_progress(quiet: bool) -> Iterator[Progress]:
    """Yield the progress callback for one command. The callback also raises an interrupt that a solver has caught."""
    with ExitStack() as stack:
        display: Progress
        if quiet:
            display = no_progress
        elif terminal.is_terminal(sys.stderr):
            display = stack.enter_context(_ProgressBars())
        else:
            display = ProgressLog()

        def report(label: str, done: int, total: int) -> None:
            stop_if_interrupted()
            display(label, done, total)

        yield report


class ProgressLog:
    """Prints an occasional line about the current task, and a last line when a task that it has printed ends."""

    def __init__(self, clock: Callable[[], float] = monotonic) -> None:
        self._clock = clock
        self._start = clock()
        self._next_line_seconds = _FIRST_LINE_SECONDS
        self._printed_labels: set[str] = set()

    def __call__(self, label: str, done: int, total: int) -> None:
        if not total:
            terminal.print_note(label)
            return
        elapsed = self._clock() - self._start
        has_ended = done >= total
        needs_last_line = has_ended and label in self._printed_labels
        if elapsed >= self._next_line_seconds or needs_last_line:
            terminal.print_note(f"{label}: {done}/{total} after {elapsed:.0f} s")
            self._next_line_seconds = elapsed + _LINE_EVERY_SECONDS
            self._printed_labels.add(label)
        if has_ended:
            self._printed_labels.discard(label)


class _Task(NamedTuple):
    """The time at which a task first reported its progress, and its latest report."""

    start: float
    done: int
    total: int


class _ProgressBars:
    """Shows a clock, and a bar for each long task. A thread draws them, so that they move during a long solve."""

    def __init__(self) -> None:
        self._tasks: dict[str, _Task] = {}
        self._sentences: deque[str] = deque()
        self._ended = Event()
        self._drawing_thread = Thread(target=self._draw_until_ended, daemon=True)

    def __enter__(self) -> Self:
        self._drawing_thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        self._drawing_thread.join()
        for sentence in self._sentences:
            terminal.print_note(sentence)

    def __call__(self, label: str, done: int, total: int) -> None:
        if not total:
            self._sentences.append(label)
            return
        start = monotonic()
        if label in self._tasks:
            start = self._tasks[label].start
        self._tasks[label] = _Task(start, done, total)
        if done >= total:
            del self._tasks[label]

    def _draw_until_ended(self) -> None:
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
                while self._sentences:
                    display.console.out(terminal.escape_controls(self._sentences.popleft()), highlight=False)
                long_tasks = self._long_tasks()
                for label in bars.keys() - long_tasks.keys():
                    display.remove_task(bars.pop(label))
                for label, task in long_tasks.items():
                    if label not in bars:
                        bars[label] = display.add_task(terminal.escape_controls(label), total=task.total)
                    display.update(bars[label], completed=task.done, total=task.total)
                display.refresh()

    def _long_tasks(self) -> dict[str, _Task]:
        """Return the tasks that have run for long enough to get a bar."""
        latest_start = monotonic() - _BAR_AFTER_SECONDS
        tasks = self._tasks.copy()  # The main thread may change the original meanwhile.
        return {label: task for label, task in tasks.items() if task.start <= latest_start}
