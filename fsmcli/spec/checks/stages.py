"""The name, the time span, and the sections that steer the stages."""

import math
import re
from collections.abc import Iterator

from fsmcli.errors import InputError, Problem, suggest
from fsmcli.spec import limits
from fsmcli.spec.checks.observe import ROUND_OFF, check_points, is_within
from fsmcli.spec.keys import split
from fsmcli.spec.schema.model import Span
from fsmcli.spec.schema.place import Forecast
from fsmcli.spec.schema.root import Spec

_FILE_STEM = re.compile(r'[^/\\:*?"<>|. ](?:[^/\\:*?"<>|]*[^/\\:*?"<>|. ])?')
"""What every file system takes, and does not hide."""

_NAME_BYTES = 180
"""File names hold 255, and outputs add suffixes."""


def check_name(spec: Spec) -> Iterator[Problem]:
    name = spec.name
    if not (name.isprintable() and len(name.encode()) <= _NAME_BYTES and _FILE_STEM.fullmatch(name)):
        fix = "Set 'name' to a short one of letters, digits, - and _. Choose the folder with -o."
        yield Problem(f"{name[:60]!r} cannot name the output files", fix, "name")


def _count(span: Span) -> float:
    return (span.end - span.start) / span.step + 1


def check_time(spec: Spec) -> Iterator[Problem]:
    time = spec.time
    if time.end <= time.start:
        yield Problem(f"{time.end:g} is not after the start, {time.start:g}", "Raise it.", "time.end")
    elif _count(time) < 2 - ROUND_OFF:
        yield Problem("the step is longer than the time span", "Shorten it, or raise time.end.", "time.step")
    elif _count(time) > limits.OUTPUT_TIMES + 1:
        cause = f"this makes {_count(time):.3g} output times, and the limit is {limits.OUTPUT_TIMES:,}"
        yield Problem(cause, "Take a longer step: the solver's own steps can be shorter.", "time.step")
    elif time.step * ROUND_OFF**0.5 < math.ulp(time.start):
        cause = "times this far from 0 cannot be told apart at this step"
        yield Problem(cause, "Count time from the start of the experiment.", "time.start")


def _in_span(spec: Spec, times: tuple[float, ...] | None, key: str) -> Iterator[Problem]:
    start, end = spec.time.start, spec.time.end
    if start < end and (outside := [time for time in times or () if not is_within(time, start, end)]):
        cause = f"{outside[0]:g} is outside the time span, {start:g} to {end:g}"
        yield Problem(cause, "Move it, or widen 'time'.", key)


def check_place(spec: Spec) -> Iterator[Problem]:
    if not (place := spec.place):
        return
    yield from _in_span(spec, place.times, "place.times")
    yield from _in_span(spec, place.window, "place.window")
    if place.window and place.window[0] > place.window[1]:
        yield Problem("the window ends before it starts", "Write [first, last].", "place.window")
    if isinstance(forecast := place.target, Forecast):
        yield from _in_span(spec, (forecast.time,), "place.target.time")
        if not spec.model.grid:
            for key in sorted({"at", "region"} & forecast.model_fields_set):
                yield Problem("this needs a grid", "Remove it.", f"place.target.{key}")
        elif forecast.at:
            yield from check_points([forecast.at], spec.model, "place.target.at")


def check_sweep(spec: Spec) -> Iterator[Problem]:
    spans = {name: span for name, span in spec.sweep or () if isinstance(span, Span)}
    for name, span in spans.items():
        yield from _in_span(spec, (span.start,), f"sweep.{name}.start")
        yield from _in_span(spec, (span.end,), f"sweep.{name}.end")
        if span.end < span.start:
            yield Problem(f"{span.end:g} is before the start, {span.start:g}", "Raise it.", f"sweep.{name}.end")
    if (cells := math.prod(max(_count(span), 1) for span in spans.values())) > limits.SWEEP_CELLS:
        cause = f"the sweep has {cells:.3g} cells, and the limit is {limits.SWEEP_CELLS:,}"
        yield Problem(cause, "Take longer steps in t1 and t2.", "sweep")


def check_sensitivities(spec: Spec) -> Iterator[Problem]:
    if spec.linearize == "truth" and not spec.truth:
        yield Problem("the spec has no truth", "Add 'truth', or use background.", "linearize")
    if spec.linearize == "analysis" and not (spec.truth or spec.data):
        yield Problem("there is nothing to fit", "Add 'data' or 'truth', or use background.", "linearize")
    if spec.sensitivities.invariants == "exact" and "probes" in spec.sensitivities.model_fields_set:
        yield Problem("exact invariants use no probes", "Remove it.", "sensitivities.probes")


def check_study(spec: Spec) -> Iterator[Problem]:
    """The cases themselves are validated by `Document.override`, before the study starts."""
    if not (study := spec.study):
        return
    sections = [name for name in Spec.model_fields if name not in ("name", "study")]
    for name in study.vary:
        key = f"study.vary.{name}"
        try:
            if (section := str(split(name)[0])) not in sections:
                fix = f"Write the whole dotted key, as in model.parameters.a. {suggest(section, sections)}"
                yield Problem(f"'{section}' is not a section that can vary", fix, key)
        except InputError as error:
            yield Problem(error.problems[0].cause, error.problems[0].fix, key)
    cases = math.prod(float(len(values)) for values in study.vary.values())
    if cases > limits.STUDY_CASES:
        cause = f"the study has {cases:.3g} cases, and the limit is {limits.STUDY_CASES:,}"
        yield Problem(cause, "Vary fewer keys or values.", "study.vary")
    elif cases * study.repeats > limits.STUDY_FITS:
        cause = f"the study has {cases * study.repeats:.3g} fits, and the limit is {limits.STUDY_FITS:,}"
        yield Problem(cause, "Use fewer repeats or cases.", "study.repeats")
