"""The one sensitivity run on which every pair of times draws."""

from collections.abc import Iterator

import numpy as np

from fsmcli.errors import NumericalError
from fsmcli.hints import Floats, Progress, no_progress
from fsmcli.linear.rank import LEAST_RELATIVE_SENSITIVITY, has_natural_size
from fsmcli.placement.pairs.series import SeriesPairs
from fsmcli.probability.full.joint_weights import JointWeights
from fsmcli.probability.weights import Weights
from fsmcli.problem import InverseProblem


class WeightedSensitivities:
    """W S for all m outputs at each of T increasing times, at the problem's best guess.

    Outputs whose noise is in `series` are whitened pair by pair, and have rows of zeros here. The noise of the others
    must be independent from one time to another, with the same correlation of the outputs at every time.
    Then W = C⁻¹ diag(1 / sd) at each time, and the rows of a pair are those of its two times. Where the noise has
    parameters that vary, each output has K rows, and a block of K × K takes the place of its 1 / sd.
    """

    def __init__(self, problem: InverseProblem, times: Floats, progress: Progress = no_progress) -> None:
        self.problem = problem
        self.times = times
        self._progress = progress
        model = problem.model
        shape = (len(times), len(model.outputs))
        readings = model.outputs.at(times)
        prediction = problem.select(readings).predict(problem.control)
        weights = problem.planned_weights(readings, prediction, problem.control)
        self.usable = weights.usable.reshape(shape)
        """(T, m): which readings could be made."""
        self.series = None
        if isinstance(weights, JointWeights) and weights.series is not None:
            self.series = SeriesPairs.of(weights, readings, len(times))
        factors, slopes = weights.without_series().own_factors()
        self._factors = factors.reshape(*factors.shape[:2], *shape)
        self.slopes = slopes.reshape(-1, *shape).swapaxes(0, 1)
        """(T, K, m): how each row's residual follows its reading. It is 0 where that is not usable."""
        self.correlation = _correlation_at_one_time(weights, len(model.outputs), len(slopes))
        """C⁻¹: the weights of the m outputs at one time, if each had a unit sd."""
        values = np.nan_to_num(prediction.values[: len(readings)])
        signals = np.divide(values, weights.sd, out=np.zeros(len(values)), where=weights.usable)
        self.least_scale = self._least_scale(signals.reshape(shape))
        """(T, p): the least norm that a column is scaled by, so that round-off is not taken for information."""

    def along(self, directions: Floats) -> Iterator[tuple[slice, Floats, Floats]]:
        """W S @ `directions`, (p, k), in pieces: some of the times, and their values as (some times, K m, k).

        Each piece ends with its `SeriesPairs.changes`, which are empty if there are no series.
        """
        problem = self.problem
        done = 0
        for sensitivities in problem.noise.scan(problem.model, problem.control, self.times, directions):
            rows = slice(done, done + len(sensitivities))
            by_output = sensitivities.reshape(*self.slopes[rows].shape, -1)
            by_output = np.where(self.usable[rows, None, :, None], by_output, 0)
            scaled = np.einsum("ijtm,tjmk->timk", self._factors[:, :, rows], by_output).reshape(sensitivities.shape)
            changes = by_output[:, :0].copy() if self.series is None else self.series.changes(rows, by_output)
            is_finite = np.isfinite(scaled).all(axis=(1, 2)) & np.isfinite(changes).all(axis=(1, 2, 3))
            if not is_finite.all():
                time = self.times[rows][np.argmin(is_finite)]
                raise NumericalError(f"The sensitivities are not finite at t = {time:g}. Leave it out of the sweep.")
            yield rows, self.correlation.whiten(scaled.swapaxes(0, 1)).swapaxes(0, 1), changes
            done = rows.stop
            self._progress("Sensitivities for the sweep", done, len(self.times))

    def whiten_transpose(self, rows: slice, values: Floats) -> Floats:
        """(∂r/∂z)ᵀ @ values at each of some times, (some times, K m, k) → (some times, m, k)."""
        mixed = self.correlation.whiten_transpose(values.swapaxes(0, 1)).swapaxes(0, 1)
        slopes = self.slopes[rows, :, :, None]
        return np.asarray((mixed.reshape(*slopes.shape[:3], -1) * slopes).sum(axis=1))

    def _least_scale(self, signals: Floats) -> Floats:
        """The floor of `WhitenedJacobian.scale` for each time alone, in the user's units."""
        problem = self.problem
        controls = problem.controls
        signal = np.linalg.norm(signals, axis=1)
        guess = np.where(problem.prior.logs, 0, np.abs(controls.background))
        size = np.maximum(guess, np.abs(problem.control))
        floor = np.divide(LEAST_RELATIVE_SENSITIVITY, size, out=np.zeros(len(size)), where=has_natural_size(controls))
        return np.outer(signal, floor)


def _correlation_at_one_time(weights: Weights, outputs: int, rows_per_output: int) -> Weights:
    """The correlation of the first `outputs` readings, which are those of the first time."""
    groups = []
    for rows, factor in weights.groups:
        at_first_time = rows.max(axis=1) < outputs
        groups.append((rows[at_first_time], factor))
    return Weights(np.ones(rows_per_output * outputs), tuple(groups))
