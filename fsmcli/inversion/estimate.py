"""An estimate and its uncertainty."""

from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import numpy as np

from fsmcli.hints import Bools, Floats
from fsmcli.interfaces import ForwardModel, Readings
from fsmcli.inversion.goodness import Goodness, goodness_of_fit
from fsmcli.inversion.objective import Point
from fsmcli.inversion.rounds import Rounds, common_sd
from fsmcli.linear.information import Information
from fsmcli.probability.likelihood import Observations
from fsmcli.probability.prior import Prior
from fsmcli.probability.weights import Weights

LEVEL = 0.95
"""The confidence level of every interval."""
# Degrees of freedom are rounded to this many decimals, so that round-off does not show in a whole number.
_FREEDOM_DECIMALS = 6


@dataclass(frozen=True)
class Estimate:
    """The mode of the posterior, with the uncertainty of the Laplace approximation there.

    Without priors, it is the maximum-likelihood estimate with its asymptotic standard errors.
    """

    rounds: Rounds
    point: Point
    """The last point of the rounds, weighted by the noise that was estimated there."""
    noise_known: bool
    """False if the noise was to be estimated, and the fit left no residual to do it from."""

    @classmethod
    def of(cls, rounds: Rounds) -> "Estimate":
        """One sd that is common to all rows has moved no estimate, and is only now taken from the residuals."""
        point = rounds.point
        likelihood = point.objective.likelihood
        estimated = likelihood.estimated
        if not estimated.any():
            return cls(rounds, point, noise_known=True)
        has_priors = bool(point.prior.priors)
        sd = common_sd(point)
        if sd is None:
            return cls(rounds, point, noise_known=has_priors and not estimated.all())
        if estimated.all() and not has_priors:
            point = point.under(likelihood.with_common_sd(sd))
        return cls(rounds, point, noise_known=True)

    @property
    def model(self) -> ForwardModel:
        """The model with the solver that the fit ended with."""
        problem = self.point.objective.problem
        return problem.model

    @property
    def observations(self) -> Observations:
        """The data, with the likelihood that the fit ended with."""
        return self.point.objective.data

    @property
    def prior(self) -> Prior:
        """The prior that the fit ended with."""
        return self.point.prior

    @property
    def weights(self) -> Weights:
        return self.point.weights

    @property
    def control(self) -> Floats:
        return self.point.control

    @property
    def information(self) -> Information:
        return self.point.information

    @property
    def converged(self) -> bool:
        return self.rounds.converged

    @property
    def reason(self) -> str:
        """Why the fit stopped."""
        return self.rounds.reason

    @property
    def iterations(self) -> int:
        return sum(len(history) - 1 for history in self.rounds.histories)

    @property
    def cost(self) -> float:
        """J under the weights of the last round."""
        return self.rounds.point.cost

    @property
    def estimated_rows(self) -> Bools:
        """The rows whose noise was not stated."""
        return self.observations.likelihood.estimated

    @property
    def predicted(self) -> Floats:
        """h at the estimate, (N,)."""
        return self.point.linearization.values

    @cached_property
    def residual(self) -> Floats:
        """z − h, unweighted."""
        return self.observations.value - self.predicted

    @cached_property
    def std(self) -> Floats:
        """The standard deviation of each control, (p,)."""
        if not self.noise_known:
            return np.full(len(self.control), np.nan)
        return self.information.std

    @property
    def freedom(self) -> float:
        """The degrees of freedom of the residuals."""
        return max(0.0, round(len(self.point.residual) - self.information.fitted, _FREEDOM_DECIMALS))

    @property
    def goodness(self) -> Goodness:
        return goodness_of_fit(self.point, self.freedom, noise_known=self.noise_known)

    @cached_property
    def quantile(self) -> float:
        """Half an interval, in standard deviations: the normal quantile, or Student's where the noise is estimated."""
        probability = (1 + LEVEL) / 2
        if not (self.estimated_rows.any() and self.noise_known):
            return NormalDist().inv_cdf(probability)
        from scipy.special import stdtrit

        return float(stdtrit(self.freedom * self.estimated_rows.mean(), probability))

    @cached_property
    def interval(self) -> Floats:
        """The Wald interval, (2, p), cut at the bounds. On a log scale it is symmetric in the logarithm."""
        control = self.control
        logs = self.prior.logs
        reach = np.outer([-1, 1], self.quantile * self.std)
        ends = control + reach
        ends[:, logs] = control[logs] * np.exp(reach[:, logs] / control[logs])
        return np.clip(ends, *self.prior.limits)

    @property
    def on_bound(self) -> Bools:
        lower, upper = self.prior.bounds
        return (self.point.v <= lower) | (self.point.v >= upper)

    def forecast(self, model: ForwardModel, readings: Readings) -> tuple[Floats, Floats]:
        """Any readings of any version of the model, and their standard deviations by the delta method."""
        linearization = model.select(readings).linearize(self.control)
        std = np.sqrt(self.information.variance_of(linearization.matrix()))
        if not self.noise_known:
            std = np.full_like(std, np.nan)
        return linearization.values, std
