"""Whether the residuals look like the noise that the fit assumed: independent, and of one size if one sd serves."""

from dataclasses import dataclass

import numpy as np

from fsmcli.hints import Floats, Ints
from fsmcli.inversion.estimate import Estimate

# A correlation is reported if it is this large, and this many of its standard errors above 0 (p < 0.0005).
_LEAST_CORRELATION = 0.3
_STANDARD_ERRORS = 3.3
_LARGEST_CORRELATION = 0.99
# Residuals within this many times the solver's error are not noise, and nor are those far below a stated noise.
_ERROR_MARGIN = 1e3
_LEAST_REDUCED_CHI2 = 0.01
# Residual sizes are reported if they differ by this factor, and an F test gives them less than this probability.
_SIZE_RATIO = 3.0
_SIGNIFICANCE = 1e-3
_LEAST_FREEDOM = 1.0


@dataclass(frozen=True)
class _Correlation:
    """The lag-1 autocorrelation of one observable's residuals, in time or in space."""

    observable: str
    direction: str
    value: float
    pairs: int

    @property
    def is_significant(self) -> bool:
        return self.value > max(_LEAST_CORRELATION, _STANDARD_ERRORS / np.sqrt(self.pairs))


def correlated_residuals(estimate: Estimate) -> str | None:
    """A warning if neighbouring whitened residuals are alike, which is the test of Durbin and Watson (1950)."""
    if not _residuals_are_noise(estimate):
        return None
    significant = [found for found in _correlations(estimate) if found.is_significant]
    if not significant:
        return None
    worst = max(significant, key=lambda found: found.value)
    # This holds for the mean of a first-order autoregression. A fit absorbs the slowest part, so it is a lower limit.
    inflation = np.sqrt((1 + worst.value) / (1 - worst.value))
    return (
        f"The residuals of {worst.observable} are correlated {worst.direction}: neighbours have a correlation of "
        f"{worst.value:.2f}. The standard deviations assume independent noise, so they may be too small by a factor "
        f"of {inflation:.1f} or more. Look for something that the model lacks, or average neighbouring readings."
    )


def unequal_residuals(estimate: Estimate) -> str | None:
    """A warning if channels that share one estimated sd have residuals of very different sizes."""
    rows = estimate.estimated_rows
    channels, index = np.unique(estimate.observations.readings.channel[rows], return_inverse=True)
    if len(channels) < 2 or not _residuals_are_noise(estimate):
        return None
    leverage = estimate.information.leverage()
    if leverage is None:
        leverage = np.zeros(len(rows))
    freedom = np.bincount(index, 1 - leverage[rows])
    judged = np.flatnonzero(freedom >= _LEAST_FREEDOM)
    if len(judged) < 2:
        return None
    sizes = np.sqrt(np.bincount(index, estimate.residual[rows] ** 2)[judged] / freedom[judged])
    if not sizes.max() > _SIZE_RATIO * sizes.min():
        return None
    from scipy.special import fdtr

    small = judged[sizes.argmin()]
    large = judged[sizes.argmax()]
    ordered_pairs = len(judged) * (len(judged) - 1)
    if ordered_pairs * fdtr(freedom[small], freedom[large], (sizes.min() / sizes.max()) ** 2) > _SIGNIFICANCE:
        return None
    labels = [channel.label for channel in estimate.model.channels]
    return (
        f"One estimated sd serves both {labels[channels[large]]} and {labels[channels[small]]}, but their residuals "
        f"have the sizes {sizes.max():.2g} and {sizes.min():.2g}. The noisier one then has too much weight, and the "
        f"estimates and their standard deviations suffer. State each observable's noise, or use `transform: log`."
    )


def _residuals_are_noise(estimate: Estimate) -> bool:
    point = estimate.point
    if not (estimate.converged and estimate.freedom >= _LEAST_FREEDOM):
        return False
    return point.chi2 > max((_ERROR_MARGIN * point.resolution) ** 2, _LEAST_REDUCED_CHI2 * estimate.freedom)


def _correlations(estimate: Estimate) -> list[_Correlation]:
    readings = estimate.observations.readings
    observables = np.array([channel.observable for channel in estimate.model.channels])
    found = []
    for name in dict.fromkeys(observables.tolist()):
        rows = np.flatnonzero((observables == name)[readings.channel])
        own = readings.take(rows)
        residual = estimate.point.residual[rows]
        runs = np.column_stack([own.channel, own.condition])
        times = own.time[:, None]
        layouts = {"in time": (np.hstack([runs, own.point]), times)}
        if own.point.size:
            layouts["in space"] = (np.hstack([runs, times]), own.point)
            if len(np.unique(own.time)) == len(own.time):
                layouts = {"along the track": (runs, times)}
        for direction, (series, positions) in layouts.items():
            value, pairs = _lag_one(residual, series, positions)
            if pairs:
                found.append(_Correlation(name, direction, value, pairs))
    return found


def _lag_one(residual: Floats, series: Floats | Ints, positions: Floats) -> tuple[float, int]:
    """The correlation of residuals at successive positions of one series, and the number of such pairs.

    Replicates are pooled first, so that the order of the rows does not matter.
    """
    keys, index = np.unique(np.hstack([series, positions]), axis=0, return_inverse=True)
    pooled = np.bincount(index, residual) / np.sqrt(np.bincount(index))
    labels = keys[:, : series.shape[1]]
    continues = np.all(labels[1:] == labels[:-1], axis=1)
    earlier = pooled[:-1][continues]
    later = pooled[1:][continues]
    squares = float(earlier @ earlier + later @ later) / 2
    if not squares:
        return 0.0, 0
    return min(float(earlier @ later) / squares, _LARGEST_CORRELATION), len(earlier)
