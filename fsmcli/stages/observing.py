"""Observations for a fit: the user's data, or draws from a twin experiment's truth."""

from dataclasses import replace

import numpy as np

from fsmcli.data.measurements import Measurements, read_measurements
from fsmcli.errors import InputError, Problem, bad_input
from fsmcli.hints import Bools, Floats
from fsmcli.interfaces import Readings
from fsmcli.inversion.observations import Observations
from fsmcli.model.forcing import between_steps
from fsmcli.model.noise import NoiseModel
from fsmcli.stages.context import Context

_MOST_REPORTED = 5
# Until there is a prediction, relative noise is taken of the data, but of at least this share of their mean.
_LEAST_SHARE = 0.05
# Where an unknown noise is weighed against something else, it starts as this share of the data's spread. From a
# large one, the rounds can settle on calling everything noise.
_FIRST_NOISE = 0.1


class Twin:
    """The truth at some readings, and its noise, whose size the fit is told."""

    def __init__(self, context: Context, readings: Readings) -> None:
        truth = context.dynamics.truth
        assert truth is not None
        self._context, view = context, context.view.using(starts=truth)
        predictor = view.select(readings)
        noise = predictor.noise(truth.control)
        if not noise.sd.all():
            name = view.channels[readings.channel[np.argmin(noise.sd)]].observable
            cause = f"the true '{name}' is 0 at t = {readings.time[np.argmin(noise.sd)]:g}, so its noise would be 0"
            raise bad_input(f"observe.{name}.noise", cause, "Add an absolute part, as in {relative: 0.1, sd: 0.01}.")
        known = np.zeros(len(readings), dtype=bool)
        self._clean = Observations(readings, predictor.predict(truth.control), noise, known, known, view.channels)

    def draw(self, repeat: int = 0) -> Observations:
        noise = self._clean.noise.draw(self._context.generator("observations", repeat))
        return replace(self._clean, value=self._clean.value + noise)


def read_data(context: Context) -> tuple[Observations, str]:
    """The spec's data, and a line on how they were read."""
    data, view = context.spec.data, context.view
    assert data is not None
    labels = [channel.label for channel in view.channels]
    table = read_measurements(data, context.document.files[data.file], labels, list(context.axes), context.axes)
    for note in table.notes:
        context.warn(note)
    table = replace(table, point=_points(context, table))
    logs = np.array([channel.log for channel in view.channels])[table.channel]
    _check(context, table, logs, data.file)

    span = context.spec.time
    limits = np.array([[axis.start, axis.end] for axis in context.dynamics.symbols.grid.axes]).reshape(-1, 2).T
    readings = Readings(
        np.clip(table.time, span.start, span.end), table.channel, np.clip(table.point, *limits), table.conditions
    )
    size = np.abs(table.value)
    means = readings.channel_means(size)
    size = np.maximum(size, _LEAST_SHARE * np.where(means, means, 1))
    model = NoiseModel(view.machinery.observables, readings, table.line if table.wide else None)
    noise = model.at(size, readings.channel_means(size))
    for name in model.uneven:
        context.warn(
            f"{data.file}: at some times the entries of '{name}' are repeated unequally often, so its covariance "
            f"ties together the first reading of each, then the second. Order the rows to match."
        )
    given, options = (
        ~np.isnan(table.sd),
        [context.spec.observe[channel.observable].noise for channel in view.channels],
    )
    relative = np.array([bool(each and (each.relative or each.relative_to_mean)) for each in options])[table.channel]
    silent = np.array([each is None for each in options])[table.channel]
    if np.any(given & ~silent):
        context.warn(f"{data.file}: its sd column takes the place of the spec's noise, in the rows that have one.")
    sd = np.where(given, table.sd, noise.sd)
    value, estimated = np.where(logs, np.log(np.where(logs, table.value, 1)), table.value), silent & ~given
    if estimated.any() and (not estimated.all() or context.prior.priors):
        sd[estimated] = _FIRST_NOISE * (value[estimated].std() or np.abs(value[estimated]).max() or 1)
    observations = Observations(readings, value, replace(noise, sd=sd), relative & ~given, estimated, view.channels)
    return observations, table.description


def _points(context: Context, table: Measurements) -> Floats:
    """An observable that is read at a single point needs no coordinates."""
    points, outputs = table.point.copy(), context.view.outputs
    for channel in np.unique(table.channel[np.isnan(points).any(axis=1)]):
        own = outputs.point[outputs.channel == channel]
        if len(own) > 1:
            cause = f"the data do not say where '{context.view.channels[channel].label}' was read"
            raise bad_input("data", cause, f"Add a column for {' and for '.join(context.axes)}.")
        rows = table.channel == channel
        points[rows] = np.where(np.isnan(points[rows]), own, points[rows])
    return points


def _check(context: Context, table: Measurements, logs: Bools, file: str) -> None:
    span, problems = context.spec.time, list[Problem]()

    def refuse(rows: Bools, key: str, values: Floats, cause: str, fix: str) -> None:
        bad = np.flatnonzero(rows)
        bad = bad[np.unique(table.line[bad], return_index=True)[1]]
        problems.extend(
            Problem(f"{values[i]:.10g} {cause}", fix, key, file, int(table.line[i]) or None)
            for i in bad[:_MOST_REPORTED]
        )

    def outside(values: Floats, low: float, high: float) -> Bools:
        slack = 1e-9 * (high - low)
        return (values < low - slack) | (values > high + slack)

    fix = f"The data run from {table.time.min():g} to {table.time.max():g}: widen `time`, or drop the row."
    refuse(
        outside(table.time, span.start, span.end),
        "time",
        table.time,
        f"is outside the span {span.start:g} to {span.end:g}",
        fix,
    )
    if context.view.discrete:
        between = between_steps(span, table.time)
        refuse(between, "time", table.time, "lies between two steps of the map", "Change time.step, or the row.")
    for axis, values in zip(context.dynamics.symbols.grid.axes, table.point.T, strict=True):
        cause = f"is outside the grid, {axis.start:g} to {axis.end:g}"
        refuse(outside(values, axis.start, axis.end), axis.name, values, cause, "Widen model.grid, or drop the row.")
    refuse(
        logs & (table.value <= 0),
        "value",
        table.value,
        "has no logarithm",
        "Empty the cell, or leave out `transform: log`.",
    )
    if problems:
        raise InputError(*problems)
