"""Checks of the name, the time span, and the sections `place`, `sweep`, `sensitivities` and `study`."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace

from fsmcli.errors import InputError, Problem, suggest
from fsmcli.spec import limits
from fsmcli.spec.checks.common import ROUND_OFF, is_within
from fsmcli.spec.checks.observe import check_points
from fsmcli.spec.keys import split
from fsmcli.spec.schema.model import Span
from fsmcli.spec.schema.place import Forecast
from fsmcli.spec.schema.root import Spec

_FILE_STEM = re.compile(r'[^/\\:*?"<>|. ](?:[^/\\:*?"<>|]*[^/\\:*?"<>|. ])?')
"""A name that every file system accepts, and that does not make a hidden file."""

_NAME_BYTES = 180
"""A file name holds 255 bytes, and the output files add suffixes to the spec's name."""

_SHOWN_CHARACTERS = 60
"""How much of a wrong name the message shows."""

_TIME_RESOLUTION = ROUND_OFF**0.5
"""The fraction of a time step that floating-point numbers near time.start must be able to resolve."""


def check_name(spec: Spec) -> Iterator[Problem]:
    """Check that the spec's name can be the stem of the output files."""
    name = spec.name
    if not (name.isprintable() and len(name.encode()) <= _NAME_BYTES and _FILE_STEM.fullmatch(name)):
        fix = "Set 'name' to a short one of letters, digits, - and _. Choose the folder with -o."
        yield Problem(f"{name[:_SHOWN_CHARACTERS]!r} cannot name the output files", fix, "name")


def _time_count(span: Span) -> float:
    """The number of times in the span, not rounded."""
    return (span.end - span.start) / span.step + 1


def check_time(spec: Spec) -> Iterator[Problem]:
    """Check that there are at least two output times, that they are not too many, and that they can be told apart."""
    time = spec.time
    if spec.is_timeless:
        return
    if time.end <= time.start:
        yield Problem(f"{time.end:g} is not after the start, {time.start:g}", "Raise it.", "time.end")
    elif _time_count(time) < 2 - ROUND_OFF:
        yield Problem("the step is longer than the time span", "Shorten it, or raise time.end.", "time.step")
    elif _time_count(time) > limits.OUTPUT_TIMES + 1:
        cause = f"this makes {_time_count(time):.3g} output times, and the limit is {limits.OUTPUT_TIMES:,}"
        yield Problem(cause, "Take a longer step: the solver's own steps can be shorter.", "time.step")
    elif time.step * _TIME_RESOLUTION < math.ulp(time.start):
        cause = "times this far from 0 cannot be told apart at this step"
        yield Problem(cause, "Count time from the start of the experiment.", "time.start")


def _check_in_span(spec: Spec, times: tuple[float, ...] | None, key: str) -> Iterator[Problem]:
    """Report the first of `times` that is outside the time span. A span that is itself wrong is reported elsewhere."""
    start = spec.time.start
    end = spec.time.end
    outside = [time for time in times or () if time != math.inf and not is_within(time, start, end)]
    if start < end and outside:
        cause = f"{outside[0]:g} is outside the time span, {start:g} to {end:g}"
        yield Problem(cause, "Move it, or widen 'time'.", key)


def check_place(spec: Spec) -> Iterator[Problem]:
    """Check that the times of a design lie in the time span, and that the point of a forecast lies in the grid."""
    place = spec.place
    if not place:
        return
    yield from _check_in_span(spec, place.times, "place.times")
    yield from _check_in_span(spec, place.window, "place.window")
    if place.window and place.window[0] > place.window[1]:
        yield Problem("the window ends before it starts", "Write [first, last].", "place.window")
    if isinstance(place.target, Forecast):
        forecast = place.target
        yield from _check_in_span(spec, (forecast.time,), "place.target.time")
        if not spec.model.grid:
            for key in sorted({"at", "region"} & forecast.model_fields_set):
                yield Problem("this needs a grid", "Remove it.", f"place.target.{key}")
        elif forecast.at:
            yield from check_points([forecast.at], spec.model, "place.target.at")


def check_sweep(spec: Spec) -> Iterator[Problem]:
    """Check that the times of a sweep lie in the time span, and that there are not too many pairs of them."""
    if not spec.sweep:
        return
    spans = {name: span for name, span in spec.sweep if isinstance(span, Span)}
    for name, span in spans.items():
        yield from _check_in_span(spec, (span.start,), f"sweep.{name}.start")
        yield from _check_in_span(spec, (span.end,), f"sweep.{name}.end")
        if span.end < span.start:
            yield Problem(f"{span.end:g} is before the start, {span.start:g}", "Raise it.", f"sweep.{name}.end")
    cells = math.prod(max(_time_count(span), 1) for span in spans.values())
    if cells > limits.SWEEP_CELLS:
        cause = f"the sweep has {cells:.3g} cells, and the limit is {limits.SWEEP_CELLS:,}"
        yield Problem(cause, "Take longer steps in t1 and t2.", "sweep")


def check_sensitivities(spec: Spec) -> Iterator[Problem]:
    """Check that the run to linearize about exists, and that `probes` would have an effect."""
    if spec.linearize == "truth" and not spec.truth:
        yield Problem("the spec has no truth", "Add 'truth', or use background.", "linearize")
    if spec.linearize == "analysis" and not (spec.truth or spec.data):
        yield Problem("there is nothing to fit", "Add 'data' or 'truth', or use background.", "linearize")
    options = spec.sensitivities
    if options.invariants == "exact" and "probes" in options.model_fields_set:
        yield Problem("exact invariants use no probes", "Remove it.", "sensitivities.probes")


def check_study(spec: Spec) -> Iterator[Problem]:
    """Check that each varied key lies in a section that can vary, and that the study is not too large.

    The cases themselves are validated by `Document.override`, before the study starts.
    """
    study = spec.study
    if not study:
        return
    sections = [name for name in Spec.model_fields if name not in ("name", "study")]
    for name in study.vary:
        key = f"study.vary.{name}"
        try:
            section = str(split(name)[0])
        except InputError as error:
            yield replace(error.problems[0], key=key)
            continue
        if section not in sections:
            fix = f"Write the whole dotted key, as in model.parameters.a. {suggest(section, sections)}"
            yield Problem(f"'{section}' is not a section that can vary", fix, key)
    cases = math.prod(float(len(values)) for values in study.vary.values())
    if cases > limits.STUDY_CASES:
        cause = f"the study has {cases:.3g} cases, and the limit is {limits.STUDY_CASES:,}"
        yield Problem(cause, "Vary fewer keys or values.", "study.vary")
    elif cases * study.repeats > limits.STUDY_FITS:
        cause = f"the study has {cases * study.repeats:.3g} fits, and the limit is {limits.STUDY_FITS:,}"
        yield Problem(cause, "Use fewer repeats or cases.", "study.repeats")
