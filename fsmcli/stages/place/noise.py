"""The noise of readings that are yet to be made."""

from dataclasses import replace

import numpy as np

from fsmcli.errors import bad_input
from fsmcli.hints import Floats, Ints
from fsmcli.stages.context import Context
from fsmcli.stages.place.menu import Menu
from fsmcli.view import Noise, Predictor, Readings


def expected_noise(context: Context, predictor: Predictor, readings: Readings, control: Floats) -> Noise:
    """The spec's noise. Where the spec gives none, that of the data already taken, if there are any."""
    noise = predictor.noise(control)
    if (data := context.observations) is None:
        return noise
    scale = np.ones(len(context.view.channels))
    for index, channel in enumerate(context.view.channels):
        if not channel.has_noise:
            own = data.noise.sd[data.readings.channel == index]
            scale[index] = np.median(own if len(own) else data.noise.sd)
    return replace(noise, sd=noise.sd * scale[readings.channel])


def joined(first: Noise, second: Noise) -> Noise:
    """The noise of two independent sets of readings, one after the other."""
    shifted = tuple((rows + len(first.sd), factor) for rows, factor in second.groups)
    return Noise(np.concatenate([first.sd, second.sd]), first.groups + shifted)


def require_independent(noise: Noise, sizes: Ints, choose: str) -> None:
    """Information adds up over candidates only if no two of them share noise."""
    owner = np.repeat(np.arange(len(sizes)), sizes)
    for rows, factor in noise.groups:
        earlier, later = np.nonzero(np.tril(factor, -1))
        if np.any(owner[rows[:, earlier]] != owner[rows[:, later]]):
            cause = f"the noise covariance ties together readings that choose: {choose} would pick one by one"
            raise bad_input("place.choose", cause, "Set choose: times, or give the noise as sd.")


def without_noiseless(menu: Menu, cells: Ints) -> Menu:
    """Take off the menu those of `cells` that have no usable noise. If none, return `menu` itself."""
    context = menu.context
    if all((not each.noise or each.noise.sd) and not each.transform for each in context.spec.observe.values()):
        return menu
    readings = menu.readings_in(cells)
    silent = context.view.select(readings).noise(context.control).sd == 0
    if not silent.any():
        return menu
    smaller = menu.without(cells[silent])
    needed = () if menu.options.choose == "readings" else menu.options.times or ()
    lost = silent & np.isin(readings.time, np.intersect1d(menu.times[~smaller.offered.any(axis=1)], needed))
    first = int(np.argmax(lost if lost.any() else silent))
    channel = context.view.channels[readings.channel[first]]
    key, subject = f"observe.{channel.observable}", f"{channel.label} at t = {readings.time[first]:g}"
    if channel.log:
        key, cause = f"{key}.transform", f"{subject} is not above zero, so it has no logarithm"
        fix = "Observe it where it is positive, or without the transform."
    else:
        key, cause = f"{key}.noise", f"{subject} is zero, so its relative noise would be zero too"
        fix = f"Add {key}.sd, the noise that remains at zero."
    if lost.any() or not smaller.offered.any():
        raise bad_input(key, cause, fix)
    context.warn(f"{cause}. Such readings are left out of the candidates. {fix}")
    return smaller
