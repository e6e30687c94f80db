"""The one sensitivity run on which every pair of times draws."""

from collections.abc import Iterator

import numpy as np

from fsmcli.errors import NumericalError
from fsmcli.hints import Floats, Progress, no_progress
from fsmcli.linear.rank import LEAST_RELATIVE_SENSITIVITY, has_natural_size
from fsmcli.probability.weights import Weights
from fsmcli.problem import InverseProblem


class WeightedSensitivities:
    """W S for all m outputs at each of T increasing times, at the problem's best guess.

    The noise must be independent from one time to another, with the same correlation of the outputs at every time.
    Then W = C⁻¹ diag(1 / sd) at each time, and the rows of a pair are those of its two times.
    """

    def __init__(self, problem: InverseProblem, times: Floats, progress: Progress = no_progress) -> None:
        self.problem = problem
        self.times = times
        self._progress = progress
        model = problem.model
        shape = (len(times), len(model.outputs))
        readings = model.outputs.at(times)
        prediction = model.select(readings).predict(problem.control)
        weights = problem.planned_weights(readings, prediction, problem.control)
        self.usable = weights.usable.reshape(shape)
        """(T, m): which readings could be made."""
        self.inverse_sd = np.divide(1, weights.sd.reshape(shape), out=np.zeros(shape), where=self.usable)
        """(T, m). It is 0 where a reading is not usable."""
        self.correlation = _correlation_at_one_time(weights, len(model.outputs))
        """C⁻¹: the weights of the m outputs at one time, if each had a unit sd."""
        self.least_scale = self._least_scale(np.nan_to_num(prediction.values).reshape(shape))
        """(T, p): the least norm that a column is scaled by, so that round-off is not taken for information."""

    def along(self, directions: Floats) -> Iterator[tuple[slice, Floats]]:
        """W S @ `directions`, (p, k), in pieces: some of the times, and their values as (some times, m, k)."""
        model = self.problem.model
        done = 0
        for sensitivities in model.scan(self.problem.control, self.times, directions):
            rows = slice(done, done + len(sensitivities))
            inverse_sd = self.inverse_sd[rows, :, None]
            scaled = np.where(inverse_sd > 0, sensitivities * inverse_sd, 0)
            is_finite = np.isfinite(scaled).all(axis=(1, 2))
            if not is_finite.all():
                time = self.times[rows][np.argmin(is_finite)]
                raise NumericalError(f"The sensitivities are not finite at t = {time:g}. Leave it out of the sweep.")
            yield rows, self.correlation.whiten(scaled.swapaxes(0, 1)).swapaxes(0, 1)
            done = rows.stop
            self._progress("Sensitivities for the sweep", done, len(self.times))

    def whiten_transpose(self, rows: slice, values: Floats) -> Floats:
        """Wᵀ @ values at each of some times, (some times, m, k)."""
        mixed = self.correlation.whiten_transpose(values.swapaxes(0, 1)).swapaxes(0, 1)
        return mixed * self.inverse_sd[rows, :, None]

    def _least_scale(self, predictions: Floats) -> Floats:
        """The floor of `WhitenedJacobian.scale` for each time alone, in the user's units."""
        problem = self.problem
        controls = problem.controls
        signal = np.linalg.norm(np.where(self.usable, predictions, 0) * self.inverse_sd, axis=1)
        guess = np.where(problem.prior.logs, 0, np.abs(controls.background))
        size = np.maximum(guess, np.abs(problem.control))
        floor = np.divide(LEAST_RELATIVE_SENSITIVITY, size, out=np.zeros(len(size)), where=has_natural_size(controls))
        return np.outer(signal, floor)


def _correlation_at_one_time(weights: Weights, outputs: int) -> Weights:
    """The correlation of the first `outputs` readings, which are those of the first time."""
    groups = []
    for rows, factor in weights.groups:
        at_first_time = rows.max(axis=1) < outputs
        groups.append((rows[at_first_time], factor))
    return Weights(np.ones(outputs), tuple(groups))
