"""The likelihood that a fit maximises as it stands, over the means and the parameters of the noise together."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from fsmcli.errors import InputError, NumericalError, Problem
from fsmcli.hints import Bools, Floats
from fsmcli.interfaces import Condition, Prediction, Readings
from fsmcli.probability.families.counts import LEAST_MEAN
from fsmcli.probability.families.family import MEAN, SCALE
from fsmcli.probability.full.channel import ChannelDistribution
from fsmcli.probability.full.joint_weights import JointWeights, common_fields
from fsmcli.probability.full.mean_constraint import MeanConstraint
from fsmcli.probability.full.parameters import NoiseParameters, Resolved
from fsmcli.probability.full.part import Parts, Root
from fsmcli.probability.full.shared_scale import best_shared_scale
from fsmcli.probability.likelihood import Likelihood
from fsmcli.probability.weights import Weights

# A difference moves no working residual by more than this.
_DIFFERENCE_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class ReadingFacts:
    """What a full likelihood keeps of its N readings, beside their distributions."""

    readings: Readings
    channels: tuple[ChannelDistribution, ...]
    conditions: Sequence[Condition]
    upper: Floats
    """The upper limit of each reading, or ∞."""
    correlation: Weights
    """Unit weights, which say which readings share noise."""


class FullLikelihood(Likelihood):
    """The product of the densities of some `Part`s, maximised by Fisher scoring in all its parameters (Smyth, 1989).

    The negative log is the whole of −log p(z | h), so it may be below zero. Readings with no stated noise share one
    scale, which takes its best value at every prediction: the likelihood is concentrated.
    """

    is_full = True

    def __init__(self, facts: ReadingFacts, parts: Parts, parameters: NoiseParameters) -> None:
        super().__init__(len(facts.readings))
        self._facts = facts
        self._parts = parts
        self._parameters = parameters
        self._shares_scale = np.zeros(len(facts.readings), dtype=bool)
        self._observed = np.zeros(len(facts.readings))
        """The values that the shared scale is fitted to."""
        self._constraint = MeanConstraint()
        self._last: tuple[Floats, Resolved] | None = None

    def sharing_scale(self, rows: Bools, observed: Floats) -> "FullLikelihood":
        """The likelihood in which these rows share the scale that suits the observed values best."""
        likelihood = self._with(self._parts, self._parameters)
        likelihood._shares_scale = rows
        likelihood._observed = observed
        return likelihood

    @property
    def shares_scale(self) -> Bools:
        return self._shares_scale

    @property
    def has_fitted_noise(self) -> Bools:
        channels = self._facts.channels
        is_free = np.array([channel.depends_on_unknowns for channel in channels])[self._facts.readings.channel]
        return np.asarray(self._shares_scale | (is_free & np.isnan(self._parameters.stated[SCALE:]).any(axis=0)))

    @property
    def is_count(self) -> Bools:
        return self._parameters.is_count

    @property
    def has_kink(self) -> Bools:
        return np.array([channel.family.has_kink for channel in self._facts.channels])[self._facts.readings.channel]

    def negative_log(self, observed: Floats, prediction: Prediction) -> float:
        resolved = self._for_descent(prediction.values)
        if self._is_impossible(observed, resolved).any():
            return np.nan
        logs = sum(part.fitted_log_density(observed[rows], resolved.theta[:, rows]) for rows, part in self._parts)
        return self._constraint.cost(resolved.margins) - logs - self._gain_below_zero(observed, resolved)

    def log_density(self, observed: Floats, prediction: Prediction) -> float:
        resolved = self._resolve(prediction.values)
        if self._is_impossible(observed, resolved).any():
            return np.nan
        return sum(part.log_density(observed[rows], resolved.theta[:, rows]) for rows, part in self._parts)

    def rounding(self, observed: Floats, prediction: Prediction) -> float:
        """It is infinite while the mean of a count is below zero by more than the solver's error."""
        logs = self.log_density(observed, prediction)
        if np.isnan(logs):
            return np.inf
        logs += self._gain_below_zero(observed, self._resolve(prediction.values))
        return -logs - self.negative_log(observed, prediction)

    def rise(self, observed: Floats, best: Prediction, other: Prediction) -> float:
        return self.log_density(observed, best) - self.log_density(observed, other)

    def misfit(self, observed: Floats, prediction: Prediction) -> float:
        theta = self._resolve(prediction.values).theta
        return sum(part.misfit(observed[rows], theta[:, rows]) for rows, part in self._parts)

    def weights(self, prediction: Prediction) -> JointWeights:
        resolved = self._resolve(prediction.values)
        count = self._parameters.count
        return self._weights(resolved, [part.information(resolved.theta[:, rows], count) for rows, part in self._parts])

    def scoring(self, observed: Floats, prediction: Prediction, *, expected: bool = False) -> tuple[Weights, Floats]:
        resolved = self._defined(observed, prediction.values)
        count = self._parameters.count
        residual = np.empty((count, len(observed)))
        roots = []
        for rows, part in self._parts:
            root, residual[:, rows] = part.scoring(observed[rows], resolved.theta[:, rows], count, expected=expected)
            if not expected:
                root, residual[:, rows] = self._constraint.added_to(root, residual[:, rows], resolved.margins, rows)
            roots.append(root)
        weights = self._weights(resolved, roots)
        if not expected:  # A descent is quicker if its weights tie no conditions together.
            weights = replace(weights, shares_scale=np.zeros_like(self._shares_scale))
        return weights, residual.ravel()

    def residual(self, observed: Floats, prediction: Prediction) -> Floats:
        _, residual = self.scoring(observed, prediction, expected=True)
        return residual

    def score(self, observed: Floats, prediction: Prediction) -> Floats:
        return self._scores(observed, self._defined(observed, prediction.values))[: len(prediction.values)]

    def score_changes(self, observed: Floats, prediction: Prediction, changes: Floats) -> tuple[Floats, Floats]:
        """By central differences, which need no run of the model."""
        weights, _ = self.scoring(observed, prediction)
        effects = np.abs(weights.whiten(changes)).max(axis=0)
        differences = np.zeros((len(changes) + len(observed), changes.shape[1]))
        for column in np.flatnonzero(effects):
            length = _DIFFERENCE_STEP / effects[column]
            step = length * changes[:, column]
            ahead, behind = (self._scores(observed, self._resolve(prediction.values + s * step)) for s in (1, -1))
            differences[:, column] = (ahead - behind) / (2 * length)
        return differences[: len(changes)], differences[len(changes) :]

    def usable(self, prediction: Prediction) -> Bools:
        return self._resolve(prediction.values).is_valid

    def sample(self, prediction: Prediction, generator: np.random.Generator) -> Floats:
        """A draw that is beyond a limit keeps nothing but its side."""
        theta = self._resolve(prediction.values).theta
        values = np.empty(theta.shape[1])
        for rows, part in self._parts:
            values[rows] = part.sample(theta[:, rows], generator)
        return np.clip(values, np.nextafter(self._parameters.lower, -np.inf), np.nextafter(self._facts.upper, np.inf))

    def take(self, rows: Bools) -> "FullLikelihood":
        facts = self._facts
        new_index = np.cumsum(rows) - 1
        parts = tuple((new_index[own[rows[own]]], part.take(rows[own])) for own, part in self._parts if rows[own].any())
        independent = Weights(np.ones(rows.sum()))
        taken = replace(facts, readings=facts.readings.take(rows), upper=facts.upper[rows], correlation=independent)
        likelihood = FullLikelihood(taken, parts, self._parameters.take(rows))
        return likelihood.sharing_scale(self._shares_scale[rows], self._observed[rows])

    def held(self, prediction: Prediction) -> "FullLikelihood":
        theta = self._resolve(prediction.values).theta
        return FullLikelihood(self._facts, self._parts, self._parameters.held(theta))

    def with_common_sd(self, sd: float) -> "FullLikelihood":
        return FullLikelihood(self._facts, self._parts, self._parameters.with_scale(self._shares_scale, sd))

    def rounded(self) -> "FullLikelihood":
        likelihood = self._with(tuple((rows, part.rounded()) for rows, part in self._parts), self._parameters)
        likelihood._constraint = MeanConstraint()
        return likelihood

    def sharpened(self, observed: Floats, prediction: Prediction) -> "FullLikelihood":
        resolved = self._resolve(prediction.values)
        parts = tuple((rows, part.sharpened(observed[rows], resolved.theta[:, rows])) for rows, part in self._parts)
        likelihood = self._with(parts, self._parameters)
        likelihood._constraint = self._constraint.sharpened(resolved.margins)
        return likelihood

    def censoring(self, observed: Floats) -> Floats:
        return np.sign(observed - np.clip(observed, self._parameters.lower, self._facts.upper))

    def standardised(self, observed: Floats, prediction: Prediction) -> Floats:
        """The draws that it needs are always the same."""
        theta = self._resolve(prediction.values).theta
        generator = np.random.default_rng(0)
        residuals = np.empty(len(observed))
        for rows, part in self._parts:
            residuals[rows] = part.standardised(observed[rows], theta[:, rows], generator)
        return residuals

    def require_noise(self, prediction: Prediction, observed: Floats | None = None) -> None:
        resolved = self._resolve(prediction.values)
        is_wrong = resolved.is_negative.any(axis=0)
        if observed is not None:
            is_wrong |= self._is_impossible(observed, resolved) & resolved.is_zero[SCALE:].any(axis=0)
        if is_wrong.any():
            raise InputError(self._problem(int(np.argmax(is_wrong)), resolved, prediction.values))

    def _with(self, parts: Parts, parameters: NoiseParameters) -> "FullLikelihood":
        likelihood = copy(self)
        likelihood._parts = parts
        likelihood._parameters = parameters
        likelihood._last = None
        return likelihood

    def _resolve(self, values: Floats) -> Resolved:
        if self._last is None or self._last[0] is not values:
            resolved = self._parameters.resolve(values)
            if self._shares_scale.any():
                scale = best_shared_scale(self._parts, self._observed, resolved.theta, self._shares_scale)
                resolved.theta[SCALE, self._shares_scale] = scale
            self._last = (values, resolved)
        return self._last[1]

    def _for_descent(self, values: Floats) -> Resolved:
        """A descent takes the negative mean of a count for 0, and leaves the rest to the `MeanConstraint`."""
        resolved = self._resolve(values)
        if not resolved.is_negative[MEAN].any():
            return resolved
        is_negative = resolved.is_negative.copy()
        is_negative[MEAN] = False
        return replace(resolved, is_negative=is_negative)

    def _gain_below_zero(self, observed: Floats, resolved: Resolved) -> float:
        """What the log density gains if it goes on along its tangent, where the mean of a count is below zero."""
        shortfalls = np.minimum(resolved.margins, 0)
        gain = 0.0
        for rows, part in self._parts:
            if shortfalls[rows].any():
                gain += float(part.score(observed[rows], resolved.theta[:, rows])[MEAN] @ shortfalls[rows])
        return gain

    def _is_impossible(self, observed: Floats, resolved: Resolved) -> Bools:
        """The readings that have no distribution, or whose value it rules out."""
        is_below = observed < self._parameters.lower
        has_no_mean = self._parameters.is_count & (resolved.theta[MEAN] <= LEAST_MEAN) & (observed > 0)
        return np.asarray(~resolved.is_valid | ((resolved.is_certain | has_no_mean) & ~is_below))

    def _defined(self, observed: Floats, values: Floats) -> Resolved:
        resolved = self._for_descent(values)
        if (is_impossible := self._is_impossible(observed, resolved)).any():
            raise NumericalError(str(self._problem(int(np.argmax(is_impossible)), self._resolve(values), values)))
        return resolved

    def _problem(self, row: int, resolved: Resolved, values: Floats) -> Problem:
        readings = self._facts.readings
        channel = self._facts.channels[int(readings.channel[row])]
        is_negative = resolved.is_negative[:, row]
        parameter = int(np.argmax(is_negative if is_negative.any() else resolved.is_zero[:, row]))
        value = values[row + parameter * len(readings)] if is_negative.any() else 0.0
        condition = self._facts.conditions[readings.condition[row]]
        return channel.problem(parameter, value, f"at t = {readings.time[row]:g}{condition.clause}")

    def _scores(self, observed: Floats, resolved: Resolved) -> Floats:
        """The gradient of the log density by the model's K N values, followed by that by the N observed ones."""
        count = self._parameters.count
        scores = np.empty((count + 1, len(observed)))
        for rows, part in self._parts:
            theta = resolved.theta[:, rows]
            natural = part.score(observed[rows], theta)
            scores[:count, rows] = natural[:count] * resolved.slopes[:, rows]
            scores[MEAN, rows] += resolved.coupling[rows] * natural[SCALE]
            scores[count, rows] = part.value_score(observed[rows], theta)
        scores[MEAN] += self._constraint.forces(resolved.margins)
        return scores.ravel()

    def _weights(self, resolved: Resolved, roots: list[Root]) -> JointWeights:
        sd = np.empty(len(self._facts.readings))
        for rows, part in self._parts:
            sd[rows] = part.sd(resolved.theta[:, rows])
        return JointWeights(
            **common_fields(replace(self._facts.correlation, sd=np.where(resolved.is_valid, sd, 0))),
            roots=tuple((rows, root) for (rows, _), root in zip(self._parts, roots, strict=True)),
            slopes=resolved.slopes,
            coupling=resolved.coupling,
            shares_scale=self._shares_scale,
        )
