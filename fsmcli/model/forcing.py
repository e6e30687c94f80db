"""What a model knows of the time: t itself and the value of each forcing series."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fsmcli.errors import bad_input
from fsmcli.hints import Bools, Floats
from fsmcli.spec.document import Document
from fsmcli.spec.schema.model import Span

# Times closer than this many units in the last place are one instant.
_SAME_INSTANT_ULPS = 256


def tidy(times: Floats, magnitude: float) -> Floats:
    """Multiples of a step without their round-off: 0.3, not 0.30000000000000004."""
    return np.round(times, 14 - int(np.floor(np.log10(magnitude))))


def span_times(span: Span, *, reach_end: bool = True) -> Floats:
    """The start and each whole step after it; then the end, if that leaves it out."""
    count = int((span.end - span.start) / span.step + 1e-9)
    times = tidy(span.start + span.step * np.arange(count + 1), max(abs(span.start), abs(span.end), span.step))
    times[0] = span.start
    if span.end - times[-1] <= 1e-9 * span.step:
        times[-1] = span.end
    return np.append(times, span.end) if reach_end and times[-1] < span.end else times


def between_steps(span: Span, times: Floats) -> Bools:
    """Which times are not a whole number of steps from the start, by more than their round-off."""
    steps = (times - span.start) / span.step
    return np.asarray(np.abs(steps - np.rint(steps)) > 1e-9 + 4 * np.spacing(np.abs(times)) / span.step)


class Input(NamedTuple):
    times: Floats
    values: Floats
    held: bool
    """Whether each value holds until the next, instead of being interpolated."""

    def at(self, times: Floats) -> Floats:
        if self.held:
            return self.values[np.maximum(np.searchsorted(self.times, times, side="right") - 1, 0)]
        return np.interp(times, self.times, self.values)


@dataclass(frozen=True)
class Forcing:
    start: float
    end: float
    step: float
    """The spacing of the output grid."""
    inputs: dict[str, Input]

    @property
    def instant(self) -> float:
        """The distance below which two times count as equal."""
        return _SAME_INSTANT_ULPS * float(np.spacing(max(abs(self.start), abs(self.end))))

    @property
    def knots(self) -> Floats:
        """The times inside the span at which a forcing series bends or jumps."""
        times = np.unique(np.concatenate([np.empty(0), *(series.times for series in self.inputs.values())]))
        return times[(times > self.start) & (times < self.end)]

    def read(self, times: Floats) -> Floats:
        """(times, 1 + inputs)."""
        if not self.inputs:
            return times.reshape(-1, 1)
        return np.column_stack([times, *(series.at(times) for series in self.inputs.values())])


def read_forcing(document: Document, notes: list[str]) -> Forcing:
    span, inputs = document.spec.time, {}
    for name, options in document.spec.model.inputs.items():
        from fsmcli.data.series import read_series

        times, values, remarks = read_series(name, options, document.files[options.file])
        notes.extend(remarks)
        held, slack = options.interpolation == "previous", 1e-9 * span.step
        if times[0] > span.start + slack or (times[-1] < span.end - slack and not held):
            cause = f"the series covers t = {times[0]:g} to {times[-1]:g}, not {span.start:g} to {span.end:g}"
            raise bad_input(f"model.inputs.{name}", cause, "Extend the series, or shorten `time`.")
        inputs[name] = Input(times, values, held)
    return Forcing(span.start, span.end, span.step, inputs)
