"""A whole fit: a descent, harder tries if it ends badly, and rounds in which weights and priors settle."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fsmcli.errors import NumericalError
from fsmcli.hints import Floats
from fsmcli.interfaces import Predictor, Readings, Weights
from fsmcli.inversion.descent import FIELD, LOOSE, SHARP, Descent, Iterate, descend
from fsmcli.inversion.evidence import Tuner
from fsmcli.inversion.lbfgs import lbfgs
from fsmcli.inversion.local import LocalModel, Newton, gauss_newton
from fsmcli.inversion.objective import Objective, Point, Setting
from fsmcli.inversion.observations import Observations
from fsmcli.probability.prior import Prior

_MOST_ROUNDS = 40
# Weights have settled when no sd changes by more than this share, and priors when this much log evidence is left.
_SETTLED_SD, _SETTLED_FIELD_SD, _SETTLED_EVIDENCE = 1e-7, 1e-2, 0.05
# With no stated noise, a fit that leaves this share of the data's variance is suspect.
_UNEXPLAINED = 0.1
# Beyond this many controls, further tries cost more than a user would expect to wait unasked.
_MOST_RETRIED = 200
# Sensitivities that grow as a power of the time stay below this from the first half of the data to the second.
_GROWTH = 8.0
_AUTO_WINDOWS = 12
_WINDOW_ITERATIONS = 15
# The first step of a further try, relative to the size of the start.
_TIMID = 0.01
# Costs this close, relatively, are of one minimum.
_TIE = 1e-6
# A guess that no reading responds to is most often a rate so fast that all is over before the first reading.
_SHRINK = 0.01


@dataclass(frozen=True)
class Options:
    method: str = "gauss-newton"
    max_iterations: int = 500
    windows: int | None = None
    """Steps in which the window grows to hold all the data. None: only if a direct fit ends badly."""
    tuned: tuple[str, ...] = ()
    """The fields with `prior: auto`."""


@dataclass(frozen=True)
class Fit:
    point: Point
    rounds: tuple[tuple[Iterate, ...], ...]
    """The iterates of each round. The cost is comparable only within one."""
    converged: bool
    reason: str

    @property
    def iterations(self) -> int:
        return sum(len(history) - 1 for history in self.rounds)


class Fitter:
    def __init__(self, setting: Setting, select: Callable[[Readings], Predictor], options: Options) -> None:
        """`select` prepares the model for a part of the readings."""
        self.setting, self._select, self._options = setting, select, options

    def fit(self, observations: Observations, prior: Prior, start: Floats) -> Fit:
        objective = Objective(self.setting, observations.value, observations.noise, prior)
        tuner = Tuner(prior.controls, self._options.tuned)
        if tuner.lacks_size(start):
            prior = tuner.sized(objective.at(prior.of(start)))
            objective = replace(objective, prior=prior)
        if self._options.tuned and objective.quadratic:  # then the evidence needs no first fit
            prior = tuner.tune(objective.at(prior.of(start)))[0]
            objective = replace(objective, prior=prior)
        descent = self._search(objective, observations, prior.of(start))
        rounds = [descent.history]
        for _ in range(_MOST_ROUNDS):
            point = descent.point
            noise = self._reweighted(point, observations)
            prior, gain = tuner.tune(point) if self._options.tuned else (prior, 0.0)
            if gain < _SETTLED_EVIDENCE:
                prior = objective.prior
                if noise is objective.noise:
                    return Fit(point, tuple(rounds), descent.converged, descent.reason)
            if not (descent.converged or self._options.tuned):
                return Fit(point, tuple(rounds), False, descent.reason)
            v = point.v if prior is objective.prior else _carried(point, prior)
            objective = replace(objective, noise=noise, prior=prior)
            descent = self._minimise(objective, v)
            rounds.append(descent.history)
        return Fit(
            descent.point, tuple(rounds), False, f"the weights or priors did not settle in {_MOST_ROUNDS} rounds"
        )

    def _minimise(self, objective: Objective, start: Floats, boldness: float = 1.0) -> Descent:
        options = self._options
        if options.method == "lbfgs":
            return lbfgs(objective, start, options.max_iterations)
        tolerance = FIELD if objective.prior.controls.in_field.any() else SHARP
        local: LocalModel = Newton if options.method == "newton" else gauss_newton
        return descend(objective, start, local, tolerance, options.max_iterations, boldness)

    def _search(self, objective: Objective, observations: Observations, start: Floats) -> Descent:
        """The direct descent; if it ends badly, the best of it, a growing window, a timid step and a nudged start."""
        windows, grown = self._options.windows, partial(self._grown, objective, observations, start)
        if windows:
            return grown(windows)
        if self.setting.truncate or objective.quadratic or len(start) > _MOST_RETRIED:
            return self._minimise(objective, start)
        direct = partial(self._minimise, objective, start)
        attempts = [direct, partial(grown, _AUTO_WINDOWS)]
        if self._options.method != "lbfgs":  # which has no trust region
            attempts.append(partial(direct, _TIMID))
        if len(observations.value) >= 4 * len(start) and _errors_grow(objective, observations, start):
            attempts[:2] = attempts[1::-1]
        found, failures = list[Descent](), []
        for attempt in attempts:
            try:
                found.append(attempt())
            except NumericalError as error:
                failures.append(error)
                continue
            # A limit this low was set to stop early, not to be got around.
            if self._options.max_iterations < _WINDOW_ITERATIONS or not _suspect(found[-1], observations):
                break
        else:
            if found and (nudged := _nudged(found, observations, start)) is not None:
                with suppress(NumericalError):
                    found.append(self._minimise(objective, nudged))
        if not found:
            raise failures[0]
        return _best(found)

    def _grown(self, objective: Objective, observations: Observations, start: Floats, windows: int) -> Descent:
        """Fit the early data first: over a short window even a chaotic model is nearly linear."""
        time, noise = observations.readings.time, objective.noise
        first = min(0.5, 2 * np.count_nonzero(~objective.prior.has_prior) / len(time) or 1 / windows)
        shares = np.geomspace(first, 1, windows)[:-1]
        for end in np.unique(np.quantile(time, shares, method="higher")):
            if (rows := time <= end).all():
                break
            setting = replace(self.setting, predictor=self._select(observations.readings.take(rows)))
            part = Objective(setting, objective.observed[rows], Weights(noise.sd[rows]), objective.prior)
            try:
                start = descend(part, start, gauss_newton, 100 * LOOSE, _WINDOW_ITERATIONS, 0.1).point.v
            except NumericalError:
                continue
        descent = self._minimise(objective, start)
        return replace(descent, reason=f"{descent.reason}, after fits over shorter windows") if windows > 1 else descent

    def _reweighted(self, point: Point, observations: Observations) -> Weights:
        """The noise that this fit implies; the same object if that is what it was made with."""
        objective, estimated = point.objective, observations.estimated
        noise = observations.noise_at(self.setting.predictor, point.control, objective.noise)
        # One sd common to every row moves no estimate, unless there are priors to weigh the data against.
        if estimated.any() and (not estimated.all() or objective.prior.priors):
            noise = replace(noise, sd=np.where(estimated, common_sd(point, observations) or noise.sd, noise.sd))
        tolerance = _SETTLED_FIELD_SD if objective.prior.controls.in_field.any() else _SETTLED_SD
        tolerance = max(tolerance, 10 * self.setting.accuracy, 1e-4 * (self._options.method == "lbfgs"))
        return objective.noise if np.allclose(noise.sd, objective.noise.sd, tolerance, 0) else noise


def common_sd(point: Point, observations: Observations) -> float | None:
    """The sd of the rows with no stated noise, from their residuals; None if the fit leaves them no freedom."""
    rows, information = observations.estimated, point.information
    leverage = None if rows.all() else information.leverage()
    freedom = rows.sum() - (information.fitted * rows.mean() if leverage is None else leverage[rows].sum())
    if freedom < 0.5:
        return None
    squares = max(float(np.sum(point.residual[rows] ** 2)), (point.resolution / 10) ** 2, 1e-300)
    return float(point.objective.noise.sd[rows][0] * np.sqrt(squares / freedom))


def misfit_is_high(chi2: float, freedom: float) -> bool:
    """Twice what the noise explains, and some five standard deviations above it."""
    freedom = max(freedom, 1.0)
    return bool(chi2 > max(2 * freedom, freedom + 5 * np.sqrt(2 * freedom) + 8))


def _errors_grow(objective: Objective, observations: Observations, start: Floats) -> bool:
    """Whether late readings are far more sensitive than early ones, as in a chaotic model."""
    time, point = observations.readings.time, objective.attempt(start)
    if point is None:
        return True
    late = time > np.median(time)
    if not (point.jacobian.small and late.any()):
        return False
    sizes = np.linalg.norm(point.jacobian.matrix / point.jacobian.scale, axis=1)
    return bool(sizes[late].max() > _GROWTH * sizes[~late].max())


def _suspect(descent: Descent, observations: Observations) -> bool:
    point, count = descent.point, len(observations.value)
    if not descent.converged or (point.information.undetermined and len(point.v) <= count):
        return True
    chi2 = float(point.residual @ point.residual)
    if not observations.estimated.any():
        return misfit_is_high(chi2, count - point.information.fitted)
    return chi2 > _UNEXPLAINED * observations.spread(point.objective.noise)


def _best(found: list[Descent]) -> Descent:
    """Of those with the least cost, the first that converged."""
    least = min(each.point.cost for each in found)
    return max((each for each in found if each.point.cost <= least * (1 + _TIE)), key=lambda each: each.converged)


def _nudged(found: list[Descent], observations: Observations, start: Floats) -> Floats | None:
    """A start off the saddle or plateau on which these descents lost sight of some scalars; None if they did not.

    A guess of 0, as of both factors in a product, becomes a rate that takes the whole span of the data.
    """
    prior = found[0].point.objective.prior
    controls, guess = prior.controls, prior.control(start)
    lost = np.isin(controls.labels, [label for each in found for label in each.point.information.undetermined])
    if not lost.any():
        return None
    slow = 1 / (np.ptp(observations.readings.time) or 1)
    moved = np.where(guess == 0, np.where(prior.limits[1] > 0, slow, -slow), _SHRINK * guess)
    return prior.of(np.clip(np.where(lost, moved, guess), *prior.limits))


def _carried(point: Point, prior: Prior) -> Floats:
    """The estimate in a new prior's variables, without the modes that the new prior rules out."""
    v = point.v * point.objective.prior.sd / prior.sd
    changed = prior.sd < point.objective.prior.sd
    return np.where(changed, np.clip(v, -np.maximum(np.abs(point.v), 4), np.maximum(np.abs(point.v), 4)), v)
