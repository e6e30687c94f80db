"""PEtab's parameter table: the nominal values, and the unknowns with their bounds, scales and priors."""

import math
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from fsmcli.importing.petab.scope import Scope
from fsmcli.importing.petab.tables import Row, by_id, read_tables
from fsmcli.spec.expressions import Number

_OPTIONAL = (
    *("parameterName", "parameterScale", "lowerBound", "upperBound", "nominalValue"),
    *("objectivePriorType", "objectivePriorParameters", "priorDistribution", "priorParameters"),
    *("initializationPriorType", "initializationPriorParameters", "priorType"),
)
_ESTIMATED = {"1": True, "1.0": True, "true": True, "0": False, "0.0": False, "false": False}
_LOG_OF_BASE = {"log": 1.0, "log10": math.log(10)}
_WIDE_RANGE = 1000
"""Version 2 gives no scale. Positive bounds whose ratio is at least this are searched by the logarithm."""

_PRIORS = {
    "uniform": ("low", "high"),
    "normal": ("mean", "sd"),
    "laplace": ("mean", "sd"),
    "log-normal": ("mean", "sd"),
    "log-laplace": ("mean", "sd"),
    "log-uniform": ("low", "high"),
    "cauchy": ("location", "scale"),
    "gamma": ("shape", "scale"),
    "chisquare": ("df",),
    "exponential": ("scale",),
    "rayleigh": ("scale",),
}
"""The spec's keys for the parameters of each distribution, in PEtab's order."""
_PRIORS_OF_VERSION_1 = {"logNormal": "log-normal", "logLaplace": "log-laplace"}
_PRIORS_ON_SCALE = {
    "parameterScaleUniform": "uniform",
    "parameterScaleNormal": "normal",
    "parameterScaleLaplace": "laplace",
}


@dataclass(frozen=True)
class ParameterTable:
    """The keys of all the table's parameters, and the spec's options for those that are estimated."""

    keys: frozenset[str]
    unknowns: dict[str, dict[str, Any]]


def read_parameters(paths: list[Path], scope: Scope, warnings: list[str]) -> ParameterTable:
    """Read the table, and give its values to the quantities of `scope`, in place of any initial assignments."""
    rows = by_id(read_tables(paths, ("parameterId", "estimate"), _OPTIONAL, warnings), "parameterId")
    keys = set()
    unknowns = {}
    for name, row in rows.items():
        key = scope.declare(name, row.place("parameterId"))
        quantity = scope.quantities[key]
        if _ESTIMATED[row.choice("estimate", _ESTIMATED)]:
            unknown = _Unknown(row, warnings)
            nominal = unknown.nominal
            if unknown.low < unknown.high:
                unknowns[key] = unknown.options()
        else:
            nominal = row.number("nominalValue")
        title = row.cells.get("parameterName", quantity.title)
        scope.quantities[key] = replace(quantity, initial=Number(nominal), title=title)
        keys.add(key)
    _warn_of_unread_priors([row for row in rows.values() if _ESTIMATED[row.choice("estimate", _ESTIMATED)]], warnings)
    return ParameterTable(frozenset(keys), unknowns)


def _warn_of_unread_priors(rows: list[Row], warnings: list[str]) -> None:
    causes = {
        "initializationPriorType": "this column is not used. fsm draws its starts from the bounds and the priors",
        "priorType": "PEtab has no such column, so it is not read. A prior belongs in objectivePriorType",
    }
    for column, cause in causes.items():
        warnings += [row.place(column).warning(cause) for row in rows if column in row.cells][:1]


class _Unknown:
    """The row of a parameter that is estimated."""

    def __init__(self, row: Row, warnings: list[str]) -> None:
        self._row = row
        self._warnings = warnings
        self.low = row.number("lowerBound")
        self.high = row.number("upperBound")
        is_wide = 0 < self.low <= self.high / _WIDE_RANGE
        self._scale = row.choice("parameterScale", ("lin", *_LOG_OF_BASE), "log" if is_wide else "lin")
        self._prior = self._read_prior()
        if self.low > self.high or self.low == math.inf or self.high == -math.inf:
            raise row.place("lowerBound").error(
                "no value lies within the bounds, and those of the prior", "Correct them."
            )
        self.nominal = row.number("nominalValue", math.inf)
        if math.isinf(self.nominal):
            self.nominal = self._middle()
            self._warn("nominalValue", f"there is no finite one, so the first guess is {self.nominal:g}")
        if not self.low <= self.nominal <= self.high:
            self._warn("nominalValue", f"it is outside [{self.low:g}, {self.high:g}], so the bounds are widened to it")
            self.low = min(self.low, self.nominal)
            self.high = max(self.high, self.nominal)
        if self.low == self.high:
            self._warn("estimate", "the bounds are equal, so the parameter is fixed")
        if self._scale != "lin" and self.nominal <= 0:
            if self._prior:
                raise row.place("nominalValue").error(f"{self.nominal:g} has no logarithm", "Give a positive value.")
            self._warn("nominalValue", f"{self.nominal:g} has no logarithm, so the scale is linear")
            self._scale = "lin"

    def options(self) -> dict[str, Any]:
        options: dict[str, Any] = {}
        if self._scale != "lin":
            options["scale"] = "log"
        if math.isfinite(self.low) or math.isfinite(self.high):
            options["bounds"] = (self.low, self.high)
        if self._prior:
            options["prior"] = self._prior
        return options

    def _warn(self, column: str, cause: str) -> None:
        self._warnings.append(self._row.place(column).warning(cause))

    def _middle(self) -> float:
        if not math.isfinite(self.high - self.low):
            return min(max(1.0, self.low), self.high)
        if self._scale != "lin" and self.low > 0:
            return math.sqrt(self.low) * math.sqrt(self.high)
        return (self.low + self.high) / 2

    def _read_prior(self) -> dict[str, Any]:
        row = self._row
        column = "objectivePriorParameters"
        choices = (*_PRIORS, *_PRIORS_OF_VERSION_1, *_PRIORS_ON_SCALE)
        written = row.choice("objectivePriorType", choices, "parameterScaleUniform")
        if "priorDistribution" in row.cells:
            column = "priorParameters"
            written = row.choice("priorDistribution", choices)
        distribution = (_PRIORS_OF_VERSION_1 | _PRIORS_ON_SCALE).get(written, written)
        numbers = row.numbers(column)
        if distribution == "uniform" and not numbers:
            return {}
        keys = _PRIORS[distribution]
        if len(numbers) != len(keys):
            cause = f"{written} takes {len(keys)} parameters, and there are {len(numbers)}"
            raise row.place(column).error(cause, f"Give {' and '.join(keys)}, with a semicolon between two.")
        is_of_logarithm = written in _PRIORS_ON_SCALE and self._scale != "lin"
        if is_of_logarithm:
            numbers = self._from_scale(distribution, numbers, column)
        if distribution == "uniform":
            # A flat prior changes no estimate, except as a pair of bounds.
            self.low = max(self.low, numbers[0])
            self.high = min(self.high, numbers[1])
            return {}
        prior: dict[str, Any] = {
            "distribution": distribution.replace("-", "_"),
            **dict(zip(keys, numbers, strict=True)),
        }
        if distribution in ("normal", "laplace") and self._scale != "lin" and not is_of_logarithm:
            prior["of"] = "value"
        return prior

    def _from_scale(self, distribution: str, numbers: list[float], column: str) -> list[float]:
        """A spec gives a mean or a bound as a value, and the sd as one of the natural logarithm."""
        power = math.exp if self._scale == "log" else partial(math.pow, 10)
        try:
            if distribution == "uniform":
                return list(map(power, numbers))
            return [power(numbers[0]), numbers[1] * _LOG_OF_BASE[self._scale]]
        except OverflowError:
            raise self._row.place(column).error("this is too large", "Give it as a logarithm.") from None
