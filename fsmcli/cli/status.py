"""What a command is doing, how far it has come and how long it will take, in words."""

from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic

from fsmcli import activity
from fsmcli.activity import Activity, rough_duration

# Work that ends sooner than this would only flicker, and its pace would say little.
_SHOWN_AFTER_SECONDS = 1.0


@dataclass(frozen=True)
class Status:
    """One piece of work. `fraction` is the part that is done, if that is known."""

    label: str
    fraction: float | None = None
    details: str = ""


@dataclass(frozen=True)
class _Report:
    """The work that a task of the `Progress` callback had done at some time."""

    time: float
    done: int
    total: int


@dataclass(frozen=True)
class _Task:
    first: _Report
    latest: _Report
    stage: Activity | None
    """The outermost activity at the first report. A task that fails never reports its end, but ends with this."""


class StatusBoard:
    """Joins the tasks of the `Progress` callback with the activities under way. Any thread may read it."""

    def __init__(self, clock: Callable[[], float] = monotonic) -> None:
        self._clock = clock
        self._tasks: dict[str, _Task] = {}

    def report(self, label: str, done: int, total: int) -> None:
        """Note the progress of a task. A count that does not rise starts the task again."""
        if done >= total:
            self._tasks.pop(label, None)
            return
        report = _Report(self._clock(), done, total)
        stage = next(iter(activity.under_way()), None)
        task = self._tasks.get(label)
        if task and task.stage is stage and task.latest.done < done:
            self._tasks[label] = _Task(task.first, report, stage)
        else:
            self._tasks[label] = _Task(report, report, stage)

    def statuses(self) -> list[Status]:
        """The stage, with its solver, and then each lasting piece of work within it, from the oldest to the newest."""
        now = self._clock()
        activities = activity.under_way()
        stage = next(iter(activities), None)
        # The runs of several conditions may be under way side by side. The oldest stands for them all.
        oldest_by_label = {each.label: each for each in reversed(activities[1:])}
        by_start = [(each.start, _activity_status(each, now)) for each in reversed(oldest_by_label.values())]
        for label, task in self._tasks.copy().items():
            if task.stage is stage:
                by_start.append((task.first.time, _task_status(label, task)))
        by_start.sort(key=lambda pair: pair[0])
        lasting = [status for start, status in by_start if now - start >= _SHOWN_AFTER_SECONDS]

        heading = _activity_status(stage, now) if stage else Status("Working")
        if solver := activity.latest_solver():
            heading = Status(f"{heading.label} [{solver}]", heading.fraction, heading.details)
        return [heading, *lasting]


def _activity_status(work: Activity, now: float) -> Status:
    elapsed = now - work.start
    fraction = work.fraction()
    if fraction and fraction < 1:
        seconds_left = elapsed * (1 - fraction) / fraction
        return Status(work.label, fraction, f"{fraction:.0%}, about {rough_duration(seconds_left)} left")
    if work.expected_seconds > elapsed:
        return Status(work.label, fraction, f"about {rough_duration(work.expected_seconds - elapsed)} left")
    return Status(work.label, fraction)


def _task_status(label: str, task: _Task) -> Status:
    """The time that is left is a bound, because the total of an iteration is only its limit."""
    latest = task.latest
    details = f"{latest.done}/{latest.total}"
    if latest.done > task.first.done:
        pace = (latest.time - task.first.time) / (latest.done - task.first.done)
        if pace >= 1:
            details += f", {rough_duration(pace)} each"
        details += f", up to {rough_duration(pace * (latest.total - latest.done))} left"
    return Status(label, latest.done / latest.total, details)
