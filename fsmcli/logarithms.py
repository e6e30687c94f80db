"""Readings that are compared as logarithms.

Each reading has a log unit: the natural logarithm of its base. That is 1 for `log`, and 0 stands for no transform.
"""

import math

import numpy as np

from fsmcli.hints import Floats

LOG_UNITS = {None: 0.0, "log": 1.0, "log10": math.log(10)}
"""By the value of `transform`."""


def transformed(values: Floats, units: Floats) -> Floats:
    """The values as they are compared. One that has no logarithm becomes NaN."""
    result = values.copy()
    if units.any():
        logs = units > 0
        result[logs] = np.log(np.where(values > 0, values, np.nan)[logs]) / units[logs]
    return result


def untransformed(values: Floats, units: Floats) -> Floats:
    """The inverse of `transformed`."""
    return np.exp(values * units, where=units > 0, out=values.copy())


@np.errstate(over="ignore")
def log_slopes(values: Floats, units: Floats) -> Floats:
    """The derivative of `transformed`.

    The logarithm of 0 gets no sensitivity. Its noise marks the reading as unusable.
    """
    return np.where(units > 0, 1 / np.where(values * units > 0, values * units, np.inf), 1)


def log_jacobian(compared: Floats, units: Floats) -> float:
    """What turns the log density of these transformed values into that of the values themselves."""
    logs = units > 0
    return -float(np.sum(compared[logs] * units[logs] + np.log(units[logs])))
