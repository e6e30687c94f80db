"""The noise of readings that are yet to be made."""

from dataclasses import replace

import numpy as np

from fsmcli.errors import NumericalError, bad_input
from fsmcli.hints import Floats, Ints
from fsmcli.stages.context import Context
from fsmcli.stages.place_menu import Menu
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
    """Take off the menu those of `cells` whose noise would be zero. If none, return `menu` itself."""
    context = menu.context
    if all(each.noise is None or each.noise.sd for each in context.spec.observe.values()):
        return menu
    readings = menu.readings_in(cells)
    silent = context.view.select(readings).noise(context.control).sd == 0
    if not silent.any():
        return menu
    first = int(np.argmax(silent))
    name = context.view.channels[readings.channel[first]].observable
    smaller = menu.without(cells[silent])
    emptied = smaller.times[~smaller.offered.any(axis=1)]
    lost = np.intersect1d(emptied, () if menu.options.choose == "readings" else menu.options.times or ())
    if len(lost) or not smaller.offered.any():
        time = lost[0] if len(lost) else readings.time[first]
        cause = f"the noise at t = {time:g} would be zero, because it is relative to a value of zero"
        raise bad_input(f"observe.{name}.noise", cause, "Add sd, the noise that remains at zero.")
    context.warn(
        f"Readings whose noise would be zero are left out, such as {name} at t = {readings.time[first]:g}: "
        f"the noise is relative to a value of zero. To allow them, add observe.{name}.noise.sd."
    )
    return smaller


def without_undefined_start(menu: Menu) -> Menu:
    """An observable that starts at zero has no logarithm there: leave it out, unless it was asked for."""
    context, view = menu.context, menu.context.view
    start = float(context.times[0])
    if menu.times[0] != start or start in (menu.options.times or ()) or len(menu.times) == 1:
        return menu
    for index in (index for index, channel in enumerate(view.channels) if channel.log):
        columns = np.flatnonzero(view.outputs.channel == index)
        try:
            view.select(view.outputs.take(columns).at([start])).predict(context.control)
        except NumericalError:
            menu = menu.without(columns)
    return menu
