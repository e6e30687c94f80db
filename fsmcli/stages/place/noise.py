"""The noise of readings that are yet to be made."""

from dataclasses import replace

import numpy as np

from fsmcli.errors import bad_input
from fsmcli.hints import Bools, Floats, Ints
from fsmcli.interfaces import Predictor, Readings, Weights
from fsmcli.placement.constraints import Design
from fsmcli.stages.context import Context
from fsmcli.stages.place.menu import CandidateSet

# A value that has fallen to this share of its peak is the solver's round-off, and so is its logarithm.
_ROUND_OFF = 1e-14
# Few instruments keep their relative precision down to this share of the peak.
_FAINT = 1e-6


def expected_noise(context: Context, predictor: Predictor, readings: Readings, control: Floats) -> Weights:
    """The spec's noise. Where the spec gives none, that of the data already taken, if there are any."""
    noise = predictor.noise(control)
    if (logs := _are_logs(context, readings)).any():
        resolved = _share_of_peak(readings, np.exp(np.where(logs, predictor.predict(control), 0))) > _ROUND_OFF
        noise = replace(noise, sd=np.where(logs & ~resolved, 0, noise.sd))
    if (data := context.observations) is None:
        return noise
    scale = np.ones(len(context.view.channels))
    for index, channel in enumerate(context.view.channels):
        if not channel.has_noise:
            own = data.noise.sd[data.readings.channel == index]
            scale[index] = np.median(own if len(own) else data.noise.sd)
    return replace(noise, sd=noise.sd * scale[readings.channel])


def joined(first: Weights, second: Weights) -> Weights:
    """The noise of two independent sets of readings, one after the other."""
    shifted = tuple((rows + len(first.sd), factor) for rows, factor in second.groups)
    return Weights(np.concatenate([first.sd, second.sd]), first.groups + shifted)


def require_independent(noise: Weights, sizes: Ints, choose: str) -> None:
    """Information adds up over candidates only if no two of them share noise."""
    owner = np.repeat(np.arange(len(sizes)), sizes)
    for rows, factor in noise.groups:
        earlier, later = np.nonzero(np.tril(factor, -1))
        if np.any(owner[rows[:, earlier]] != owner[rows[:, later]]):
            cause = f"the noise covariance ties together readings that choose: {choose} would pick one by one"
            raise bad_input("place.choose", cause, "Set choose: times, or give the noise as sd.")


def without_noiseless(menu: CandidateSet, cells: Ints) -> CandidateSet:
    """Take off the menu those of `cells` that have no usable noise. If none, return `menu` itself."""
    context = menu.context
    if not _without_floor(context).any():
        return menu
    readings = menu.readings_in(cells)
    silent = expected_noise(context, context.view.select(readings), readings, context.control).sd == 0
    if not silent.any():
        return menu
    smaller = menu.without(cells[silent])
    needed = () if menu.options.choose == "readings" else menu.options.times or ()
    lost = silent & np.isin(readings.time, np.intersect1d(menu.times[~smaller.offered.any(axis=1)], needed))
    first = int(np.argmax(lost if lost.any() else silent))
    channel = context.view.channels[readings.channel[first]]
    key, subject = f"observe.{channel.observable}", f"{channel.label} at t = {readings.time[first]:g}"
    if channel.log:
        key, cause = f"{key}.transform", f"{subject} is not above zero by more than round-off, so it has no logarithm"
        fix = "Observe it where it is positive, or without the transform."
    else:
        key, cause = f"{key}.noise", f"{subject} is zero, so its relative noise would be zero too"
        fix = f"Add {key}.sd, the noise that remains at zero."
    if lost.any() or not smaller.offered.any():
        raise bad_input(key, cause, fix)
    context.warn(f"{cause}. Such readings are left out of the candidates. {fix}")
    return smaller


def warn_of_faint_readings(menu: CandidateSet, design: Design) -> None:
    """Weights that shrinks with the value makes a criterion favour readings that nobody could make."""
    context = menu.context
    if menu.options.method == "fsm" or menu.options.is_fixed or not _without_floor(context).any():
        return
    readings = menu.all_readings
    predictor, logs = context.view.select(readings), _are_logs(context, readings)
    sizes = predictor.noise(context.control).sd.copy()
    sizes[logs] = np.exp(predictor.predict(context.control)[logs])
    chosen = np.isin(menu.cells, menu.cells_of(design)) & _without_floor(context)[readings.channel]
    shares = np.where(chosen, _share_of_peak(readings, sizes), 1)
    if shares[faintest := int(np.argmin(shares))] < _FAINT:
        channel = context.view.channels[readings.channel[faintest]]
        fix = "narrow place.window" if channel.log else f"add observe.{channel.observable}.noise.sd"
        context.warn(
            f"The design reads {channel.label} at t = {readings.time[faintest]:g}, at {shares[faintest]:.1g} of its "
            f"peak, and counts on the same relative precision there. If you cannot measure so little, {fix}."
        )


def _without_floor(context: Context) -> Bools:
    """The channels whose noise vanishes with their value."""
    noises = {name: each.noise for name, each in context.spec.observe.items() if each.noise}
    vanishing = {name for name, noise in noises.items() if not noise.sd and noise.covariance is None}
    return np.array([channel.log or channel.observable in vanishing for channel in context.view.channels])


def _are_logs(context: Context, readings: Readings) -> Bools:
    return np.asarray(np.array([channel.log for channel in context.view.channels])[readings.channel])


def _share_of_peak(readings: Readings, sizes: Floats) -> Floats:
    """Each reading's size over its channel's largest so far: growth from very little is well resolved."""
    shares = np.nan_to_num(sizes)
    for channel in np.unique(readings.channel):
        own = np.flatnonzero(readings.channel == channel)
        times, when = np.unique(readings.time[own], return_inverse=True)
        peaks = np.zeros(len(times))
        np.maximum.at(peaks, when, shares[own])
        shares[own] /= np.maximum(np.maximum.accumulate(peaks)[when], np.finfo(float).tiny)
    return shares
