"""`prior: auto`: the smooth prior under which the data are likeliest, in the Laplace approximation.

With the model linearised, the whitened data are d = A x + noise, with x ~ N(0, Λ) the amplitudes of the
modes. Up to a constant, −log p(d) = ½ log det Q − ½ bᵀ Λ^½ Q⁻¹ Λ^½ b, where Q = I + Λ^½ AᵀA Λ^½ and b = Aᵀd.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fsmcli.hints import Bools, Floats, Ints
from fsmcli.interfaces import Controls, Unknown
from fsmcli.inversion.objective import Point
from fsmcli.probability.modes import Modes
from fsmcli.probability.prior import GaussianPrior, Prior

# The smoothest modes that are weighed at first, and at most; fewer if each costs two runs of a large model.
_FIRST_MODES, _MOST_MODES, _MOST_MATRIX_FREE = 600, 2400, 1000
# More modes are taken while the roughest has this much of its variance explained by the data.
_UNSEEN = 0.02
# A mode with less than this explained adds nothing to the evidence.
_INVISIBLE = 1e-7
_SMOOTHNESS = (0.75, 32.0)
_BATCH = 64
# In one round no hyperparameter changes by more than this factor, as the linearisation holds only nearby.
_TRUST = 4.0
_PROBES = 16


def first_prior(unknown: Unknown, size: float) -> GaussianPrior:
    """Broad and smooth, so that the first fit finds the large features."""
    return GaussianPrior(size, 0.15 * Modes(unknown.axes).extent, 3.0)


class Tuner:
    def __init__(self, controls: Controls, names: Sequence[str]) -> None:
        self._fields = [(unknown, Modes(unknown.axes)) for unknown in controls.unknowns if unknown.name in names]
        self._count = _FIRST_MODES
        self._known: tuple[object, Ints, Floats] | None = None

    def lacks_size(self, control: Floats) -> bool:
        """Whether a field's guess is 0, which says nothing of its units."""
        return any(not control[unknown.span].any() for unknown, _ in self._fields)

    def sized(self, point: Point) -> Prior:
        """For each field that is 0, the sd at which its draws change the readings by as much as the misfit.

        The evidence is flat where the data cannot see the prior, so its search must not start there.
        """
        old, generator = point.objective.prior, np.random.default_rng(0)
        priors, misfit = dict(old.priors), float(np.linalg.norm(point.residual))
        for unknown, _ in self._fields:
            if not point.control[unknown.span].any():
                draws = np.zeros((len(point.v), _PROBES))
                draws[unknown.span] = generator.choice([-1.0, 1.0], (unknown.size, _PROBES))
                effect = float(np.linalg.norm(point.jacobian.apply(draws)) / np.sqrt(_PROBES))
                if effect and misfit:
                    priors[unknown.name] = replace(priors[unknown.name], sd=priors[unknown.name].sd * misfit / effect)
        return Prior(old.controls, priors)

    def tune(self, point: Point) -> tuple[Prior, float]:
        """Better priors for the linearisation at `point`, and the gain in log evidence."""
        while True:
            chosen, roughest = self._choose(point.objective.prior)
            gramian = self._gramian(point, chosen)
            prior, gain = self._optimise(point, chosen, gramian)
            seen = (prior.sd[chosen] ** 2 * np.diag(gramian))[roughest]
            most = _MOST_MODES if point.jacobian.dense else _MOST_MATRIX_FREE
            if len(chosen) == len(point.v) or self._count >= most or seen.max() < _UNSEEN:
                return prior, gain
            self._count = min(2 * self._count, most)

    def _choose(self, prior: Prior) -> tuple[Ints, Ints]:
        """The controls that are weighed, and where the roughest mode of each smooth field is among them."""
        keep, last = np.ones(len(prior.sd), dtype=bool), []
        for span, modes in prior.smooth:
            order = span.start + np.argsort(modes.squared_wavenumbers, kind="stable")
            keep[order[self._count :]] = False
            last.append(order[: self._count][-1])
        chosen = np.flatnonzero(keep)
        return chosen, np.searchsorted(chosen, last)

    def _gramian(self, point: Point, chosen: Ints) -> Floats:
        """AᵀA for unit amplitudes of the chosen modes."""
        jacobian, objective = point.jacobian, point.objective
        if (
            objective.quadratic
            and self._known
            and self._known[0] is objective.noise
            and len(self._known[1]) == len(chosen)
        ):
            return self._known[2]
        sd = objective.prior.sd
        if jacobian.dense:
            columns = jacobian.matrix[:, chosen] / sd[chosen]
            gramian = columns.T @ columns
        else:
            gramian = np.empty((len(chosen), len(chosen)))
            for first in range(0, len(chosen), _BATCH):
                batch = chosen[first : first + _BATCH]
                units = np.zeros((len(sd), len(batch)))
                units[batch, np.arange(len(batch))] = 1 / sd[batch]
                gramian[first : first + _BATCH] = (
                    jacobian.transpose(jacobian.apply(units))[chosen] / sd[chosen, None]
                ).T
        self._known = objective.noise, chosen, gramian
        return gramian

    def _optimise(self, point: Point, chosen: Ints, gramian: Floats) -> tuple[Prior, float]:
        from scipy.optimize import minimize

        old, jacobian = point.objective.prior, point.jacobian
        innovation = point.residual + jacobian.apply((point.v * old.has_prior)[:, None])[:, 0]
        pull = (jacobian.transpose(innovation[:, None])[:, 0] / old.sd)[chosen]
        priors = [old.priors[unknown.name] for unknown, _ in self._fields]
        start = np.log([[prior.sd, prior.length or 1, prior.smoothness] for prior in priors]).ravel()

        def log_variances(logs: Floats) -> Floats:
            values = 2 * np.log(old.sd)
            for (unknown, modes), own in zip(self._fields, np.exp(logs).reshape(-1, 3), strict=True):
                values[unknown.span] = modes.log_spectrum(*own)
            return values[chosen]

        def surprise(logs: Floats) -> tuple[float, Floats]:
            value, slopes = _surprise(gramian, pull, np.exp(log_variances(logs) / 2), old.has_prior[chosen])
            chain = [
                (log_variances(logs + step) - log_variances(logs - step)) / 2e-5 for step in 1e-5 * np.eye(len(logs))
            ]
            return value - before, np.array(chain) @ slopes

        before = 0.0
        before = surprise(start)[0]
        limits = np.log(
            [[[1e-150, 1e150], [modes.spacing / 4, 4 * modes.extent], _SMOOTHNESS] for _, modes in self._fields]
        )
        reach = np.inf if point.objective.quadratic else np.log(_TRUST)
        bounds = np.clip(start[:, None] + [-min(reach, 12), min(reach, 12)], *limits.reshape(-1, 2).T[..., None])
        found = minimize(
            surprise, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-7, "gtol": 1e-2}
        )
        tuned = zip(self._fields, np.exp(found.x).reshape(-1, 3).tolist(), strict=True)
        new = {unknown.name: GaussianPrior(*own) for (unknown, _), own in tuned}
        return Prior(old.controls, old.priors | new), float(-found.fun)


def _surprise(gramian: Floats, pull: Floats, sd: Floats, has_prior: Bools) -> tuple[float, Floats]:
    """−log p(d), and its derivative by each mode's log variance."""
    from scipy.linalg import lapack

    slopes, seen = (np.zeros_like(sd), np.flatnonzero((sd**2 * np.diag(gramian) > _INVISIBLE) | ~has_prior))
    if not len(seen):
        return 0.0, slopes
    sd, pull = sd[seen], pull[seen]
    matrix = gramian[np.ix_(seen, seen)] * sd * sd[:, None]
    matrix[np.diag_indices(len(sd))] += has_prior[seen] + 1e-13 * np.diag(matrix) + 1e-300
    factor, failed = lapack.dpotrf(matrix.T, overwrite_a=True)
    if failed:
        return 1e30, slopes
    log_det = 2 * np.log(np.diag(factor)).sum()
    inverse = lapack.dtrtri(factor, overwrite_c=True)[0]
    half = inverse.T @ (sd * pull)
    slopes[seen] = (1 - np.einsum("ij,ij->i", inverse, inverse) - (inverse @ half) ** 2) / 2
    return float(log_det - half @ half) / 2, slopes
