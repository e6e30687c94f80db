"""Candidates whose noise vanishes with their value: those that cannot be used, and those that are doubtful."""

from dataclasses import replace

import numpy as np

from fsmcli.errors import Problem, bad_input
from fsmcli.hints import Ints
from fsmcli.interfaces import Channel
from fsmcli.logarithms import untransformed
from fsmcli.placement.candidates import CandidateSet
from fsmcli.placement.constraints import Design
from fsmcli.probability.round_off import peak_so_far
from fsmcli.problem import InverseProblem

# Few instruments keep their relative precision down to this share of the peak.
_FAINT = 1e-6


def usable_candidates(
    problem: InverseProblem, candidates: CandidateSet, cells: Ints, warnings: list[str]
) -> CandidateSet:
    """Leave out those of `cells` that could not be read, with a warning. If there are none, return `candidates`.

    It is an error if that leaves nothing at all, or nothing at a time that the user gave.
    """
    has_series = problem.data is not None and problem.data_weights.series is not None
    if not (problem.noise.can_vanish.any() or has_series):
        return candidates
    model = problem.model
    readings = candidates.readings_in(cells)
    prediction = problem.select(readings).predict(problem.control)
    weights = problem.planned_weights(readings, prediction, problem.control)
    is_unusable = ~weights.usable
    if len(repeats := problem.repeats_of_data(weights)):
        candidates = _without_repeats(candidates, cells[repeats])
        is_unusable[repeats] = False
    if not is_unusable.any():
        return candidates

    remaining = candidates.without(cells[is_unusable])
    region = candidates.region
    required_times: tuple[float, ...] = ()
    if region.times and region.choose != "readings":
        required_times = region.times
    empty_times = candidates.times[~remaining.allowed.any(axis=1)]
    is_required = is_unusable & np.isin(readings.time, np.intersect1d(empty_times, required_times))
    example = int(np.argmax(is_required if is_required.any() else is_unusable))
    reason = _why_unusable(model.channels[readings.channel[example]], model.occasion(readings, example))
    if is_required.any() or not remaining.allowed.any():
        raise bad_input(reason.key, reason.cause, reason.fix)
    warnings.append(f"{reason.cause}. Such readings are left out of the candidates. {reason.fix}")
    values = prediction.untransformed[: len(readings)]
    is_measurable = np.where(model.logs[readings.channel], values > 0, values != 0)
    return replace(remaining, unresolved=candidates.unresolved + int(np.sum(is_unusable & is_measurable)))


def _without_repeats(candidates: CandidateSet, cells: Ints) -> CandidateSet:
    """Leave out readings that the data hold already, and whose correlated noise would be the same again."""
    remaining = candidates.without(cells)
    region = candidates.region
    empty_times = candidates.times[~remaining.allowed.any(axis=1)]
    fix = "For a new run, whose noise is independent of the data's, add one under `conditions`."
    if region.is_fixed and len(repeated := np.intersect1d(empty_times, region.times or ())):
        cause = f"the data have t = {repeated[0]:g} already, and a second reading would have the same correlated noise"
        raise bad_input("place.times", cause, f"Give other times. {fix}")
    if not remaining.allowed.any():
        cause = "the data hold every candidate already, and a second reading would have the same correlated noise"
        raise bad_input("place", cause, f"Offer more, as with a later time.end or a shorter time.step. {fix}")
    return replace(remaining, lacks_repeats=True)


def faint_reading_warning(problem: InverseProblem, candidates: CandidateSet, design: Design) -> list[str]:
    """One warning or none. Noise that shrinks with the value makes a criterion favour what nobody could measure."""
    can_vanish = problem.noise.can_vanish
    if not can_vanish.any():
        return []
    model = problem.model
    readings = candidates.all_readings
    prediction = problem.select(readings).predict(problem.control)
    logs = model.logs[readings.channel]
    sizes = problem.planned_weights(readings, prediction, problem.control).sd.copy()
    sizes[logs] = untransformed(prediction.values[: len(readings)], model.log_units[readings.channel])[logs]
    is_at_risk = np.isin(candidates.cells, candidates.cells_of(design)) & can_vanish[readings.channel]
    peaks = peak_so_far(readings, sizes)
    shares = np.divide(sizes, peaks, out=np.ones(len(sizes)), where=is_at_risk & (peaks > 0))
    faintest = int(np.argmin(shares))
    if shares[faintest] >= _FAINT:
        return []
    channel = model.channels[readings.channel[faintest]]
    fix = "narrow place.window" if channel.log else f"add observe.{channel.observable}.noise.sd"
    return [
        f"The design reads {channel.label} {model.occasion(readings, faintest)}, at {shares[faintest]:.1g} of its "
        f"peak, and counts on the same relative precision there. If you cannot measure so little, {fix}."
    ]


def _why_unusable(channel: Channel, when: str) -> Problem:
    subject = f"{channel.label} {when}"
    if channel.log:
        return Problem(
            cause=f"{subject} is not above zero by more than round-off, so it has no logarithm",
            fix="Observe it where it is positive, or without the transform.",
            key=f"observe.{channel.observable}.transform",
        )
    key = f"observe.{channel.observable}.noise"
    return Problem(
        cause=f"{subject} is zero to within round-off, so its relative noise would be zero too",
        fix=f"Add {key}.sd, the noise that remains at zero.",
        key=key,
    )
