"""What a known error in the predictions does to an estimate."""

from dataclasses import dataclass

import numpy as np

from fsmcli.hints import Floats
from fsmcli.inversion.estimate import Estimate


@dataclass(frozen=True)
class Correction:
    """The Gauss–Newton step from an estimate to that of a model whose predictions are free of some error."""

    shifts: Floats
    """(p,): the corrected estimate minus the estimate. It is 0 for a control that is pressed against a bound."""
    noise_ratio: float
    """The factor by which a noise that was estimated from the residuals would change, and otherwise 1."""

    @classmethod
    def of(cls, estimate: Estimate, errors: Floats) -> "Correction":
        """`errors`, (N,), are the predictions minus the right ones."""
        point = estimate.point
        jacobian = point.jacobian
        spectrum = point.information_over(point.free).spectrum
        whitened = point.weights.whiten(np.pad(errors, (0, point.weights.rows - len(errors)))[:, None])
        step = spectrum.solve(jacobian.transpose(whitened))
        shifts = point.prior.apply(point.control, step)[:, 0]

        rows = np.flatnonzero(estimate.estimated_rows)
        misfit = float(np.linalg.norm(point.residual[rows]))
        if not misfit:
            return cls(shifts, 1.0)
        corrected = point.residual + (whitened - jacobian.apply(step))[:, 0]
        return cls(shifts, float(np.linalg.norm(corrected[rows])) / misfit)
