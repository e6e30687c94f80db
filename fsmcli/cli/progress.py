"""Report progress on standard error: as bars on a terminal, and as occasional plain lines in a log.

A thread does the reporting, so that it goes on during a long call into a library.
"""

import shutil
import sys
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from functools import partial
from threading import Event, Lock, Thread
from time import monotonic
from typing import Self

from fsmcli.activity import Activity
from fsmcli.cli import terminal
from fsmcli.cli.interrupts import stop_if_interrupted
from fsmcli.cli.options import Delivery
from fsmcli.cli.status import StatusBoard
from fsmcli.hints import Progress, no_progress

# Work that ends sooner than this would only make a bar flicker.
_BAR_AFTER_SECONDS = 1.0
_FRAME_SECONDS = 0.2
_BAR_WIDTH = 12

# With the start of Python, a log has its first line within 5 s. The pauses then double, up to the longest.
_FIRST_LINE_SECONDS = 3.5
_LONGEST_PAUSE_SECONDS = 30.0


@contextmanager
def reporting_progress(delivery: Delivery) -> Iterator[Progress]:
    """Yield the progress callback for one command. The callback also raises an interrupt that a solver has caught."""
    with ExitStack() as stack:
        display: Progress
        if delivery.quiet:
            display = no_progress
        elif terminal.is_terminal(sys.stderr):
            display = stack.enter_context(_ProgressBars(delivery.started))
        else:
            display = stack.enter_context(ProgressLog(delivery.started))

        def report(label: str, done: int, total: int) -> None:
            stop_if_interrupted()
            display(label, done, total)

        yield report


@contextmanager
def reporting_step(label: str, delivery: Delivery) -> Iterator[None]:
    """Report a step that is no part of an experiment, such as saving its result."""
    with Activity(label), reporting_progress(delivery):
        yield


class _Display(ABC):
    """A `Progress` callback, with a thread that shows the status during a `with` block."""

    def __init__(self, start: float, clock: Callable[[], float] = monotonic) -> None:
        self._clock = clock
        self._start = start
        self._board = StatusBoard(clock)
        # While CVODES runs, `sys.stderr` is redirected to catch its messages.
        self._stream = sys.stderr
        self._print: Callable[[str], None] = partial(terminal.print_note, stream=sys.stderr)
        self._printing = Lock()
        self._ended = Event()
        self._thread = Thread(target=self._show_until_ended, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        self._thread.join()

    def __call__(self, label: str, done: int, total: int) -> None:
        if total:
            self._board.report(label, done, total)
        else:
            self._say(label)

    def _say(self, sentence: str) -> None:
        """Show a sentence at once: the work that it announces may keep every other thread from running."""
        with self._printing:
            self._print(sentence)

    @abstractmethod
    def _show_until_ended(self) -> None: ...


class ProgressLog(_Display):
    """Prints an occasional line on what is being done, with which solver, and how long that will take."""

    def __init__(self, start: float, clock: Callable[[], float] = monotonic) -> None:
        super().__init__(start, clock)
        self._next_line_seconds = _FIRST_LINE_SECONDS

    def print_if_due(self) -> None:
        """Print the status, if enough time has passed since the last line."""
        elapsed = self._clock() - self._start
        if elapsed < self._next_line_seconds:
            return
        self._next_line_seconds = elapsed + min(elapsed, _LONGEST_PAUSE_SECONDS)
        parts = [": ".join(filter(None, [status.label, status.details])) for status in self._board.statuses()]
        self._say(f"After {elapsed:.0f} s: {'. '.join(parts)}.")

    def _show_until_ended(self) -> None:
        while not self._ended.wait(_FRAME_SECONDS):
            self.print_if_due()


class _ProgressBars(_Display):
    """Shows the stage with a clock, and a bar for each lasting piece of work."""

    def _say(self, sentence: str) -> None:
        super()._say(textwrap.fill(sentence, shutil.get_terminal_size().columns, break_long_words=False))

    def _show_until_ended(self) -> None:
        if self._ended.wait(_BAR_AFTER_SECONDS):
            return
        from rich.console import Console, Group
        from rich.live import Live
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        def frame() -> Group:
            heading, *statuses = self._board.statuses()
            clock = timedelta(seconds=int(self._clock() - self._start))
            rows = Table.grid(padding=(0, 1))
            for status in statuses:
                total = None if status.fraction is None else 1
                bar = ProgressBar(total, status.fraction or 0, width=_BAR_WIDTH)
                rows.add_row(" ", Text(terminal.escape_controls(status.label)), bar, Text(status.details))
            return Group(Text(terminal.escape_controls(f"{clock} {heading.label} {heading.details}")), rows)

        console = Console(file=self._stream)
        live = Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False, redirect_stderr=False)
        with self._printing:
            live.start()
            self._print = lambda sentence: console.out(terminal.escape_controls(sentence), highlight=False)
        try:
            while not self._ended.wait(_FRAME_SECONDS):
                live.update(frame(), refresh=True)
        finally:
            live.stop()
