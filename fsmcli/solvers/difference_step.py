"""A finite difference whose step is found by trial, so that it depends on no unit and on no origin.

The size of the perturbed value is only a first guess at the step: the value may be 0, or a date. What counts is how
much the step changes the result, and how far that change is from a straight line.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fsmcli.errors import NumericalError
from fsmcli.hints import Floats

_MAX_TRIALS = 12
# A step is kept once it is within this factor of the ideal.
_ACCEPTED_FACTOR = 20
# From one trial to the next the step changes by at most this factor, as a change is not linear in a step far too long.
_MAX_FACTOR = 2.0**20
# A step that changes nothing is lengthened this many times, before the derivative is taken to be 0.
_MAX_FUTILE_TRIALS = 4


@dataclass(frozen=True)
class _Trial:
    """The difference quotient for one step."""

    quotient: Floats
    change: float
    """The largest change of the result, relative to its scales."""
    bend: float
    """The largest departure from a straight line, likewise."""

    def error(self, noise: float) -> float:
        """Roughly, the relative error of the quotient: from the noise of the runs, and from truncation."""
        if not self.change:
            return np.inf
        nonlinearity = max(self.bend / self.change, self.change)
        return noise / self.change + min(nonlinearity, 1) ** 2


def derivative(
    run: Callable[[float], Floats], centre: Floats, scales: Floats, size: float, ideal_change: float
) -> Floats:
    """The derivative at 0 of `run`, whose value there is `centre`, of the magnitudes `scales`.

    `size` is the likely scale of the argument. Its sign tells the side on which `run` is more likely to be defined.
    `ideal_change` is the cube root of the relative error of `run`.
    """
    noise = ideal_change**3
    too_short = 0.0
    too_long = np.inf
    step = abs(size) * ideal_change
    trials: list[_Trial] = []
    failure = None
    for _ in range(_MAX_TRIALS):
        # A power of two is added to a much larger value without round-off.
        step = float(2 ** np.round(np.log2(step)))
        try:
            trials.append(_try_step(run, centre, scales, float(np.copysign(step, size))))
            factor = _step_factor(trials[-1], ideal_change)
        except NumericalError as error:
            failure = error
            factor = ideal_change
        is_futile = len(trials) == _MAX_FUTILE_TRIALS and not any(trial.change for trial in trials)
        if is_futile or 1 / _ACCEPTED_FACTOR < factor < _ACCEPTED_FACTOR:
            break
        if factor > 1:
            too_short = step
        else:
            too_long = step
        if too_long <= _ACCEPTED_FACTOR * too_short:
            break
        step *= float(np.clip(factor, 1 / _MAX_FACTOR, _MAX_FACTOR))
        if not too_short < step < too_long:
            step = float(np.sqrt(too_short * too_long))
    if not trials:
        assert failure is not None
        raise failure
    return _best(trials, noise).quotient


def _best(trials: list[_Trial], noise: float) -> _Trial:
    """The most accurate trial. If none is any good, the result is flat, and the one that changes it least says so."""
    best = min(trials, key=lambda trial: trial.error(noise))
    if best.error(noise) < 1:
        return best
    return min(trials, key=lambda trial: trial.change)


def _step_factor(trial: _Trial, ideal_change: float) -> float:
    """The factor on the step that would balance the two parts of the error."""
    if not trial.change:
        return np.inf
    noise = ideal_change**3
    # A bend that is not well above the noise says nothing of the curvature.
    nonlinearity = max(trial.change, (trial.bend - _ACCEPTED_FACTOR * noise) / trial.change)
    return float(ideal_change / np.cbrt(trial.change) / np.cbrt(nonlinearity) ** 2)


def _try_step(run: Callable[[float], Floats], centre: Floats, scales: Floats, step: float) -> _Trial:
    """A central difference, or a one-sided one of second order where `run` is undefined on one side."""
    try:
        forward = run(step) - centre
    except NumericalError:
        step = -step
        forward = run(step) - centre
    try:
        backward = centre - run(-step)
        change = (forward + backward) / 2
        bend = (forward - backward) / 2
    except NumericalError:
        bend = (run(2 * step) - centre) / 2 - forward
        change = forward - bend
    return _Trial(change / step, float(np.abs(change / scales).max()), float(np.abs(bend / scales).max()))
