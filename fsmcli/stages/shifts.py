"""How far an error of the discretisation moves a fit to data, and the warning for a step that the user gave."""

import numpy as np

from fsmcli.activity import reporting_to
from fsmcli.errors import NumericalError
from fsmcli.hints import Floats, no_progress
from fsmcli.inversion.estimate import Estimate
from fsmcli.inversion.model_error import Correction
from fsmcli.logarithms import untransformed
from fsmcli.sensitivity.forward_model import DynamicalModel
from fsmcli.solvers.schemes import scheme_of
from fsmcli.stages.setup import Setup

# The grid or the step that is advised divides the error by this much more than it must, as the estimate is rough.
MARGIN = 2
# An estimated noise is expected to fall once the error is removed, but to no less than this share.
_LEAST_NOISE_RATIO = 0.1
_MOST_NAMED = 4


class Shifts:
    """The moves of an estimate when its predictions are freed of an error, compared with its standard deviations."""

    def __init__(self, estimate: Estimate, errors: Floats) -> None:
        """`errors`, (N,), are the predictions minus the right ones, before any logarithm."""
        units = estimate.model.log_units[estimate.observations.readings.channel]
        predicted = np.where(units > 0, units * untransformed(estimate.predicted, units), 1)
        correction = Correction.of(estimate, np.nan_to_num(errors / predicted))
        self._controls = estimate.model.controls
        self.values = correction.shifts
        """(p,), in the units of the controls."""
        self._ratios = np.abs(self.values) / np.where(estimate.std > 0, estimate.std, np.inf)
        self.largest = float(self._ratios.max())
        """The largest shift of any control, in its standard deviations."""
        self.excess = self.largest / float(np.clip(correction.noise_ratio, _LEAST_NOISE_RATIO, 1))
        """The same, in the standard deviations that are expected without the error."""

    def describe(self) -> str:
        """The unknowns that move by more than their standard deviation, the worst first."""
        ratios = self._ratios
        worst = {each.span.start + int(np.argmax(ratios[each.span])): each for each in self._controls.unknowns}
        phrases = []
        for index in sorted(worst, key=lambda index: -ratios[index])[:_MOST_NAMED]:
            unknown = worst[index]
            if ratios[index] > 1:
                subject = f"a node of {unknown.name}" if unknown.is_field else unknown.name
                phrases.append(f"{subject} would move by about {self.values[index]:+.2g} ({ratios[index]:,.1f} std)")
        return ", and ".join(phrases)


def step_warnings(setup: Setup, estimate: Estimate) -> tuple[str, ...]:
    """One warning or none, from a run with half of `solver.step` and Richardson's extrapolation."""
    solver = setup.spec.solver
    if not (solver.step and setup.data and estimate.converged):
        return ()
    readings = estimate.observations.readings
    halved = solver.model_copy(update={"step": solver.step / 2})
    try:
        with reporting_to(no_progress):  # What is announced is the cost of sensitivities, and none are needed.
            finer_model = DynamicalModel.of(setup.symbolic, halved)
        finer = finer_model.select(readings).predict(estimate.control).untransformed
    except NumericalError:
        return ("The error of solver.step is unknown, as the model fails with half of that step.",)
    own = estimate.model.select(readings).predict(estimate.control).untransformed
    order = scheme_of(solver.method).order
    shifts = Shifts(estimate, (own - finer) / (1 - 0.5**order))
    if shifts.largest <= 1:
        return ()
    advised = solver.step / (MARGIN * shifts.excess) ** (1 / order)
    message = (
        f"The error of solver.step exceeds the standard deviation, which does not include it. With a very short step, "
        f"{shifts.describe()}. Leave out solver.step and solver.method, or use a step of about {advised:.2g}."
    )
    return (message,)
