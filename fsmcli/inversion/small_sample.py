"""How much wider than the asymptotic ones the intervals of a full likelihood must be, to cover as they claim."""

import numpy as np

from fsmcli.hints import Bools, Floats
from fsmcli.inversion.objective import Point
from fsmcli.inversion.reweighting import LEAST_FREEDOM
from fsmcli.linear.jacobian import SMALL

# A share of a variance below this is round-off.
NEGLIGIBLE_SHARE = 1e-12


class SmallSample:
    """The leading corrections to the Wald interval of a maximum-likelihood estimate.

    A noise that is fitted to n readings, of which the fit leaves ν degrees of freedom, is too small by √(ν / n), and is
    itself uncertain. Allowing for both gives Student's interval exactly, in a linear model with Gaussian noise.

    A density with a kink has less curvature at the distance of the fit's error than at the kink itself. For Laplace
    noise that raises a standard deviation by the factor 1 + √(2 h / π), where h is the readings' leverage.
    """

    def __init__(self, point: Point) -> None:
        self._information = information = point.information
        data = point.objective.data
        is_measured = data.likelihood.censoring(data.value) == 0
        self._is_fitted = data.likelihood.has_fitted_noise
        self._has_kink = data.likelihood.has_kink
        self._rows_per_reading = point.weights.rows // len(is_measured)
        leverage = information.leverage()
        if leverage is None:
            leverage = np.full(len(is_measured), information.fitted / len(is_measured))
        self.count = int(np.sum(self._is_fitted & is_measured))
        """n."""
        self.freedom = float(self.count - leverage[self._is_fitted].sum()) if self._is_fitted.any() else np.inf
        """ν, which is infinite if no noise is fitted."""
        of_kinks = np.maximum(leverage[self._has_kink], 0)
        self._kink_excess = np.sqrt(2 / np.pi) * np.sum(of_kinks**1.5) / (of_kinks.sum() or 1)

    def quantiles(self, probability: float, gradients: Floats, variance: Floats) -> Floats:
        """Half of the interval of each of q quantities with the gradients (q, p), in standard deviations.

        Each correction counts by the share of the variance that is due to its readings, if that is cheap to find.
        """
        if gradients.shape[1] > SMALL:
            return np.full(len(variance), self.largest_quantile(probability))
        in_fitted_rows = np.tile(self._is_fitted, self._rows_per_reading)
        in_kinked_means = np.pad(self._has_kink, (0, len(in_fitted_rows) - len(self._has_kink)))
        shares = (self._shares(rows, gradients, variance) for rows in (in_fitted_rows, in_kinked_means))
        return self._quantiles(probability, *shares)

    def largest_quantile(self, probability: float) -> float:
        return float(self._quantiles(probability, np.ones(1), np.ones(1))[0])

    def _shares(self, rows: Bools, gradients: Floats, variance: Floats) -> Floats:
        if not rows.any():
            return np.zeros(len(variance))
        return self._information.share_from(rows, gradients, variance)

    def _quantiles(self, probability: float, of_fitted: Floats, of_kinks: Floats) -> Floats:
        from scipy.special import stdtrit

        freedom = max(self.freedom, LEAST_FREEDOM)
        distinct, index = np.unique(np.maximum(of_fitted, NEGLIGIBLE_SHARE), return_inverse=True)
        student = stdtrit(freedom / distinct**2, probability)[index]
        shortfall = max(self.count / freedom - 1, 0)
        return np.asarray(student * np.sqrt(1 + of_fitted * shortfall) * (1 + of_kinks * self._kink_excess))
